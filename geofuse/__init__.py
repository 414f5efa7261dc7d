"""Sharper satellite images that stay true. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geofuse.errors import GeofuseError, GeofuseWarning, InputError, OptionError, OutputError

if TYPE_CHECKING:
    from geofuse.jobs.assess import assess
    from geofuse.jobs.batch import batch
    from geofuse.jobs.compare import compare
    from geofuse.jobs.info import info
    from geofuse.jobs.lms_plan import lms_plan
    from geofuse.jobs.pansharpen import pansharpen
    from geofuse.jobs.register import register
    from geofuse.jobs.restore import restore
    from geofuse.jobs.superres import superres
    from geofuse.run.result import Result

__version__ = "0.2.0"
__all__ = [
    "GeofuseError",
    "GeofuseWarning",
    "InputError",
    "OptionError",
    "OutputError",
    "Result",
    "assess",
    "batch",
    "compare",
    "info",
    "lms_plan",
    "pansharpen",
    "register",
    "restore",
    "superres",
]

# Loaded on first use, so that `geofuse --help` does not wait for numba and GDAL.
_LAZY = "assess", "batch", "compare", "info", "lms_plan", "pansharpen", "register", "restore", "Result", "superres"


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'geofuse' has no attribute {name!r}")
    return getattr(import_module("geofuse.run.result" if name == "Result" else f"geofuse.jobs.{name}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
