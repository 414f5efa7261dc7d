"""The pan as a band would see it from any place: blurred onto half-MS-pixel nodes, and read through a B-spline.

At that spacing the blurred pan is hardly aliased, so its values and slopes hold between the MS's pixel centres.
"""

import math
from dataclasses import dataclass

import numpy as np

from geofuse.grid import AxisMap, Box, GridMap
from geofuse.ops import scratch
from geofuse.ops.jit import Image, kernel
from geofuse.ops.observation import Optics, observation
from geofuse.ops.patch import Patch
from geofuse.ops.sampling import SPLINE_VARIANCE, spline_weights

MAX_SHIFT = 4.9  # MS pixels
MARGIN = 6  # MS pixels of nodes around a box: that shift, and the spline's own support
_LEAST_SIGMA = 0.4  # of the blur onto the nodes, in nodes or pan pixels, whichever are larger


@dataclass(frozen=True, eq=False)
class SplineGrid:
    """Node ``2 * (i + MARGIN)`` lies on the centre of the box's pixel ``i``. NaN marks where the pan is not known."""

    nodes: Image

    @classmethod
    def of(cls, pan: Patch, mapping: GridMap, optics: Optics, box: Box) -> "SplineGrid":
        halved, blur, nodes = _layout(mapping, optics, box)
        pixels = pan.pixels[0] if pan.valid is None else np.where(pan.valid[0], pan.pixels[0], np.float32(np.nan))
        values = observation(halved, blur, pan.box, nodes).forward(pixels)
        halved, known = halved.shifted(optics.shift), pan.box.padded(math.ceil(max(mapping.ratio)))
        if halved.touching(nodes) not in known:
            rows, cols = halved.to_fine(nodes)
            values[(rows < known.top) | (rows > known.bottom) | (cols < known.left) | (cols > known.right)] = np.nan
        return cls(values)

    @staticmethod
    def pan_box(mapping: GridMap, optics: Optics, box: Box) -> Box:
        """Return the pan pixels that the nodes of a box are made from."""
        halved, blur, nodes = _layout(mapping, optics, box)
        shear = max(mapping.drift.shear) if mapping.drift else 0
        return halved.shifted(optics.shift).touching(nodes).padded(math.ceil((1 + 2 * shear) * blur.radius))

    def at_centres(self) -> Image:
        """Return the view from each pixel centre of the box, and of ``MARGIN - 1`` more all round."""
        out = scratch.empty(tuple(size // 2 - 2 for size in self.nodes.shape))
        _at_centres(self.nodes, out)
        return out

    def displaced(self, shifts: Image, corner: tuple[int, int]) -> Image:
        """Return the view from each pixel centre moved by its shift. ``corner`` is their first pixel in the box."""
        out = scratch.empty(shifts.shape[1:])
        _displaced(self.nodes, shifts, corner[0] + MARGIN, corner[1] + MARGIN, out)
        return out


def _layout(mapping: GridMap, optics: Optics, box: Box) -> tuple[GridMap, Optics, Box]:
    rows, cols = (AxisMap(axis.scale / 2, axis.offset + axis.scale / 4) for axis in (mapping.rows, mapping.cols))
    halved, wide = GridMap(rows, cols, mapping.drift), box.padded(MARGIN)
    sigma_y, sigma_x = (
        math.sqrt(max(sigma**2 - SPLINE_VARIANCE * step**2, (_LEAST_SIGMA * max(step, 1)) ** 2))
        for sigma, step in zip(optics.sigma, halved.ratio, strict=True)
    )
    nodes = Box(2 * wide.top, 2 * wide.left, 2 * wide.bottom, 2 * wide.right)
    return halved, Optics(optics.shift, (sigma_y, sigma_x)), nodes


@kernel
def _at_centres(nodes: Image, out: Image) -> None:
    side, middle, line = np.float32(1 / 6), np.float32(2 / 3), np.empty(nodes.shape[1], np.float32)
    for y in range(len(out)):
        above, row, below, target = nodes[2 * y + 1], nodes[2 * y + 2], nodes[2 * y + 3], out[y]
        for x in range(len(line)):
            line[x] = side * (above[x] + below[x]) + middle * row[x]
        for x in range(len(target)):
            target[x] = side * (line[2 * x + 1] + line[2 * x + 3]) + middle * line[2 * x + 2]


@kernel
def _displaced(nodes: Image, shifts: Image, top: int, left: int, out: Image) -> None:
    flat, width = nodes.ravel(), np.uint64(nodes.shape[1])
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            dy, dx = shifts[0, y, x] + shifts[0, y, x], shifts[1, y, x] + shifts[1, y, x]
            row, col = np.floor(dy), np.floor(dx)
            weights, (a, b, c, d) = spline_weights(dy - row), spline_weights(dx - col)
            at = np.uint64(2 * (y + top) - 1 + int(row)) * width + np.uint64(2 * (x + left) - 1 + int(col))
            total = np.float32(0)
            for weight in weights:
                total += weight * (a * flat[at] + b * flat[at + one] + c * flat[at + two] + d * flat[at + three])
                at += width
            out[y, x] = total
