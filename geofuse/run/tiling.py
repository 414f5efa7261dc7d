"""The shape and the order of the tiles. Neighbours share the inputs' decoded blocks, through GDAL's cache."""

import math
from collections.abc import Sequence
from statistics import fmean

from geofuse import limits
from geofuse.errors import InputError
from geofuse.grid import YX, Box, Grid
from geofuse.io import gdal
from geofuse.io.output.profile import BLOCK_SIZE
from geofuse.io.sources.source import Scaled

_TILE_SIZE = 1024
_TILE_VALUES = 8 * _TILE_SIZE**2
# Wider tiles spend less on their halos, and on Python. They need a job that says how much a tile holds.
_WIDE, _WIDE_DEPTH = 1536, 6
_MOST_ROWS = 1024  # that a warp computes at once
_HALO = 56  # a generous one, in the pixels of the coarsest source
_MOST_SHARED = 96 * 2**20
_FEWEST_BLOCKS = 2.5  # across a swath, since those along its edges are decoded twice


def plan_tiles(
    grid: Grid,
    sources: Sequence[Scaled],
    size: int | None,
    slant: YX | None = None,
    depth: int = 0,
    clipped: bool = False,
    block: int = BLOCK_SIZE,
) -> tuple[list[Box], int]:
    """Return the tiles, and the bytes of input that a row of them shares.

    If ``grid`` is a warp of the computed image, ``slant`` is the image's rows that a row and a column of it cross.
    Tiles hold whole blocks of the output, if they are as large as one.
    """
    bands, coarsest = sources[0][0], max(scale for _, scale in sources)
    down, across = slant or (1, 0)

    def shared_bytes(height: int, width: int) -> int:
        # Only one tile's rows: all that a slanted row of tiles crosses would grow with the scene's area.
        rows = min(height * down + width * across, max(height, _MOST_ROWS)) + 2 * _HALO * coarsest
        return sum(source.cache_bytes(math.ceil(rows / scale)) for source, scale in sources)

    if size is None:
        is_known, depth = depth > 0, max(3 * bands.count // 2, depth)  # each band is held in the output's type too
        fitting = min(math.isqrt(_TILE_VALUES // depth), _TILE_SIZE)
        if slant:  # a tile holds the image's pixels as well as its own; and a coarse map still needs many tiles
            fitting //= 2 * max(round(math.hypot(*slant)), 1)
        elif clipped:  # pyogrio brings a GDAL of its own, of 100 MiB; and more of the small tiles lie outside
            fitting //= 2
        step = block if BLOCK_SIZE < block <= fitting else BLOCK_SIZE
        height = width = max(fitting // step, 1) * step
        if height == BLOCK_SIZE and fitting**2 >= 2 * BLOCK_SIZE**2:  # a single block would be mostly halo
            width *= 2
        elif is_known and height == _TILE_SIZE and depth <= _WIDE_DEPTH and grid.shape[1] >= 4 * _WIDE:
            width = _WIDE
        # Tiles are lower and wider where the strips under a row of them would not fit the cache.
        has_swaths = 2 * _FEWEST_BLOCKS * _block_share(sources) <= 1
        while not has_swaths and height > step and height * down > 4 * width * across:
            if shared_bytes(height, width) <= max(gdal.CACHE_BYTES, 1.2 * shared_bytes(0, 0)):
                break
            lower = math.ceil(height / step / 2) * step
            height, width = lower, height * width // lower // step * step
    else:
        height = width = size
    if min(grid.shape[0], height) * min(grid.shape[1], width) * bands.count > limits.MAX_TILE_VALUES:
        raise InputError(f"{bands.name}: a tile of {size} pixels a side is too large. Pass a smaller `tile_size`.")
    if -(-grid.shape[0] // height) * -(-grid.shape[1] // width) > limits.MAX_TILES:
        raise InputError(f"{bands.name}: makes over {limits.MAX_TILES} tiles. Pass a larger `tile_size`.")
    return _in_swaths(grid.box, (height, width), sources, shared_bytes(height, width))


def _in_swaths(area: Box, shape: tuple[int, int], sources: Sequence[Scaled], row_bytes: int) -> tuple[list[Box], int]:
    """Return the tiles, and the bytes that they share. ``row_bytes`` are those under a whole row of them.

    Where that is too much, as for JPEG 2000, the tiles run down one swath of the scene after another.
    """
    (height, width), block = shape, _block_share(sources)
    count = max(min(math.ceil(row_bytes / _MOST_SHARED), math.floor(1 / (_FEWEST_BLOCKS * block))), 1)
    across = math.ceil(area.shape[1] / count / width) * width
    tiles = [tile for swath in area.tiles(area.shape[0], across) for tile in swath.tiles(height, width)]
    return tiles, math.ceil(row_bytes * min(across / area.shape[1] + block, 1))


def _block_share(sources: Sequence[Scaled]) -> float:
    """Return the share of the scene's width that a cached block spans, on average. It is 1 for strips."""
    weights = [source.cache_bytes(1) for source, _ in sources]
    shares = [source.block_width / source.grid.shape[1] for source, _ in sources]
    return fmean(shares, weights) if any(weights) else 1
