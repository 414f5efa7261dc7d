"""Cloud Optimized GeoTIFFs. GDAL's driver for them only copies, so they are made from a finished GeoTIFF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from geofuse.errors import OptionError
from geofuse.io import gdal
from geofuse.io.files.blocks import all_blocks_are_present
from geofuse.io.output.profile import creation_options
from geofuse.io.output.spec import STAND_IN_DOMAIN, writing

_HEAD_BYTES = 2**24  # the tags come first
_REFUSED = {
    **dict.fromkeys(("TILING_SCHEME", "TARGET_SRS", "RES", "EXTENT"), "the output stays on its own grid"),
    "SPARSE_OK": "every block of the output is written and checked",
    "NBITS": "GDAL would cut off larger values without a word",
    **dict.fromkeys(("SRC", "DST", "DRIVER", "STRICT"), "not a creation option"),  # rasterio's own arguments
}


def cog_options(given: Mapping[str, Any], dtype: str, count: int, threads: int) -> dict[str, str]:
    """Return the defaults under the user's options, after trying them on a small file in memory."""
    own = {str(key).upper(): str(value).upper() for key, value in given.items()}
    for key in own.keys() & _REFUSED.keys():
        raise OptionError(f"--co {key}: {_REFUSED[key]}. Leave it out.")
    options = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER", "NUM_THREADS": str(threads)} | own
    if "RESAMPLING" not in own:
        options.setdefault("OVERVIEW_RESAMPLING", "AVERAGE")  # it leaves nodata out, and cannot ring
    if options["COMPRESS"] == "DEFLATE":
        options.setdefault("LEVEL", "1")
    if options["COMPRESS"] in ("DEFLATE", "LZW", "ZSTD"):
        options.setdefault("PREDICTOR", "YES")
    if own and (complaint := _complaint(options, dtype, count)):
        listed = " ".join(f"--co {key}={value}" for key, value in own.items())
        raise OptionError(f"{listed}: {complaint.rstrip('.')}. With --cog, give options of GDAL's COG driver.")
    return options


def intermediate_options(dtype: str, count: int) -> dict[str, str]:
    """Return the options of the GeoTIFF that is copied: lossless, and quick to write and to read."""
    try:
        return creation_options({"COMPRESS": "ZSTD", "ZSTD_LEVEL": 1}, dtype, count)
    except OptionError:  # a GDAL built without it
        return creation_options({}, dtype, count)


def copy_as_cog(image: Path, options: Mapping[str, str], shown: Path) -> Path:
    """Return a checked copy beside the image."""
    cog = image.with_name("cog.tif")
    with writing(shown) as failures:
        for leftover in image.parent.glob(f"{cog.name}*"):  # of a run that was killed here
            leftover.unlink()
        rasterio.shutil.copy(image, cog, driver="COG", **{"COPY_SRC_MDD": "YES", **options})
        _return_band_tags(cog)
        with rasterio.open(cog) as written:
            levels = range(len(written.overviews(1)))
        for level in (None, *levels):
            with rasterio.open(cog, overview_level=level) as written:
                if not all_blocks_are_present(written):
                    failures.append("blocks are missing")
    return cog


def _return_band_tags(cog: Path) -> None:
    """Blank out the stand-in domain's name. Setting the tags through GDAL would move the header to the file's end."""
    name = f' domain="{STAND_IN_DOMAIN}"'.encode()
    with cog.open("r+b") as file:
        head = file.read(_HEAD_BYTES).partition(b"</GDALMetadata>")[0]
        file.seek(0)
        file.write(head.replace(name, b" " * len(name)))


def _complaint(options: Mapping[str, str], dtype: str, count: int) -> str | None:
    size = {"width": 16, "height": 16, "count": count, "dtype": dtype, "transform": Affine.scale(2, -2)}
    with gdal.Log() as log, log.listening(), MemoryFile() as plain, MemoryFile() as copied:
        try:
            with plain.open(driver="GTiff", photometric="MINISBLACK", **size) as trial:
                trial.write(np.ones((count, 16, 16), dtype))
            # So small a file gets no overviews unasked, and their options would go untried.
            rasterio.shutil.copy(plain.name, copied.name, driver="COG", **{"OVERVIEW_COUNT": "1", **options})
        except (RasterioError, CPLE_BaseError, ValueError) as error:
            return gdal.reason(error)
    return next(iter(log.errors + log.warnings), None)
