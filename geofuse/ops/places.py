"""Where the pixels of one grid lie on another, from exact places at the nodes of a lattice and each pixel's height.

Places are an array of rows and one of columns. The first pixel's centre is 0.5, and NaN is off the other grid.
"""

import math
from collections.abc import Iterator

import numpy as np

from geofuse.grid import Box
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, kernel
from geofuse.ops.lanes import greater, lesser
from geofuse.ops.warp import edges

TERMS = 4  # a place is a cubic in the height, as an RPC's numerator is


def nodes_around(box: Box, spacing: int) -> Doubles:
    """Return their rows and columns. They belong to the grid and not to the box, so tiles agree."""
    spans = (box.top, box.bottom), (box.left, box.right)
    rows, cols = (spacing * np.arange(start // spacing, -(-stop // spacing) + 1.0) for start, stop in spans)
    return np.stack(np.meshgrid(rows, cols, indexing="ij"))


def places_in(box: Box, spacing: int, nodes: Doubles, shape: tuple[int, int], heights: Image | None = None) -> Doubles:
    """Return the places of a box's pixels on a grid of this ``shape``.

    ``nodes`` holds the places of `nodes_around` for each power of the height, or for the first few.
    """
    terms = np.zeros((TERMS, *nodes.shape[1:]))
    terms[: len(nodes)] = nodes
    heights = np.zeros((1, box.shape[1]), np.float32) if heights is None else heights
    out = scratch.empty((2, *box.shape), np.float64)
    _interpolate(terms, spacing, box.top % spacing, box.left % spacing, heights, shape[0], shape[1], out)
    return out


def pieces(places: Doubles, most: int, part: Box | None = None) -> Iterator[tuple[Box, Box | None]]:
    """Split the places into parts that each lie in a window of at ``most`` so many pixels, or in None."""
    part = part or Box(0, 0, *places.shape[1:])
    top, left, bottom, right = _span(places[0], places[1], edges(part))
    if top > bottom:
        yield part, None
    elif (window := Box(int(top), int(left), int(bottom) + 1, int(right) + 1)).size <= most:
        yield part, window
    else:
        height, width = part.shape
        for half in part.tiles(*((-(-height // 2), width) if height >= width else (height, -(-width // 2)))):
            yield from pieces(places, most, half)


def sample_linearly(image: Image, held: Box, places: Doubles, part: Box, out: Image) -> None:
    """Fill a ``part`` of ``out`` from an image that covers ``held``, but for NaN places. Edge pixels repeat."""
    _bilinear(np.pad(image, (0, 1), "edge"), held.top, held.left, places[0], places[1], edges(part), out)


@kernel
def _interpolate(
    nodes: Doubles, spacing: int, top: int, left: int, heights: Image, height: int, width: int, out: Doubles
) -> None:
    count, share = out.shape[2], 1 / spacing
    for y in range(out.shape[1]):
        j, down = (top + y) // spacing, ((top + y) % spacing + 0.5) * share
        for i in range(nodes.shape[3] - 1):
            start, stop = max(i * spacing - left, 0), min((i + 1) * spacing - left, count)
            first, z = left + start - i * spacing + 0.5, heights[min(y, len(heights) - 1), start:stop]
            for axis in range(2):
                (a, da), (b, db) = _along(nodes, 0, axis, j, i, down), _along(nodes, 1, axis, j, i, down)
                (c, dc), (d, dd) = _along(nodes, 2, axis, j, i, down), _along(nodes, 3, axis, j, i, down)
                line = out[axis, y, start:stop]
                for x in range(stop - start):
                    t, h = (first + np.int32(x)) * share, np.float64(z[x])
                    line[x] = a + da * t + h * (b + db * t + h * (c + dc * t + h * (d + dd * t)))
        rows, cols = out[0, y], out[1, y]
        for x in range(count):
            inside = (rows[x] >= 0) & (rows[x] < height) & (cols[x] >= 0) & (cols[x] < width)
            rows[x], cols[x] = rows[x] if inside else math.nan, cols[x] if inside else math.nan


@kernel
def _along(nodes: Doubles, term: int, axis: int, j: int, i: int, down: float) -> tuple[float, float]:
    """Return the value at a cell's left side, and its rise to the right side."""
    left = nodes[term, axis, j, i] + down * (nodes[term, axis, j + 1, i] - nodes[term, axis, j, i])
    right = nodes[term, axis, j, i + 1] + down * (nodes[term, axis, j + 1, i + 1] - nodes[term, axis, j, i + 1])
    return left, right - left


@kernel
def _span(rows: Doubles, cols: Doubles, part: tuple[int, int, int, int]) -> tuple[float, float, float, float]:
    top, left, bottom, right = math.inf, math.inf, -math.inf, -math.inf
    for y in range(np.uint64(part[0]), np.uint64(part[2])):
        for x in range(np.uint64(part[1]), np.uint64(part[3])):
            top, bottom = lesser(rows[y, x], top), greater(rows[y, x], bottom)  # in this order, they pass over NaN
            left, right = lesser(cols[y, x], left), greater(cols[y, x], right)
    return top, left, bottom, right


@kernel
def _bilinear(
    padded: Image, top: int, left: int, rows: Doubles, cols: Doubles, part: tuple[int, int, int, int], out: Image
) -> None:
    one = np.uint64(1)
    for y in range(np.uint64(part[0]), np.uint64(part[2])):
        for x in range(np.uint64(part[1]), np.uint64(part[3])):
            if not math.isnan(rows[y, x]):
                row, col = greater(rows[y, x] - (top + 0.5), 0.0), greater(cols[y, x] - (left + 0.5), 0.0)
                down, across = np.float32(row - int(row)), np.float32(col - int(col))
                j, i = np.uint64(int(row)), np.uint64(int(col))
                above = padded[j, i] + across * (padded[j, i + one] - padded[j, i])
                below = padded[j + one, i] + across * (padded[j + one, i + one] - padded[j + one, i])
                out[y, x] = above + down * (below - above)
