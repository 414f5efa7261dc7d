"""The options that all jobs share, checked before any file is opened."""

import math
import operator
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

from geofuse import limits
from geofuse.engine.tiles import Progress
from geofuse.errors import OptionError
from geofuse.estimation.scene import Align
from geofuse.inputs.open import AssumedNodata

_DTYPES = "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"
_OTHER_FORMATS: tuple[str, ...] = ".png", ".jpg", ".jpeg", ".jp2", ".img", ".nc", ".gpkg"
# Other files' sidecars, and archives.
_OTHER_FORMATS += ".imd", ".til", ".rpb", ".xml", ".txt", ".json", ".toml", ".tfw", ".wld", ".prj", ".ovr", ".msk"
_OTHER_FORMATS += ".aux", ".hdr", ".qml", ".zip", ".tar", ".gz", ".tgz"
_MOST_DEFAULT_THREADS = 16  # more would wait for the one writer, each holding a tile


@dataclass(frozen=True)
class Options:
    out: Path | None  # None where an array is to be returned
    dtype: str | None
    nodata: AssumedNodata
    creation_options: Mapping[str, Any]
    tile_size: int | None
    threads: int
    overwrite: bool
    progress: Progress | None
    resume: bool
    cog: bool
    scheduler: Any  # an address or a Client; checked on connecting

    @property
    def path(self) -> Path:
        if self.out is None:
            raise _no_output()
        return self.out

    @property
    def in_parts(self) -> bool:
        return self.path.suffix.lower() == ".vrt"

    def check_for(self, arrays: bool) -> None:
        """Refuse a missing output, unless the inputs are ``arrays`` and no option needs a file."""
        if self.out is None and not arrays:
            raise _no_output()
        if self.out is None and (self.resume or self.cog or self.creation_options):
            raise OptionError('resume, cog and creation_options are for a file. Name it: out="result.tif".')

    @classmethod
    def checked(
        cls,
        out: str | os.PathLike[str] | None,
        dtype: Any,
        nodata: float | str | None,
        creation_options: Mapping[str, Any] | None,
        tile_size: int | None,
        threads: int | None,
        overwrite: bool,
        progress: Progress | None,
        resume: bool = False,
        cog: bool = False,
        scheduler: Any = None,
    ) -> "Options":
        return cls(
            None if out is None else _out(out),
            None if dtype is None else _dtype(dtype),
            checked_nodata(nodata),
            creation_options or {},
            checked_tile_size(tile_size),
            checked_threads(threads),
            overwrite,
            progress,
            resume,
            cog,
            scheduler,
        )


def _no_output() -> OptionError:
    return OptionError('No output was given. After a product folder, name it: out="fused.tif".')


def _out(given: str | os.PathLike[str]) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise OptionError(f"out: give a path, not a {type(given).__name__}. Several MS images go in one list.")
    if os.fspath(given).endswith(("/", os.sep)) or Path(given).suffix.lower() in _OTHER_FORMATS:
        raise OptionError(f"{given}: the output is a GeoTIFF. Give a name that ends in .tif, or in .vrt for parts.")
    return Path(given)


def checked_align(given: Any) -> Align:
    if given not in get_args(Align):
        raise OptionError(f"--align {given}: give auto, global or none.")
    return cast(Align, given)


def checked_ratio(given: Any) -> float | None:
    with suppress(TypeError, ValueError):
        if given is None or 1 <= float(given) <= limits.MAX_RATIO:
            return None if given is None else float(given)
    raise OptionError(f"ratio={given}: give the MS's pixel size over the pan's, from 1 to {limits.MAX_RATIO}.")


def checked_tile_size(given: int | None) -> int | None:
    return None if given is None else _whole("--tile-size", given, limits.MIN_TILE_SIZE)


def checked_threads(given: int | None) -> int:
    if given is not None:
        return _whole("--threads", given, 1, limits.MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_THREADS)


def _whole(option: str, value: Any, least: int, most: float = math.inf) -> int:
    if not hasattr(value, "__index__") or not least <= value <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{option} {value}: give a whole number {allowed}.")
    return operator.index(value)


def _dtype(given: Any) -> str:
    name = given.lower().replace("byte", "uint8") if isinstance(given, str) else np.dtype(given).name
    if name not in _DTYPES:
        raise OptionError(f"--dtype {given}: not a type that geofuse writes. Choose from: {', '.join(_DTYPES)}.")
    return name


def checked_nodata(given: float | str | None) -> AssumedNodata:
    if given is None:
        return None
    if str(given).lower() == "none":
        return "none"
    try:
        return float(given)
    except ValueError:
        raise OptionError(f"--nodata {given}: give a number, nan or none.") from None
