"""Averaging an enlarged MS back down to about its native pixel size."""

from dataclasses import dataclass

import numpy as np

from geofuse.grid import AxisMap, Box, GridMap
from geofuse.ops.jit import Image
from geofuse.ops.patch import Pair, Patch


@dataclass(frozen=True, slots=True)
class Bins:
    """Blocks of ``size`` pixels, with a corner at pixel ``origin`` of the whole MS grid."""

    size: tuple[int, int] = (1, 1)
    origin: tuple[int, int] = (0, 0)

    def apply(self, pair: Pair) -> Pair:
        """Return the pair with its MS averaged over the blocks. A block is valid if any pixel is."""
        if self.size == (1, 1):
            return pair
        (down, across), (top, left) = self.size, self.origin
        box = GridMap(AxisMap(down, top), AxisMap(across, left)).behind(pair.ms.box)
        whole = Box(box.top * down, box.left * across, box.bottom * down, box.right * across).moved(top, left)

        def block_sums(image: Image) -> Image:
            padded = np.zeros((*image.shape[:-2], *whole.shape), np.float32)
            padded[(..., *pair.ms.box.slices_in(whole))] = image
            rows = sum(padded[..., i::down, :] for i in range(down))
            return np.ascontiguousarray(sum(np.asarray(rows)[..., i::across] for i in range(across)))

        pixels = block_sums(pair.ms.pixels) / block_sums(np.ones(pair.ms.box.shape, np.float32))
        valid = None if pair.ms.valid is None else block_sums(pair.ms.valid.astype(np.float32)) > 0
        rows, cols = pair.mapping.rows, pair.mapping.cols
        mapping = GridMap(
            AxisMap(rows.scale * down, rows.offset + rows.scale * top),
            AxisMap(cols.scale * across, cols.offset + cols.scale * left),
            pair.mapping.drift,
        )
        suspect = None if pair.suspect is None else block_sums(pair.suspect.astype(np.float32)) > 0
        return Pair(pair.pan, Patch(box, pixels, valid), mapping, suspect)
