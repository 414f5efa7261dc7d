"""Methods and their registry. Arrays only: no files, tiles or dask."""
