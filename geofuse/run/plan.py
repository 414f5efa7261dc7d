"""What can be settled about an output before a pixel is read: its tiles, and the room that it needs."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from geofuse import limits
from geofuse.errors import InputError, OutputError
from geofuse.grid import Box, Grid
from geofuse.io import gdal
from geofuse.io.output.profile import BLOCK_SIZE
from geofuse.io.sources.source import Scaled

_TILE_SIZE = 1024
_TILE_VALUES = 8 * _TILE_SIZE**2
_HALO = 56  # a generous one, in the pixels of the coarsest source
_BEST_COMPRESSION = 20  # an image that packs smaller than this is mostly fill


def plan_tiles(grid: Grid, sources: Sequence[Scaled], size: int | None) -> tuple[list[Box], int]:
    """Return the tiles, and the bytes of input that a row of them shares."""
    bands, coarsest = sources[0][0], max(scale for _, scale in sources)

    def shared_bytes(height: int) -> int:
        return sum(source.cache_bytes(math.ceil((height + 2 * _HALO * coarsest) / scale)) for source, scale in sources)

    if size is None:
        fitting = math.isqrt(_TILE_VALUES // bands.count) // BLOCK_SIZE * BLOCK_SIZE
        height = width = min(max(fitting, BLOCK_SIZE), _TILE_SIZE)
        # Tiles are lower and wider where the strips under a row of them would not fit the cache.
        while height % (2 * BLOCK_SIZE) == 0 and shared_bytes(height) > max(gdal.CACHE_BYTES, 1.2 * shared_bytes(0)):
            height, width = height // 2, width * 2
    else:
        height = width = size
    if min(grid.shape[0], height) * min(grid.shape[1], width) * bands.count > limits.MAX_TILE_VALUES:
        raise InputError(f"{bands.name}: a tile of {size} pixels a side is too large. Pass a smaller --tile-size.")
    if -(-grid.shape[0] // height) * -(-grid.shape[1] // width) > limits.MAX_TILES:
        raise InputError(f"{bands.name}: makes over {limits.MAX_TILES} tiles. Pass a larger --tile-size.")
    return list(grid.box.tiles(height, width)), shared_bytes(height)


def check_room(out: Path, raw: int, free: int, compressed: bool, warn: Callable[[str], None]) -> None:
    if raw <= free:
        return
    sizes = f"{size_in_words(raw)}{' before compression' * compressed}, and the disk has {size_in_words(free)} free"
    if not compressed or raw > _BEST_COMPRESSION * free:
        raise OutputError(f"{out}: needs {sizes}. Make room, or choose another disk.")
    warn(f"{out}: may not fit: it is {sizes}.")


def size_in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
