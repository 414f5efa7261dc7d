"""What a package needs to add a pansharpening method. Only the names in ``__all__`` are public."""

from geofuse.methods.contract import Fusion, Pansharpener, Pixels
from geofuse.methods.parameters import choice, flag, number

__all__ = ["Fusion", "Pansharpener", "Pixels", "choice", "flag", "number"]
