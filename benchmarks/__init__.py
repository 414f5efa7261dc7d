"""Speed, memory and quality, measured beside other tools. See docs/benchmarks.md."""
