"""Fill around a scene that its files do not declare as nodata."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.ops.jit import Image, Indices, Mask

# No sensor measures the negative ones. The greatest value of a type is not among them: a cloud may have that.
_FILL_VALUES = 0, -999, -9999, -32767, -32768, -99999, -999999, -(2**31)
_SHORTEST_RUN = 16  # pixels of fill in a row along the border; fewer are taken for dark ground
_PROBED_BANDS_OF_ROWS = 8
_RAGGED = 2  # pixels by which the edges of the bands may differ at random
_STRIP_VALUES = 2**20
_STRIP_ROWS = 256
_CELL, _REACH = 128, 64  # pixels


@dataclass(frozen=True, eq=False)
class Collar:
    """In each band, the pixels of one value that reach the border along their row or their column."""

    value: float
    row_spans: Indices  # the first column of data and one past the last, for each band and row
    col_spans: Indices

    def footprint(self, box: Box) -> Mask | None:
        """Return where ``box`` lies inside the collar's inner edge, or None if all of it does."""
        left, right = self.row_spans[:, :, box.top : box.bottom, None]
        top, bottom = self.col_spans[:, :, None, box.left : box.right]
        if Box(top.max(), left.max(), bottom.min(), right.min()) & box == box:
            return None
        rows, cols = np.ogrid[box.top : box.bottom, box.left : box.right]
        return (cols >= left) & (cols < right) & (rows >= top) & (rows < bottom)


@dataclass(frozen=True, eq=False)
class NearCollar:
    """The collar of an image that is not to be read whole. Each cell of a lattice finds its own share.

    To a cell, the border lies ``_REACH`` pixels beyond its sides. So a wide area of fill counts wherever it lies.
    """

    value: float
    read: Callable[[Box], Image]
    image: Box

    def footprint(self, box: Box) -> Mask | None:
        top, left = box.top // _CELL * _CELL, box.left // _CELL * _CELL
        cells = Box(top, left, -(-box.bottom // _CELL) * _CELL, -(-box.right // _CELL) * _CELL) & self.image
        around = cells.padded(_REACH) & self.image
        data = self.read(around) != self.value
        inside = np.ones((len(data), *cells.shape), bool)
        for cell in cells.tiles(_CELL, _CELL):
            seen = cell.padded(_REACH) & self.image
            near, own = data[(..., *seen.slices_in(around))], cell.moved(-seen.top, -seen.left)
            if not near.any():
                inside[(..., *cell.slices_in(cells))] = False
            elif not near.all():
                collar = _collar(self.value, [(Box(0, 0, *seen.shape), near)], len(near), seen.shape)
                if (footprint := collar.footprint(own)) is not None:
                    inside[(..., *cell.slices_in(cells))] = footprint
        return inside[(..., *box.slices_in(cells))]


def collar_value(read: Callable[[Box], Image], shape: tuple[int, int], sparing: bool = False) -> float | None:
    """Probe the border for fill, which has its value in every band; one band alone may well be zero over water."""
    for box in _corners(*shape) if sparing else _probes(*shape):
        pixels = read(box)
        for value in _FILL_VALUES:
            if _has_run_of_fill(np.ravel((pixels != value).any(axis=0))):
                return value
    return None


def find_collar(
    read: Callable[[Box], Image], count: int, shape: tuple[int, int], sparing: bool = False
) -> Collar | NearCollar | None:
    """Only if the border shows fill, read the whole image, a strip at a time. The fill's edge differs by band.

    If ``sparing``, only the corners are read now.
    """
    if (value := collar_value(read, shape, sparing)) is None:
        return None
    if sparing:
        return NearCollar(value, read, Box(0, 0, *shape))
    strips = Box(0, 0, *shape).tiles(_STRIP_ROWS, max(_STRIP_VALUES // _STRIP_ROWS // count, _STRIP_ROWS))
    return _collar(value, ((box, read(box) != value) for box in strips), count, shape)


def _collar(value: float, pieces: Iterable[tuple[Box, Mask]], count: int, shape: tuple[int, int]) -> Collar:
    """The ``pieces`` cover an image, and say where it has another value."""
    height, width = shape
    row_spans, col_spans = np.zeros((2, count, height), np.intp), np.zeros((2, count, width), np.intp)
    row_spans[0], col_spans[0] = width, height
    for box, data in pieces:
        _extend(row_spans[..., box.top : box.bottom], data, box.left)
        _extend(col_spans[..., box.left : box.right], data.swapaxes(1, 2), box.top)
    for spans, length in ((row_spans, width), (col_spans, height)):
        spans[0], spans[1] = _band_edges(spans[0], length), length - _band_edges(length - spans[1], length)
    return Collar(value, row_spans, col_spans)


def _band_edges(depths: Indices, length: int) -> Indices:
    """Return how deep the fill is from one side, given how deep the zeros are in each band and line.

    A band's fill ends a steady distance inside the common edge. Zeros that go much further are dark ground.
    """
    common = depths.min(axis=0)
    collared = (common > 0) & (common < length)
    edges = np.tile(common, (len(depths), 1))
    for edge, depth in zip(edges, depths, strict=True):
        if (known := collared & (depth < length)).any():  # a band that is zero throughout has no edge of its own
            lag = int(np.median((depth - common)[known]))
            edge[:] = np.where(depth - common <= 2 * lag + _RAGGED, depth, common + lag)
    return edges


def _probes(height: int, width: int) -> list[Box]:
    """The top and bottom rows, and pieces of the sides: whole sides would decode all of a striped file."""
    boxes = [Box(0, 0, 1, width), Box(height - 1, 0, height, width)]
    rows = min(4 * _SHORTEST_RUN, height)
    for top in sorted({int(top) for top in np.linspace(0, height - rows, _PROBED_BANDS_OF_ROWS)}):
        boxes += [Box(top, 0, top + rows, 1), Box(top, width - 1, top + rows, width)]
    return boxes


def _corners(height: int, width: int) -> list[Box]:
    """Both sides of each. A convex footprint that covers them covers the image."""
    rows, cols = min(4 * _SHORTEST_RUN, height), min(4 * _SHORTEST_RUN, width)
    along = [Box(row, col, row + 1, col + cols) for row in (0, height - 1) for col in (0, width - cols)]
    return along + [Box(row, col, row + rows, col + 1) for row in (0, height - rows) for col in (0, width - 1)]


def _has_run_of_fill(data: Mask) -> bool:
    edges = np.flatnonzero(np.concatenate([[True], data, [True]]))
    return bool(np.diff(edges).max() > _SHORTEST_RUN)


def _extend(spans: Indices, data: Mask, origin: int) -> None:
    found = data.any(axis=-1)
    np.minimum(spans[0], origin + data.argmax(axis=-1), out=spans[0], where=found)
    np.maximum(spans[1], origin + data.shape[-1] - data[..., ::-1].argmax(axis=-1), out=spans[1], where=found)
