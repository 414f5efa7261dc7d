"""Writing an output, so that it is whole or absent."""
