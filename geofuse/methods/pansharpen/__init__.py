"""Pansharpening methods."""
