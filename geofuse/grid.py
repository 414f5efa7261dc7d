"""Pixel grids, boxes of pixels, and the mapping between a coarse grid and a fine one.

Pixels are areas: pixel ``i`` covers coordinates ``i`` to ``i + 1``. Pairs are (rows, columns).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

YX = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Box:
    """Rows ``top:bottom`` and columns ``left:right`` of a grid."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def padded(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def moved(self, rows: int, cols: int) -> "Box":
        return Box(self.top + rows, self.left + cols, self.bottom + rows, self.right + cols)

    def __and__(self, other: "Box") -> "Box":
        return Box(
            max(self.top, other.top),
            max(self.left, other.left),
            min(self.bottom, other.bottom),
            min(self.right, other.right),
        )

    def __or__(self, other: "Box") -> "Box":
        """Return the least box that holds both."""
        return Box(
            min(self.top, other.top),
            min(self.left, other.left),
            max(self.bottom, other.bottom),
            max(self.right, other.right),
        )

    def slices_in(self, outer: "Box") -> tuple[slice, slice]:
        """Return the index of this box in an array that holds ``outer``."""
        inner = self.moved(-outer.top, -outer.left)
        return slice(inner.top, inner.bottom), slice(inner.left, inner.right)

    def tiles(self, height: int, width: int) -> Iterator["Box"]:
        """Split the box, row by row from its top left corner."""
        for top in range(self.top, self.bottom, height):
            for left in range(self.left, self.right, width):
                yield Box(top, left, top + height, left + width) & self


@dataclass(frozen=True, slots=True)
class Grid:
    """Where a raster's pixels lie. An image without georeferencing has no transform."""

    shape: tuple[int, int]
    transform: Affine | None = None
    crs: Any = None

    @property
    def box(self) -> Box:
        return Box(0, 0, *self.shape)

    @property
    def pixel_metres(self) -> YX | None:
        """The pixel's height and width on the ground, if the CRS is a projected one."""
        if self.transform is None or not self.crs or not self.crs.is_projected:
            return None
        t, metre = self.transform, self.crs.linear_units_factor[1]
        return math.hypot(t.b, t.e) * metre, math.hypot(t.a, t.d) * metre

    def crop(self, box: Box) -> "Grid":
        if self.transform is None:
            return replace(self, shape=box.shape)
        corner = Affine.translation(box.left, box.top)
        return replace(self, shape=box.shape, transform=self.transform @ corner)


@dataclass(frozen=True, slots=True)
class AxisMap:
    """Along one axis, ``fine coordinate = offset + scale * coarse coordinate``."""

    scale: float
    offset: float = 0.0

    def inverse(self) -> "AxisMap":
        return AxisMap(1 / self.scale, -self.offset / self.scale)

    def centres(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return the mapped centres of pixels ``start:stop``."""
        return self.offset + self.scale * (np.arange(start, stop) + 0.5)

    def span(self, start: int, stop: int) -> list[float]:
        # Rounded, so that noise in a transform cannot move an edge across a pixel boundary.
        return sorted(round(self.offset + self.scale * edge, 6) for edge in (start, stop))


@dataclass(frozen=True, slots=True)
class GridMap:
    """The mapping from a coarse grid to a fine one whose axes run along its own."""

    rows: AxisMap
    cols: AxisMap

    @property
    def ratio(self) -> YX:
        """Coarse pixel size over fine pixel size."""
        return abs(self.rows.scale), abs(self.cols.scale)

    def inverse(self) -> "GridMap":
        return GridMap(self.rows.inverse(), self.cols.inverse())

    def shifted(self, shift: YX) -> "GridMap":
        """Move the coarse grid by ``shift`` fine pixels."""
        return GridMap(
            AxisMap(self.rows.scale, self.rows.offset + shift[0]),
            AxisMap(self.cols.scale, self.cols.offset + shift[1]),
        )

    def touching(self, box: Box) -> Box:
        """Return the pixels that the mapped box touches."""
        top, bottom = self.rows.span(box.top, box.bottom)
        left, right = self.cols.span(box.left, box.right)
        return Box(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))

    def centred_in(self, box: Box) -> Box:
        """Return the pixels whose centres lie in the mapped box, or on its edge."""
        top, bottom = self.rows.span(box.top, box.bottom)
        left, right = self.cols.span(box.left, box.right)
        return Box(math.ceil(top - 0.5), math.ceil(left - 0.5), math.floor(bottom + 0.5), math.floor(right + 0.5))


def same_crs(first: Any, second: Any) -> bool:
    if first == second:
        return True
    import pyproj  # slow to import, and seldom needed

    return pyproj.CRS.from_user_input(first).equals(second, ignore_axis_order=True)


def map_between(coarse: Grid, fine: Grid) -> GridMap | None:
    """Return the mapping that the transforms give, or None if one grid is turned against the other."""
    assert coarse.transform is not None and fine.transform is not None
    relative = ~fine.transform @ coarse.transform
    drift = max(abs(relative.b) * coarse.shape[0], abs(relative.d) * coarse.shape[1])
    if drift > 0.01 or not relative.a or not relative.e:
        return None
    return GridMap(AxisMap(relative.e, relative.f), AxisMap(relative.a, relative.c))
