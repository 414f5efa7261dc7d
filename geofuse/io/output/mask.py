"""A GeoTIFF's internal mask. Unlike a nodata value, it survives lossy compression."""

import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import Resampling

from geofuse.grid import Box
from geofuse.io import gdal
from geofuse.io.output.cog import resampling_of
from geofuse.io.output.profile import COG_BLOCK_SIZE
from geofuse.ops.fill import fill
from geofuse.ops.jit import Mask

_UNIT = 16  # pixels a side that JPEG codes together


def mask_blocks(valid: Mask, block: tuple[int, int], tiled: bool) -> list[bytes]:
    """Return the blocks as GDAL stores them: a bit a pixel, deflated. Only the last strip may be short."""
    area, streams = Box(0, 0, *valid.shape), []
    for box in area.tiles(*block):
        bits = valid[box.slices_in(area)]
        if tiled and bits.shape != block:
            bits = np.pad(bits, [(0, side - size) for side, size in zip(block, bits.shape, strict=True)])
        streams.append(zlib.compress(np.packbits(bits, axis=1).tobytes(), 1))
    return streams


def bleed(pixels: NDArray[Any], valid: Mask, block: tuple[int, int]) -> None:
    """Carry the colours on under the mask, in place: a lossy codec would smear black into the valid area.

    Each block is filled from itself alone, so the tiles that it came in do not matter.
    """
    area = Box(0, 0, *valid.shape)
    for where in (box.slices_in(area) for box in area.tiles(*block)):
        if (known := valid[where]).any() and not known.all():
            for band in pixels:
                fill(filled := band[where].astype(np.float32), known.copy(), _UNIT)
                band[where] = np.rint(filled)


def add_bled_overviews(image: Path, cog: Mapping[str, str]) -> None:
    """Give a GeoTIFF the overviews that the COG driver would make, but with no black beside the valid area."""
    name = resampling_of(cog)
    resampling = next((one for one in Resampling if one.name.upper().replace("_", "") == name), Resampling.average)
    with rasterio.Env(COMPRESS_OVERVIEW="DEFLATE", ZLEVEL_OVERVIEW="1"), rasterio.open(image, "r+") as dataset:
        needed = math.ceil(math.log2(max(dataset.shape) / int(cog.get("BLOCKSIZE", COG_BLOCK_SIZE))))
        levels = range(min(int(cog.get("OVERVIEW_COUNT", needed)), max(dataset.shape).bit_length() - 1))
        if levels:
            dataset.build_overviews([2 << level for level in levels], resampling)
    for level in levels:
        with rasterio.open(image, "r+", overview_level=level) as overview:
            for window in map(gdal.window, Box(0, 0, *overview.shape).tiles(COG_BLOCK_SIZE, COG_BLOCK_SIZE)):
                if (valid := overview.read_masks(1, window=window) != 0).any() and not valid.all():
                    bleed(pixels := overview.read(window=window), valid, valid.shape)
                    overview.write(pixels, window=window)
