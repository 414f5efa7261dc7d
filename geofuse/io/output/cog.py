"""The options of a Cloud Optimized GeoTIFF. With those that one pass cannot follow, GDAL copies a finished GeoTIFF."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from geofuse.errors import OptionError
from geofuse.io.files.blocks import all_blocks_are_present
from geofuse.io.files.checks import pixel_bytes
from geofuse.io.output.profile import BLOCK_SIZE, COG_BLOCK_SIZE, creation_options, in_colour, refuse, try_out
from geofuse.io.output.spec import LOSSY, STAND_IN_DOMAIN, Overviews, writing

_HEAD_BYTES = 2**24  # the tags come first
_ROOM = 3  # at most, a COG and its temporary overviews over the image that it is made from
_MOST_BLOCK_BYTES = 2**24  # each thread holds several copies of a block, with all its bands
_REFUSED = {
    **dict.fromkeys(("TILING_SCHEME", "TARGET_SRS", "RES", "EXTENT"), "the output stays on its own grid"),
    "SPARSE_OK": "every block of the output is written and checked",
    "NBITS": "GDAL would cut off larger values without a word",
    **dict.fromkeys(("SRC", "DST", "DRIVER", "STRICT"), "not a creation option"),  # rasterio's own arguments
}
# The COG driver's options for each codec that is written in one pass, and the GTiff driver's names for them.
_LERC = {"MAX_Z_ERROR": "MAX_Z_ERROR"}
_CODECS = {
    "NONE": {},
    "LZW": {"PREDICTOR": "PREDICTOR"},
    "DEFLATE": {"PREDICTOR": "PREDICTOR", "LEVEL": "ZLEVEL"},
    "ZSTD": {"PREDICTOR": "PREDICTOR", "LEVEL": "ZSTD_LEVEL"},
    "JPEG": {"QUALITY": "JPEG_QUALITY"},
    "WEBP": {"QUALITY": "WEBP_LEVEL"},
    "LERC": _LERC,
    "LERC_DEFLATE": _LERC | {"LEVEL": "ZLEVEL"},
    "LERC_ZSTD": _LERC | {"LEVEL": "ZSTD_LEVEL"},
}
_OF_ANY_CODEC = "COMPRESS", "BIGTIFF", "BLOCKSIZE", "NUM_THREADS", "OVERVIEW_COUNT", "OVERVIEW_RESAMPLING", "RESAMPLING"
_PREDICTORS = {"NO": "1", "STANDARD": "2", "FLOATING_POINT": "3", "1": "1", "2": "2", "3": "3"}


def cog_options(given: Mapping[str, str], dtype: str, count: int) -> dict[str, str]:
    """Return the defaults under the user's options, which are in upper case."""
    refuse(given, _REFUSED)
    options = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER", **given}
    if COG_BLOCK_SIZE**2 * count * np.dtype(dtype).itemsize > _MOST_BLOCK_BYTES:
        options.setdefault("BLOCKSIZE", str(BLOCK_SIZE))
    if "RESAMPLING" not in given:
        options.setdefault("OVERVIEW_RESAMPLING", "AVERAGE")  # it leaves nodata out, and cannot ring
    if options["COMPRESS"] == "DEFLATE":
        options.setdefault("LEVEL", "1")
    if options["COMPRESS"] in ("DEFLATE", "LZW", "ZSTD"):
        options.setdefault("PREDICTOR", "YES")
    # So small a file gets no overviews unasked, and their options would go untried.
    try_out(given, "COG", dtype, count, {"OVERVIEW_COUNT": "1", **options})
    return options


def block_options(cog: Mapping[str, str], dtype: str, count: int) -> dict[str, str]:
    """Return the options of the GTiff driver that give the COG's blocks, or those of the file that GDAL is to copy."""
    if not takes_one_pass(cog, count):
        try:
            return creation_options({"COMPRESS": "ZSTD", "ZSTD_LEVEL": "1"}, dtype, count)
        except OptionError:  # a GDAL built without it
            return creation_options({}, dtype, count)
    codec, side = cog["COMPRESS"], cog.get("BLOCKSIZE", str(COG_BLOCK_SIZE))
    given = {"COMPRESS": codec, "BIGTIFF": cog["BIGTIFF"], "BLOCKXSIZE": side, "BLOCKYSIZE": side}
    given |= {name: cog[key] for key, name in _CODECS[codec].items() if key in cog}
    if (predictor := given.pop("PREDICTOR", "YES")) != "YES":  # which is the default for that type
        given["PREDICTOR"] = _PREDICTORS[predictor]
    if given.get("WEBP_LEVEL") == "100":
        given["WEBP_LOSSLESS"] = "YES"
        del given["WEBP_LEVEL"]
    return creation_options(in_colour(given) if codec in LOSSY and count == 3 else given, dtype, count)


def overviews_of(cog: Mapping[str, str], count: int, codes: Collection[int]) -> Overviews | None:
    """Return None if GDAL must make them. The bands at ``codes`` hold flags or classes."""
    if not takes_one_pass(cog, count):
        return None
    levels = int(cog.get("OVERVIEW_COUNT", -1))
    return Overviews(levels if levels >= 0 else None, range(count) if resampling_of(cog) == "NEAREST" else codes)


def takes_one_pass(cog: Mapping[str, str], count: int) -> bool:
    codec = cog["COMPRESS"]
    return (
        codec in _CODECS
        and cog.keys() <= {*_OF_ANY_CODEC, *_CODECS[codec]}
        and resampling_of(cog) in ("AVERAGE", "NEAREST")
        and cog.get("PREDICTOR", "YES") in ("YES", *_PREDICTORS)
        and (codec not in LOSSY or count in (1, 3))  # GDAL may turn an alpha band into a mask
    )


def resampling_of(cog: Mapping[str, str]) -> str:
    return cog.get("OVERVIEW_RESAMPLING") or cog["RESAMPLING"]


def copy_as_cog(image: Path, options: Mapping[str, str], shown: Path) -> Path:
    """Return a checked copy beside the image."""
    cog = image.with_name("cog.tif")
    with writing(shown), rasterio.open(image) as source:
        is_packed = options["COMPRESS"] not in ("NONE", "PACKBITS")
        size = image.stat().st_size if is_packed else source.width * source.height * pixel_bytes(source)
    with writing(shown, _ROOM * size) as failures:
        for leftover in image.parent.glob(f"{cog.name}*"):  # of a run that was killed here
            leftover.unlink()
        rasterio.shutil.copy(image, cog, driver="COG", **{"COPY_SRC_MDD": "YES", **options})
        _return_band_tags(cog)
        check_cog(cog, failures)
    return cog


def check_cog(cog: Path, failures: list[str]) -> None:
    with rasterio.open(cog) as written:
        levels = range(len(written.overviews(1)))
    for level in (None, *levels):
        with rasterio.open(cog, overview_level=level) as written:
            if not all_blocks_are_present(written):
                failures.append("blocks are missing")


def _return_band_tags(cog: Path) -> None:
    """Blank out the stand-in domain's name. Setting the tags through GDAL would move the header to the file's end."""
    name = f' domain="{STAND_IN_DOMAIN}"'.encode()
    with cog.open("r+b") as file:
        head = file.read(_HEAD_BYTES).partition(b"</GDALMetadata>")[0]
        file.seek(0)
        file.write(head.replace(name, b" " * len(name)))
