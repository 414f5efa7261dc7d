"""The only code that opens rasters."""
