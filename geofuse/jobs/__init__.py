"""One module a job. Each plans, surveys, and runs the tiles into one writer."""
