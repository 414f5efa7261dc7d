"""From computed tiles to the bytes of a GeoTIFF's blocks. It needs no file, so it runs wherever the tile did."""

from dataclasses import astuple, dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from geofuse.grid import Box
from geofuse.io.output.deflating import HAS_ISAL, deflated
from geofuse.io.output.journal import Entry, checksum
from geofuse.io.output.mask import bleed, mask_blocks
from geofuse.io.output.profile import BLOCK_SIZE, COG_BLOCK_SIZE, as_keywords
from geofuse.io.output.spec import Output, writing
from geofuse.io.tiff import block_table
from geofuse.ops import scratch
from geofuse.ops.jit import kernel
from geofuse.ops.patch import Patch

_Blocks = tuple[NDArray[np.uint8], list[int], list[int]]  # data, offsets and sizes

_PLAIN = {"TILED": "YES", "COMPRESS": "NONE"}
_DEFAULT = _PLAIN | {"COMPRESS": "DEFLATE", "ZLEVEL": "1", "PREDICTOR": "2"}
_DEFAULT_BLOCKS = (BLOCK_SIZE, BLOCK_SIZE), (COG_BLOCK_SIZE, COG_BLOCK_SIZE)
_MOST_PLAIN_BANDS = 16  # the kernel is compiled for each number
_NOT_OF_CONTENT = "BIGTIFF", "BLOCKXSIZE", "BLOCKYSIZE", "NUM_THREADS"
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

    @property
    def entry(self) -> Entry:
        """What the journal says of them."""
        return {
            "box": astuple(self.box),
            "nodata": self.used_nodata,
            "sum": self.checksum,
            "offsets": self.offsets,
            "sizes": self.sizes,
        }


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

    @property
    def blocks(self) -> tuple[int, ...]:
        """The number of blocks down and across."""
        return tuple(-(-side // block) for side, block in zip(self.output.grid.shape, self.block, strict=True))

    def cells(self, box: Box) -> list[Box]:
        """Return the cells that a box touches. A cell is a block, or a group of small ones, and is packed whole."""
        return list(self._rounded_out(box).tiles(*self._cell))

    def prepare(self, tile: Patch) -> Packed | Loose:
        pixels = self.output.encoding.encode(tile.pixels, tile.valid)
        loose = Loose(tile.box, tile.valid is not None and not tile.valid.all(), pixels)
        return self.pack(loose) if self._rounded_out(tile.box) == tile.box else loose

    def pack(self, whole: Loose) -> Packed:
        options = {key: value for key, value in self.output.options.items() if key not in _NOT_OF_CONTENT}
        if options["PHOTOMETRIC"] in ("MINISBLACK", "RGB"):  # these store the values as they are
            del options["PHOTOMETRIC"]
        pixels, masks = whole.pixels, []
        if self.output.encoding.masked:
            valid = pixels[0] != self.output.encoding.nodata
            masks = mask_blocks(valid, self.block, tiled := as_keywords(options)["tiled"])
            if self.output.is_lossy:
                bleed(pixels, valid, self.block)
            if tiled and options["COMPRESS"] == "WEBP":  # GDAL would pad the last blocks with black
                pixels = np.pad(pixels, [(0, 0), *((0, rest) for rest in -np.array(valid.shape) % self.block)], "edge")
        few, integers = len(pixels) <= _MOST_PLAIN_BANDS, pixels.dtype.kind != "f"
        if few and options == _PLAIN:
            data, offsets, sizes = _joined(self._interleaved(pixels, as_steps=False))
        elif few and integers and HAS_ISAL and options == _DEFAULT and self.block in _DEFAULT_BLOCKS:
            data, sizes = deflated(self._interleaved(pixels, as_steps=True))
            offsets = [0, *accumulate(sizes[:-1])]
        else:
            data, offsets, sizes = self._by_gdal(pixels)
        if masks:  # first, so that a file that is cut short lacks a block of the image, which is checked
            *starts, length = accumulate(map(len, masks), initial=0)
            parts = np.frombuffer(b"".join(masks), np.uint8), data
            data = np.concatenate(parts, out=scratch.empty((length + len(data),), np.uint8))
            offsets, sizes = [*starts, *(length + offset for offset in offsets)], [*map(len, masks), *sizes]
        return Packed(whole.box, whole.used_nodata, data, offsets, sizes, checksum(data))

    @property
    def _cell(self) -> tuple[int, ...]:
        return tuple(side * max(BLOCK_SIZE // side, 1) for side in self.block)

    def _rounded_out(self, box: Box) -> Box:
        height, width = self._cell
        bottom, right = box.bottom + -box.bottom % height, box.right + -box.right % width
        return Box(box.top - box.top % height, box.left - box.left % width, bottom, right) & self.output.grid.box

    def _interleaved(self, pixels: NDArray[Any], as_steps: bool) -> NDArray[Any]:
        """Return the blocks, by row, column and band. The way through GDAL would double their cost."""
        rows, cols = (-(-side // block) for side, block in zip(pixels.shape[1:], self.block, strict=True))
        blocks = scratch.empty((rows * cols, *self.block, len(pixels)), pixels.dtype)
        if blocks.size > pixels.size:
            blocks.fill(0)
        _interleave(tuple(pixels), blocks.reshape(rows, cols, self.block[0], -1), as_steps)
        return blocks

    def _by_gdal(self, pixels: NDArray[Any]) -> _Blocks:
        """Have GDAL write a small file in memory, and take the blocks out of that."""
        output, (count, height, width) = self.output, pixels.shape
        with writing(output.path), MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=height,
                width=width,
                count=count,
                dtype=output.encoding.dtype,
                transform=_ANYWHERE,
                nodata=output.encoding.nodata,
                **as_keywords({**output.options, "BLOCKYSIZE": str(self.block[0]), "NUM_THREADS": "1"}),
            ) as piece:
                piece.write(pixels)
            stored = np.frombuffer(memory.getbuffer(), np.uint8)
            offsets, sizes = (array.astype(np.int64) for array in block_table(stored))
            start, stop = offsets.min(), (offsets + sizes).max()
            data = scratch.empty((int(stop - start),), np.uint8)
            data[:] = stored[start:stop]
        return data, (offsets - start).tolist(), sizes.tolist()


def _joined(blocks: NDArray[Any]) -> _Blocks:
    size = blocks[0].nbytes
    return blocks.reshape(-1).view(np.uint8), list(range(0, blocks.nbytes, size)), [size] * len(blocks)


@kernel
def _interleave(planes: Any, blocks: NDArray[Any], as_steps: bool) -> None:
    """The planes come as a tuple: with their number known to the compiler, the loops vectorise.

    ``as_steps`` applies TIFF's predictor 2: a pixel is stored less the one before it, wrapping round.
    """
    (height, width), tall, wide = planes[0].shape, blocks.shape[2], blocks.shape[3] // len(planes)
    for row in range(height):
        for left in range(0, width, wide):
            line, count = blocks[row // tall, left // wide, row % tall], min(wide, width - left)
            for col in range(1 if as_steps else count):
                for band in range(len(planes)):
                    line[col * len(planes) + band] = planes[band][row, np.uintp(left + col)]
            steps = line[len(planes) :]
            for col in range(count - 1 if as_steps else 0):
                for band in range(len(planes)):
                    plane = planes[band]
                    steps[col * len(planes) + band] = (
                        plane[row, np.uintp(left + col + 1)] - plane[row, np.uintp(left + col)]
                    )
