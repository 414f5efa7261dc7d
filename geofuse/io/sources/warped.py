"""A source seen on another grid. Unlike GDAL's warper, it fills nodata first and knows a collar."""

import math
from typing import Protocol

import numpy as np

from geofuse.grid import AxisMap, Box, Coordinates, Grid, GridMap, located
from geofuse.io.sources.georeference import Points, bounding_box
from geofuse.io.sources.source import Source
from geofuse.ops.encoding import Encoding
from geofuse.ops.jit import Image, Mask
from geofuse.ops.patch import Patch
from geofuse.ops.warp import RADIUS, warp

NODE_SPACING = 16  # pixels between the points that are located exactly
_MOST_VALUES = 2**23  # of the source, read at once
_SAME_GRID = GridMap(AxisMap(1), AxisMap(1))


class Locator(Protocol):
    def locate(self, rows: Coordinates, cols: Coordinates) -> Points:
        """Return the source's coordinates of another image's."""


class Warped(Source):
    def __init__(
        self, source: Source, grid: Grid, locator: Locator, to_fine: GridMap = _SAME_GRID, spacing: int = NODE_SPACING
    ) -> None:
        """``to_fine`` maps ``grid`` to that of the locator's other image."""
        self.name, self.dtype, self.metadata, self.members = source.name, source.dtype, source.metadata, [source]
        self.grid, self._locator, self._to_fine, self._spacing = grid, locator, to_fine, spacing

    def read_into(self, box: Box, out: Image) -> Mask | None:
        if out.dtype != np.float32:
            patch = self.read(box)
            out[:] = Encoding(out.dtype.name).encode(patch.pixels, None)
            return patch.valid
        (source,), (rows, cols, inside) = self.members, self._places(box)
        if not inside.any():
            out.fill(0)
            return np.zeros(out.shape, bool)
        patch = source.read(bounding_box(rows[inside], cols[inside]).padded(2 * RADIUS + 1))
        patch.fill(RADIUS)
        rows, cols = rows - patch.box.top, cols - patch.box.left
        warp(patch.pixels, rows, cols, out)
        height, width = patch.box.shape
        nearest = (..., rows.clip(0, height - 1).astype(np.intp), cols.clip(0, width - 1).astype(np.intp))
        np.maximum(out, 0, out=out, where=patch.pixels[nearest] >= 0)  # ringing makes no DN negative
        valid = np.broadcast_to(inside, out.shape) if patch.valid is None else inside & patch.valid[nearest]
        return None if valid.all() else valid

    def read_nearest(self, box: Box) -> Patch:
        """Return the nearest pixels, in their own type."""
        (source,), (rows, cols, inside) = self.members, self._places(box)
        pixels, valid = np.zeros((self.count, *box.shape), self.dtype), np.zeros((self.count, *box.shape), bool)
        side = max(
            math.isqrt(_MOST_VALUES * box.size // (self.count * bounding_box(rows[inside], cols[inside]).size + 1)), 1
        )
        for part in box.tiles(side, side):  # a much finer source has many pixels behind a box
            if (shown := inside[index := part.slices_in(box)]).any():
                places = rows[index][shown], cols[index][shown]
                patch = source.read_exactly(bounding_box(*places).padded(1))
                down = np.minimum(places[0].astype(np.intp), patch.box.bottom - 1) - patch.box.top
                across = np.minimum(places[1].astype(np.intp), patch.box.right - 1) - patch.box.left
                pixels[:, *index][:, shown] = patch.pixels[:, down, across]
                valid[:, *index][:, shown] = patch.band_validity[:, down, across]
        return Patch(box, pixels, valid)

    @property
    def marks_invalid(self) -> bool:
        return True

    @property
    def may_be_invalid(self) -> bool:
        return True

    def cache_bytes(self, rows: int) -> int:
        middle = self.grid.shape[0] // 2
        crossed = np.ptp(self._positions(Box(middle, 0, middle + 1, self.grid.shape[1]))[0])
        return super().cache_bytes(rows + int(crossed))

    def _places(self, box: Box) -> tuple[Coordinates, Coordinates, Mask]:
        """Return the source's rows and columns, and where it has them."""
        (rows, cols), (height, width) = self._positions(box), self.members[0].grid.shape
        return rows, cols, (rows >= 0) & (rows <= height) & (cols >= 0) & (cols <= width)

    def _positions(self, box: Box) -> Coordinates:
        rows, cols = self._to_fine.rows, self._to_fine.cols
        return located(lambda y, x: self._locator.locate(rows.at(y), cols.at(x)), box, self._spacing)
