"""From computed tiles to the bytes of a GeoTIFF's blocks. It needs no file, so it runs wherever the tile did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from geofuse.grid import Box
from geofuse.io.journal import checksum
from geofuse.io.output import Output, writing
from geofuse.io.profile import BLOCK_SIZE, as_keywords
from geofuse.io.tiff import block_table
from geofuse.ops import scratch
from geofuse.ops.patch import Patch

_ANYWHERE = Affine.scale(2, -2)  # rasterio warns of a file without a transform


@dataclass(frozen=True, eq=False)
class Packed:
    """Whole blocks, as they are stored."""

    box: Box
    used_nodata: bool
    data: NDArray[np.uint8]
    offsets: list[int]  # in the data
    sizes: list[int]
    checksum: int


@dataclass(frozen=True, eq=False)
class Loose:
    """A tile that shares blocks with its neighbours."""

    box: Box
    used_nodata: bool
    pixels: NDArray[Any]


@dataclass(frozen=True)
class Packer:
    output: Output
    block: tuple[int, int]

    def cells(self, box: Box) -> list[Box]:
        """Return the cells that a box touches. A cell is a block, or a group of small ones, and is packed whole."""
        height, width = (side * max(BLOCK_SIZE // side, 1) for side in self.block)
        span = Box(box.top // height * height, box.left // width * width, box.bottom, box.right)
        corners = ((cell.top, cell.left) for cell in span.tiles(height, width))
        return [Box(top, left, top + height, left + width) & self.output.grid.box for top, left in corners]

    def prepare(self, tile: Patch) -> Packed | Loose:
        pixels = self.output.encoding.encode(tile.pixels, tile.valid)
        loose = Loose(tile.box, tile.valid is not None and not tile.valid.all(), pixels)
        cells = self.cells(tile.box)
        return self.pack(loose) if cells[0] | cells[-1] == tile.box else loose

    def pack(self, whole: Loose) -> Packed:
        """Have GDAL write the cells as a small file in memory, and take the blocks out of that."""
        output, (count, height, width) = self.output, whole.pixels.shape
        with writing(output.path), MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=height,
                width=width,
                count=count,
                dtype=output.encoding.dtype,
                transform=_ANYWHERE,
                nodata=output.encoding.nodata,
                write_empty_tiles_synchronously=True,
                **as_keywords({**output.options, "BLOCKYSIZE": str(self.block[0]), "NUM_THREADS": "1"}),
            ) as piece:
                piece.write(whole.pixels)
            stored = np.frombuffer(memory.getbuffer(), np.uint8)
            offsets, sizes = (array.astype(np.int64) for array in block_table(stored))
            start, stop = offsets.min(), (offsets + sizes).max()
            data = scratch.empty((int(stop - start),), np.uint8)
            data[:] = stored[start:stop]
        return Packed(whole.box, whole.used_nodata, data, (offsets - start).tolist(), sizes.tolist(), checksum(data))
