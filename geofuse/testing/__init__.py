"""Checks that every pansharpening method must pass, built in or not. Only the names in ``__all__`` are public."""

from geofuse.testing.checks import check_nodata_edge, check_tiling

__all__ = ["check_nodata_edge", "check_tiling"]
