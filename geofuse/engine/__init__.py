"""The survey pass and the tile pass. The only code that knows dask."""
