"""The layout and compression of an output GeoTIFF."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.io import MemoryFile

from geofuse.errors import OptionError
from geofuse.io import gdal

BLOCK_SIZE = 256
COG_BLOCK_SIZE = 512
_TRUE = "YES", "TRUE", "ON", "1"
_PLAIN = {"PHOTOMETRIC": "MINISBLACK"}  # or GDAL makes a fourth 8-bit band the alpha band
_NATIVE = "NATIVE", sys.byteorder.upper()
_REFUSED = {
    **dict.fromkeys(("TFW", "RPB", "RPCTXT", "PROFILE"), "the output is one self-contained file"),
    **dict.fromkeys(("SPARSE_OK", "STREAMABLE_OUTPUT"), "every block of the output is written and checked"),
    "NBITS": "GDAL would cut off larger values without a word",
    # rasterio takes these from the same keyword arguments as the creation options.
    **dict.fromkeys(
        map(str.upper, [*inspect.signature(rasterio.open).parameters, "gcps", "rpcs"]), "not a creation option"
    ),
}


def creation_options(given: Mapping[str, str], dtype: str, count: int) -> dict[str, str]:
    """Return the defaults under the user's options, which are in upper case."""
    # libtiff swaps the bytes before LERC reads them as numbers.
    garbled = given.get("COMPRESS", "").startswith("LERC") and given.get("ENDIANNESS", "NATIVE") not in _NATIVE
    refuse(given, _REFUSED | ({"ENDIANNESS": "GDAL garbles LERC in that byte order"} if garbled else {}))
    options = {"TILED": "YES", "COMPRESS": "DEFLATE", **_PLAIN, "BIGTIFF": "IF_SAFER", **given}
    if options["TILED"] in _TRUE:
        options = {"BLOCKXSIZE": str(BLOCK_SIZE), "BLOCKYSIZE": str(BLOCK_SIZE)} | options
    if options["COMPRESS"] == "DEFLATE":
        options.setdefault("ZLEVEL", "1")
    if options["COMPRESS"] in ("DEFLATE", "LZW", "ZSTD"):
        options.setdefault("PREDICTOR", "3" if np.dtype(dtype).kind == "f" else "2")
    try_out(given, "GTiff", dtype, count, as_keywords(options))
    return options


def in_colour(given: Mapping[str, str]) -> dict[str, str]:
    """Add what a picture in red, green and blue needs. As YCbCr, its JPEG is less than half the size."""
    as_ycbcr = given.get("COMPRESS") == "JPEG" and given.get("INTERLEAVE") != "BAND"
    return {"PHOTOMETRIC": "YCBCR" if as_ycbcr else "RGB", **given}


def as_keywords(options: Mapping[str, str]) -> dict[str, Any]:
    """rasterio looks at ``tiled`` and the block sizes itself, in lower case."""
    keywords: dict[str, Any] = {key.lower(): value for key, value in options.items()}
    keywords["tiled"] = options["TILED"] in _TRUE
    return keywords


def refuse(given: Mapping[str, str], reasons: Mapping[str, str]) -> None:
    for key in given.keys() & reasons.keys():
        raise OptionError(f"`creation_options={ {key: given[key]} }`: {reasons[key]}. Leave it out.")


def try_out(given: Mapping[str, str], driver: str, dtype: str, count: int, keywords: Mapping[str, Any]) -> None:
    """Refuse the user's options if GDAL complains of them on a small file in memory."""
    if not given:
        return
    size = {"width": 16, "height": 16, "count": count, "dtype": dtype, "transform": Affine.scale(2, -2)}
    with gdal.Log() as log, log.listening(), MemoryFile() as plain, MemoryFile() as copied:
        try:
            with plain.open(driver="GTiff", **size, **keywords if driver == "GTiff" else _PLAIN) as small:
                small.write(np.ones((count, 16, 16), dtype))
            if driver != "GTiff":
                rasterio.shutil.copy(plain.name, copied.name, driver=driver, **keywords)
        except (*gdal.ERRORS, ValueError) as error:
            log.errors.insert(0, gdal.reason(error))
    for complaint in log.errors + log.warnings:
        remedy = f"Give creation options of GDAL's {driver} driver."
        raise OptionError(f"`creation_options={dict(given)}`: {complaint.rstrip('.')}. {remedy}")
