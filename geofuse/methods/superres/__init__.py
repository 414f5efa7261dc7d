"""Multi-frame super-resolution methods."""
