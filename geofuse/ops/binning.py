"""Averaging an upsampled MS back down to about its native pixel size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import AxisMap, Box, GridMap
from geofuse.ops.jit import Image
from geofuse.ops.patch import Pair, Patch


@dataclass(frozen=True, slots=True)
class Bins:
    """Blocks of ``size`` pixels, with a corner at pixel ``origin`` of the whole grid."""

    size: tuple[int, int] = (1, 1)
    origin: tuple[int, int] = (0, 0)
    repeated: bool = False  # whether each block holds one value, as after nearest-neighbour resampling

    @property
    def blocks(self) -> GridMap:
        """From the grid of the blocks to that of the pixels."""
        return GridMap(AxisMap(self.size[0], self.origin[0]), AxisMap(self.size[1], self.origin[1]))

    def covering(self, box: Box, margin: int = 0) -> Box:
        """Return the pixels of the blocks that a box touches, and of ``margin`` more blocks all round."""
        return self.blocks.touching(self.blocks.behind(box).padded(margin))

    def mapping(self, to_pan: GridMap) -> GridMap:
        """Return the mapping from the blocks to the pan, given that from the pixels."""
        axes = zip((to_pan.rows, to_pan.cols), self.size, self.origin, strict=True)
        rows, cols = (AxisMap(axis.scale * size, axis.offset + axis.scale * start) for axis, size, start in axes)
        return GridMap(rows, cols, to_pan.drift)

    def repeat(self, image: NDArray[Any], box: Box) -> NDArray[Any]:
        """Give each pixel of ``box`` the value of its block, from an image of the blocks that the box touches."""
        return image.repeat(self.size[0], -2).repeat(self.size[1], -1)[(..., *box.slices_in(self.covering(box)))]

    def apply(self, pair: Pair) -> Pair:
        """Return the pair with its MS averaged over the blocks. A block is valid if any pixel is."""
        if self.size == (1, 1):
            return pair
        (height, width), box = self.size, self.blocks.behind(pair.ms.box)
        whole = self.blocks.touching(box)

        def block_sums(image: Image) -> Image:
            padded = np.zeros((*image.shape[:-2], *whole.shape), np.float32)
            padded[(..., *pair.ms.box.slices_in(whole))] = image
            rows = sum(padded[..., i::height, :] for i in range(height))
            return np.ascontiguousarray(sum(np.asarray(rows)[..., i::width] for i in range(width)))

        pixels = block_sums(pair.ms.pixels) / block_sums(np.ones(pair.ms.box.shape, np.float32))
        valid = None if pair.ms.valid is None else block_sums(pair.ms.valid.astype(np.float32)) > 0
        suspect = None if pair.suspect is None else block_sums(pair.suspect.astype(np.float32)) > 0
        return Pair(pair.pan, Patch(box, pixels, valid), self.mapping(pair.mapping), suspect)
