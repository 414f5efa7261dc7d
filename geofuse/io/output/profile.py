"""The layout and compression of an output GeoTIFF."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from geofuse.errors import OptionError
from geofuse.io import gdal

BLOCK_SIZE = 256
_TRUE = "YES", "TRUE", "ON", "1"
_NATIVE = "NATIVE", sys.byteorder.upper()
_REFUSED = {
    **dict.fromkeys(("TFW", "RPB", "RPCTXT", "PROFILE"), "the output is one self-contained file"),
    **dict.fromkeys(("SPARSE_OK", "STREAMABLE_OUTPUT"), "every block of the output is written and checked"),
    "NBITS": "GDAL would cut off larger values without a word",
}
# rasterio takes these from the same keyword arguments as the creation options.
_NOT_OPTIONS = {name.upper() for name in inspect.signature(rasterio.open).parameters} | {"GCPS", "RPCS"}


def creation_options(given: Mapping[str, Any], dtype: str, count: int) -> dict[str, str]:
    """Return the defaults under the user's options, after trying them on a small file in memory."""
    own = {str(key).upper(): str(value).upper() for key, value in given.items()}
    for key in own:
        if key in _REFUSED or key in _NOT_OPTIONS:
            raise OptionError(f"--co {key}: {_REFUSED.get(key, 'not a GeoTIFF creation option')}. Leave it out.")
    # libtiff swaps the bytes before LERC reads them as numbers.
    if own.get("COMPRESS", "").startswith("LERC") and own.get("ENDIANNESS", "NATIVE") not in _NATIVE:
        raise OptionError(f"--co ENDIANNESS={own['ENDIANNESS']}: GDAL garbles LERC in that byte order. Leave it out.")
    # MINISBLACK, or GDAL makes a fourth 8-bit band the alpha band.
    options = {
        "TILED": "YES",
        "COMPRESS": "DEFLATE",
        "PHOTOMETRIC": "MINISBLACK",
        "BIGTIFF": "IF_SAFER",
    } | own
    if options["TILED"] in _TRUE:
        options = {"BLOCKXSIZE": str(BLOCK_SIZE), "BLOCKYSIZE": str(BLOCK_SIZE)} | options
    if options["COMPRESS"] == "DEFLATE":
        options.setdefault("ZLEVEL", "1")
    if options["COMPRESS"] in ("DEFLATE", "LZW", "ZSTD"):
        options.setdefault("PREDICTOR", "3" if np.dtype(dtype).kind == "f" else "2")
    if own and (complaint := _complaint(options, dtype, count)):
        listed = " ".join(f"--co {key}={value}" for key, value in own.items())
        raise OptionError(f"{listed}: {complaint.rstrip('.')}. See the creation options of GDAL's GTiff driver.")
    return options


def as_keywords(options: Mapping[str, str]) -> dict[str, Any]:
    """rasterio looks at ``tiled`` and the block sizes itself, in lower case."""
    keywords: dict[str, Any] = {key.lower(): value for key, value in options.items()}
    keywords["tiled"] = options["TILED"] in _TRUE
    return keywords


def _complaint(options: Mapping[str, str], dtype: str, count: int) -> str | None:
    size = {"width": 16, "height": 16, "count": count, "dtype": dtype}
    with gdal.Log() as log, log.listening(), MemoryFile() as memory:
        try:
            with memory.open(driver="GTiff", **size, **as_keywords(options)) as trial:
                trial.write(np.ones((count, 16, 16), dtype))
        except (RasterioError, ValueError) as error:
            return gdal.reason(error)
    return next(iter(log.errors + log.warnings), None)
