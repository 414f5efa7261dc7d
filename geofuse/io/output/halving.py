"""From an image to its next overview, as GDAL makes it.

An overview has half the rows and columns, rounded down, over the same extent. So along an odd side of 2m + 1 pixels,
its pixel i covers a part of pixel 2i, all of 2i + 1 and a part of 2i + 2, in the proportions m - i, m and i + 1.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import Box
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding
from geofuse.ops.jit import kernel


@dataclass(frozen=True)
class Halving:
    """A fine box is one of the image, and a coarse box one of its overview. Blocks start at even rows and columns."""

    fine: Box  # the whole image

    @property
    def coarse(self) -> Box:
        return Box(0, 0, max(self.fine.bottom // 2, 1), max(self.fine.right // 2, 1))

    @property
    def _odd(self) -> tuple[int, int]:
        return self.fine.bottom % 2, self.fine.right % 2

    def under(self, coarse: Box) -> Box:
        """Return the fine pixels that these are made from."""
        rows, cols = self._odd
        return Box(2 * coarse.top, 2 * coarse.left, 2 * coarse.bottom + rows, 2 * coarse.right + cols) & self.fine

    def over(self, fine: Box) -> Box:
        """Return the coarse pixels that any of these go into."""
        rows, cols = self._odd
        top, left = (fine.top - rows) // 2, (fine.left - cols) // 2
        return Box(top, left, (fine.bottom + 1) // 2, (fine.right + 1) // 2) & self.coarse

    def within(self, blocks: Box) -> Box:
        """Return the coarse pixels that are made from these blocks alone."""
        rows, cols = self._odd
        bottom = self.coarse.bottom if blocks.bottom == self.fine.bottom else blocks.bottom // 2 - rows
        right = self.coarse.right if blocks.right == self.fine.right else blocks.right // 2 - cols
        return Box(blocks.top // 2, blocks.left // 2, bottom, right)

    def rims(self, blocks: Box) -> list[Box]:
        """Return the fine rows and columns of these blocks that share coarse pixels with other blocks."""
        (rows, cols), top, left, bottom, right = self._odd, blocks.top, blocks.left, blocks.bottom, blocks.right
        rims = (
            (rows and top > 0, Box(top, left, top + 1, right)),
            (rows and bottom < self.fine.bottom, Box(bottom - 2, left, bottom, right)),
            (cols and left > 0, Box(top, left, bottom, left + 1)),
            (cols and right < self.fine.right, Box(top, right - 2, bottom, right)),
        )
        return [rim for is_shared, rim in rims if is_shared]

    def seams(self, within: Box) -> list[Box]:
        """Return the coarse row below a box from ``within``, and the column to its right, which come from rims."""
        rows, cols = self._odd
        below = Box(within.bottom, within.left, within.bottom + rows, within.right + cols)
        return [below, Box(within.top, within.right, within.bottom, within.right + cols)]

    def apply(
        self, pixels: NDArray[Any], held: Box, coarse: Box, encoding: Encoding, nearest: Collection[int]
    ) -> NDArray[Any]:
        """Return a coarse box, from the pixels of ``held``: the mean of the valid ones, but for ``nearest`` bands."""
        out = scratch.empty((len(pixels), *coarse.shape), pixels.dtype)
        top, left = 2 * coarse.top - held.top, 2 * coarse.left - held.left
        axes = (
            (np.arange(coarse.top, coarse.bottom), self.fine.bottom),
            (np.arange(coarse.left, coarse.right), self.fine.right),
        )
        down, across = (_weights(*axis).astype(np.float32 if out.itemsize <= 2 else np.float64) for axis in axes)
        whole, gaps = out.dtype.kind != "f", _gaps(encoding)
        for index, band in enumerate(np.ascontiguousarray(pixels)):
            if index in nearest:
                rows, cols = ((0.5 + at * (size / max(size // 2, 1))).astype(np.intp) for at, size in axes)
                out[index] = band.take(rows - held.top, 0).take(cols - held.left, 1)
            else:
                _average(band, top, left, down, across, whole, *gaps, out[index])
        return out


def _gaps(encoding: Encoding) -> tuple[bool, Any, Any]:
    """Return whether there is a nodata value, that value, and the one for a mean that falls on it."""
    nodata, cast = encoding.nodata, np.dtype(encoding.dtype).type
    if np.dtype(encoding.dtype).kind == "f":
        nodata = np.nan if nodata is None else nodata
        return True, cast(nodata), cast(encoding.beside_nodata(nodata))
    if nodata is None:
        return False, cast(0), cast(0)
    return True, cast(nodata), cast(min(int(nodata) + 1, np.iinfo(cast).max))  # as GDAL's


def _weights(coarse: NDArray[Any], size: int) -> NDArray[Any]:
    """Return the shares of the three fine pixels under each coarse one, on a side of this many fine pixels."""
    if size % 2 == 0 or size == 1:
        return np.outer([1, size > 1, 0], np.ones(len(coarse)))
    half = size // 2
    return np.array([half - coarse, np.full(len(coarse), half), coarse + 1]) / half


@kernel
def _average(
    band: NDArray[Any],
    top: int,
    left: int,
    down: NDArray[Any],
    across: NDArray[Any],
    whole: bool,
    has_nodata: bool,
    nodata: Any,
    substitute: Any,
    out: NDArray[Any],
) -> None:
    """The weights' type is that of the sums."""
    height, width = out.shape
    real = down.dtype.type
    sums, shares = np.empty(2 * width + 2, down.dtype), np.empty(2 * width + 2, down.dtype)
    first, second, third = across[0], across[1], across[2]
    for row in range(height):
        sums[:], shares[:] = 0, 0
        for tap in range(3):
            weight = down[tap, row]
            if weight > 0:
                line = band[top + 2 * row + tap][left : left + 2 * width + 1]
                for col in range(len(line)):
                    value = real(line[col])
                    valid = (value - value == 0) & ((line[col] != nodata) | (not has_nodata))  # and finite
                    sums[col] += weight * value if valid else real(0)
                    shares[col] += weight if valid else real(0)
        means = out[row]
        for col in range(width):
            total = first[col] * sums[2 * col] + second[col] * sums[2 * col + 1] + third[col] * sums[2 * col + 2]
            share = first[col] * shares[2 * col] + second[col] * shares[2 * col + 1] + third[col] * shares[2 * col + 2]
            mean = total / share if share > 0 else real(0)
            stored = out.dtype.type(mean + (real(0.5) if mean > 0 else real(-0.5)) if whole else mean)
            means[col] = (substitute if stored == nodata else stored) if share > 0 else nodata
