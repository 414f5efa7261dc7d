"""The pan as a band would see it from any place: blurred onto half-MS-pixel nodes, and read through a B-spline.

At that spacing the blurred pan is hardly aliased, so its values and slopes hold between the MS's pixel centres.
"""

import math
from dataclasses import dataclass

import numpy as np

from geofuse.grid import YX, AxisMap, Box, GridMap
from geofuse.ops import scratch
from geofuse.ops.jit import Image, inline, kernel
from geofuse.ops.lanes import LANES, Lanes, extremes, floor, greater, lesser, padded, run, runs, where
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
        values = observation(halved, blur, pan.box, nodes, density=2).forward(pixels)
        halved, known = halved.shifted(optics.shift), pan.box.padded(math.ceil(max(mapping.ratio)))
        if halved.touching(nodes) not in known:
            values[~halved.centres_within(nodes, known)] = np.nan
        return cls(values)

    @staticmethod
    def pan_box(mapping: GridMap, optics: Optics, box: Box) -> Box:
        """Return the pan pixels that the nodes of a box are made from."""
        halved, blur, nodes = _layout(mapping, optics, box)
        shear = max(mapping.drift.shear) if mapping.drift else 0
        return halved.shifted(optics.shift).touching(nodes).padded(math.ceil((1 + 2 * shear) * blur.radius))

    def at_centres(self, offset: YX = (0, 0)) -> Image:
        """Return the view from each pixel centre of the box, and of ``MARGIN - 1`` more all round.

        The ``offset`` moves them all, by up to half a pixel.
        """
        assert max(map(abs, offset)) <= 0.5
        out = scratch.empty(tuple(size // 2 - 2 for size in self.nodes.shape))
        _at_centres(self.nodes, float(offset[0]), float(offset[1]), out)
        return out

    def displaced(self, shifts: Image, corner: tuple[int, int], offset: YX = (0, 0)) -> Image:
        """Return the view from each pixel centre, moved by its shift and the offset.

        ``corner`` is their first pixel in the box.
        """
        out, (dy, dx) = scratch.empty(shifts.shape[1:]), map(float, offset)
        _displaced(self.nodes, shifts, dy, dx, corner[0] + MARGIN, corner[1] + MARGIN, out)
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


@inline
def _taps_at(offset: float) -> tuple[int, int, tuple[np.float32, np.float32, np.float32, np.float32]]:
    """Return the first node, the last and the weights. A node with no weight is not read, since it might be NaN."""
    whole = np.floor(2 * offset)
    return int(whole) + 1, int(np.ceil(2 * offset)) + 3, spline_weights(np.float32(2 * offset - whole))


@kernel
def _at_centres(nodes: Image, down: float, across: float, out: Image) -> None:
    (top, bottom, (y0, y1, y2, y3)), (left, right, (x0, x1, x2, x3)) = _taps_at(down), _taps_at(across)
    line = np.empty(nodes.shape[1], np.float32)
    for y in range(len(out)):
        row, last = 2 * y + top, 2 * y + bottom
        for x in runs(0, len(line)):
            line[x] = y0 * nodes[row, x] + y1 * nodes[row + 1, x] + y2 * nodes[row + 2, x] + y3 * nodes[last, x]
        for x in runs(0, out.shape[1]):
            at = 2 * x + left
            out[y, x] = x0 * line[at] + x1 * line[at + 1] + x2 * line[at + 2] + x3 * line[2 * x + right]


@inline
def _spline(distance: Lanes) -> Lanes:
    wide, narrow = greater(2 - abs(distance), 0), greater(1 - abs(distance), 0)
    return wide * wide * wide * (1 / 6) - narrow * narrow * narrow * (2 / 3)


@kernel
def _displaced(nodes: Image, shifts: Image, down: float, across: float, top: int, left: int, out: Image) -> None:
    """A run reads all the nodes that any of its pixels needs. Each takes only its own, since others may be NaN."""
    weights, lanes = np.empty((4 * MARGIN, LANES), np.float32), padded(run(0, LANES))
    for y in range(out.shape[0]):
        for x in runs(0, out.shape[1]):
            dy = 2 * lesser(greater(shifts[0, y, x] + down, -MAX_SHIFT), MAX_SHIFT)
            dx = 2 * lesser(greater(shifts[1, y, x] + across, -MAX_SHIFT), MAX_SHIFT)
            (first_row, last_row), (first_col, last_col) = extremes(floor(dy)), extremes(floor(dx))
            count, at, total = last_col - first_col + 4, 2 * (x + left) + first_col - 1, 0
            for col in range(count):
                weights[col, lanes] = _spline(dx - (first_col - 1 + col))
            for row in range(first_row - 1, last_row + 3):
                weight, line = _spline(dy - row), 0
                for col in range(count):
                    own = weights[col, lanes]
                    line = where(own > 0, line + own * nodes[2 * (y + top) + row, at + col], line)
                total = where(weight > 0, total + weight * line, total)
            out[y, x] = total
