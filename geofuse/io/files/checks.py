"""Why a file that GDAL opens may still be no input. These checks read no pixel."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from geofuse import limits
from geofuse.io.files.blocks import has_a_block, last_blocks_are_present

REMEDY = "Copy or download it again."
_SURELY_SMALL = 2**28  # values


def fault(dataset: Any, files: Iterable[str], stored_bytes: int | None) -> str | None:
    """Return the cause and the remedy. ``stored_bytes`` is the size of a file that is not on a disk by itself."""
    size = f"{dataset.width} x {dataset.height}"
    if not dataset.count:
        return "holds no bands of its own. Give one of the subdatasets that gdalinfo lists."
    if max(dataset.shape) > limits.MAX_SIDE:
        return f"is {size} pixels; the limit is {limits.MAX_SIDE} a side. Cut it into parts."
    if dataset.count > limits.MAX_BANDS:
        return f"has {dataset.count} bands; the limit is {limits.MAX_BANDS}. Split it by band."
    if any("complex" in dtype for dtype in dataset.dtypes):
        return "holds complex numbers. Give an image of DN or reflectance."
    if _is_hollow(dataset, set(files), stored_bytes):
        return f"declares {size} pixels, beyond the limit for a file that holds so little data. {REMEDY}"
    if block_bytes(dataset) > limits.MAX_BLOCK_BYTES:
        return "is stored in blocks beyond the limit of 1 GiB. Convert it with gdal_translate -co TILED=YES."
    if _has_colour_table(dataset):
        return "holds indexes into a colour table. Expand it with gdal_translate -expand rgb."
    if dataset.transform.is_degenerate or not all(map(math.isfinite, dataset.transform)):
        return "has a geotransform with no area. Correct it with gdal_edit."
    if dataset.driver == "GTiff" and not last_blocks_are_present(dataset):
        return f"is cut short: its last pixels lie past the end of the file. {REMEDY}"
    return None


def pixel_bytes(dataset: Any) -> int:
    return sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes)


def block_bytes(dataset: Any) -> int:
    return math.prod(dataset.block_shapes[0]) * pixel_bytes(dataset)


def _is_hollow(dataset: Any, files: set[str], stored_bytes: int | None) -> bool:
    """Whether a small file declares a raster that would take minutes to find empty."""
    pixels = math.prod(dataset.shape)
    if pixels * dataset.count <= _SURELY_SMALL:
        return False
    if (dataset.driver == "VRT" and len(files) == 1) or (dataset.driver == "GTiff" and not has_a_block(dataset)):
        return True
    if stored_bytes is None:
        if not all(Path(name).is_file() for name in files if name.startswith("/vsi") or name == dataset.name):
            return False  # remote, and of unknown size
        stored_bytes = sum(Path(name).stat().st_size for name in files if Path(name).is_file())
    huge = pixels > limits.HUGE_PIXELS or pixels * dataset.count > 4 * limits.HUGE_PIXELS
    is_packed = dataset.driver not in ("GTiff", "VRT")  # those two may be sparse, or repeat a source
    return (huge or is_packed) and pixels * dataset.count > limits.MAX_SPARSENESS * stored_bytes * (1 if huge else 8)


def _has_colour_table(dataset: Any) -> bool:
    """A table that only shows each DN as its own grey changes nothing."""
    if dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1":  # a mask; GDAL gives it black and white
        return False
    return dataset.colorinterp[0] == ColorInterp.palette and any(
        colour[:3] != (index,) * 3 for index, colour in dataset.colormap(1).items()
    )
