"""Pixel grids, boxes of pixels, and the mapping between a coarse grid and a fine one.

Pixels are areas: pixel ``i`` covers coordinates ``i`` to ``i + 1``. Pairs are (rows, columns).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

YX = tuple[float, float]
Place = tuple[int, int]
Coordinates = NDArray[Any]
Locate = Callable[[Coordinates, Coordinates], tuple[Coordinates, Coordinates]]  # rows and columns, to another grid's

_KNOTS = 17  # of a drift, along each side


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

    def __contains__(self, other: "Box") -> bool:
        return self & other == other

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

    def finer(self, scale: int) -> "Grid":
        """Return the grid of the same footprint with pixels ``scale`` times smaller."""
        transform = None if self.transform is None else self.transform @ Affine.scale(1 / scale)
        return replace(self, shape=(scale * self.shape[0], scale * self.shape[1]), transform=transform)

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

    def at(self, coordinates: Coordinates) -> Coordinates:
        return self.offset + self.scale * coordinates

    def centres(self, start: int, stop: int) -> Coordinates:
        """Return the mapped centres of pixels ``start:stop``."""
        return self.at(np.arange(start, stop) + 0.5)

    def span(self, start: float, stop: float) -> list[float]:
        # Rounded, so that noise in a transform cannot move an edge across a pixel boundary.
        return sorted(round(self.offset + self.scale * edge, 6) for edge in (start, stop))


@dataclass(frozen=True, eq=False)
class Drift:
    """A smooth shift over ``box`` of the fine grid: bilinear between nodes, and level beyond them."""

    box: Box
    nodes: Coordinates  # in fine rows and columns, at each of the `knots`

    @staticmethod
    @lru_cache(maxsize=16)
    def knots(box: Box) -> tuple[Coordinates, Coordinates]:
        return np.linspace(box.top, box.bottom, _KNOTS), np.linspace(box.left, box.right, _KNOTS)

    def over(self, rows: Coordinates, cols: Coordinates) -> Coordinates:
        """Return the shift in rows and in columns at every pairing of these rows and columns."""
        down, across = self.knots(self.box)
        return linear_weights(rows, down) @ self.nodes @ linear_weights(cols, across).T

    def extremes(self, top: float, left: float, bottom: float, right: float) -> Coordinates:
        """Return the least and the greatest shift in a rectangle, each in rows and columns."""
        down, across = self.knots(self.box)
        shifts = self.over(down.clip(top, bottom), across.clip(left, right))
        return np.array([shifts.min(axis=(1, 2)), shifts.max(axis=(1, 2))])

    @cached_property
    def furthest(self) -> float:
        return float(np.abs(self.nodes).max())

    @property
    def slope(self) -> float:
        """The fastest change of either shift, for a pixel in either direction."""
        return max(
            abs(np.diff(self.nodes, axis=1 + axis)).max() * (_KNOTS - 1) / self.box.shape[axis] for axis in (0, 1)
        )

    @cached_property
    def shear(self) -> YX:
        """The fastest change of the row shift from column to column, and of the column shift from row to row."""
        height, width = np.divide(self.box.shape, _KNOTS - 1)
        return abs(np.diff(self.nodes[0], axis=1)).max() / width, abs(np.diff(self.nodes[1], axis=0)).max() / height


@dataclass(frozen=True, slots=True)
class GridMap:
    """The mapping from a coarse grid to a fine one whose axes run along its own, but for a small drift."""

    rows: AxisMap
    cols: AxisMap
    drift: Drift | None = None

    @property
    def ratio(self) -> YX:
        """Coarse pixel size over fine pixel size."""
        return abs(self.rows.scale), abs(self.cols.scale)

    def shifted(self, shift: YX) -> "GridMap":
        """Move the coarse grid by ``shift`` fine pixels."""
        rows, cols = self.rows, self.cols
        return GridMap(
            AxisMap(rows.scale, rows.offset + shift[0]), AxisMap(cols.scale, cols.offset + shift[1]), self.drift
        )

    def drifted(self, drift: Drift) -> "GridMap":
        """Add a drift to the one that the mapping has."""
        known = 0 if self.drift is None else self.drift.over(*Drift.knots(drift.box))
        return replace(self, drift=Drift(drift.box, drift.nodes + known))

    def touching(self, coarse: Box) -> Box:
        """Return the fine pixels that a coarse box touches."""
        top, left, bottom, right = self._outline(coarse)
        return Box(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))

    def centred_in(self, coarse: Box) -> Box:
        """Return the fine pixels whose centres lie in a coarse box, or on its edge."""
        top, left, bottom, right = self._outline(coarse)
        return Box(math.ceil(top - 0.5), math.ceil(left - 0.5), math.floor(bottom + 0.5), math.floor(right + 0.5))

    def behind(self, fine: Box) -> Box:
        """Return the coarse pixels that a fine box touches."""
        least, most = self._drift_within(fine.top, fine.left, fine.bottom, fine.right)
        top, bottom = self.rows.inverse().span(fine.top - most[0], fine.bottom - least[0])
        left, right = self.cols.inverse().span(fine.left - most[1], fine.right - least[1])
        return Box(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))

    def to_fine(self, coarse: Box) -> tuple[Coordinates, Coordinates]:
        """Return the fine row and column of each coarse pixel's centre, as arrays that broadcast."""
        rows, cols = self.rows.centres(coarse.top, coarse.bottom), self.cols.centres(coarse.left, coarse.right)
        down, across = self.drift.over(rows, cols) if self.drift else (0, 0)
        return np.round(rows[:, None] + down, 6), np.round(cols[None] + across, 6)

    def centres_within(self, coarse: Box, fine: Box) -> NDArray[np.bool_]:
        """Return which pixels of a coarse box have their centres in a fine box, or on its edge."""
        inside, rim = np.ones(coarse.shape, bool), [coarse]
        # Under a drift, locating every pixel would take as long as a filter does.
        core = fine.padded(-math.ceil(self.drift.furthest) if self.drift else 0)
        if core.size and (sure := replace(self, drift=None).behind(core).padded(-1) & coarse).size:
            above, below = replace(coarse, bottom=sure.top), replace(coarse, top=sure.bottom)
            rim = [above, below, replace(coarse, right=sure.left), replace(coarse, left=sure.right)]
        for part in (part for part in rim if part.size):
            rows, cols = self.to_fine(part)
            between = (rows >= fine.top) & (rows <= fine.bottom)
            inside[part.slices_in(coarse)] = between & (cols >= fine.left) & (cols <= fine.right)
        return inside

    def to_coarse(self, fine: Box) -> tuple[Coordinates, Coordinates]:
        """Return the coarse row and column of each fine pixel's centre, as arrays that broadcast."""
        rows, cols = np.arange(fine.top, fine.bottom) + 0.5, np.arange(fine.left, fine.right) + 0.5
        down, across = self.drift.over(rows, cols) if self.drift else (0, 0)
        back_down, back_across = self.rows.inverse(), self.cols.inverse()
        return np.round(back_down.at(rows[:, None] - down), 6), np.round(back_across.at(cols[None] - across), 6)

    def _outline(self, coarse: Box) -> tuple[float, float, float, float]:
        top, bottom = self.rows.span(coarse.top, coarse.bottom)
        left, right = self.cols.span(coarse.left, coarse.right)
        least, most = self._drift_within(top, left, bottom, right)
        return top + least[0], left + least[1], bottom + most[0], right + most[1]

    def _drift_within(self, top: float, left: float, bottom: float, right: float) -> Any:
        if self.drift is None:
            return (0, 0), (0, 0)
        far = self.drift.furthest  # the pixels have drifted here from up to this far
        return self.drift.extremes(top - far, left - far, bottom + far, right + far)


def linear_weights(places: Coordinates, knots: Coordinates) -> Coordinates:
    """Return the matrix that interpolates, at ``places``, values given at evenly spaced ``knots``."""
    return np.maximum(1 - np.abs(places.clip(knots[0], knots[-1])[:, None] - knots) / (knots[1] - knots[0]), 0)


def located(locate: Locate, box: Box, spacing: int) -> Coordinates:
    """Return the rows and columns to which a smooth mapping takes a box's pixels; far off where it has none.

    It is exact at nodes ``spacing`` apart, which belong to the grid and not to the box, and linear between.
    """
    spans = (box.top, box.bottom), (box.left, box.right)
    nodes = [spacing * np.arange(start // spacing, -(-stop // spacing) + 1.0) for start, stop in spans]
    rows, cols = np.meshgrid(*nodes, indexing="ij")
    places = np.nan_to_num(locate(rows.ravel(), cols.ravel()), nan=-1e9, posinf=-1e9, neginf=-1e9)
    down, across = (linear_weights(np.arange(*span) + 0.5, at) for span, at in zip(spans, nodes, strict=True))
    return np.round(down @ np.reshape(places, (2, *rows.shape)) @ across.T, 6)


def same_crs(first: Any, second: Any) -> bool:
    if first == second:
        return True
    import pyproj  # slow to import, and seldom needed

    return pyproj.CRS.from_user_input(first).equals(second, ignore_axis_order=True)


def map_between(coarse: Grid, fine: Grid) -> GridMap | None:
    """Return the mapping that the transforms give, or None if one grid is rotated against the other."""
    assert coarse.transform is not None and fine.transform is not None
    relative = ~fine.transform @ coarse.transform
    drift = max(abs(relative.b) * coarse.shape[0], abs(relative.d) * coarse.shape[1])
    if drift > 0.01 or not relative.a or not relative.e:
        return None
    return GridMap(AxisMap(relative.e, relative.f), AxisMap(relative.a, relative.c))


def lattice_place(own: Grid, other: Grid) -> Box | None:
    """Return a grid's box on another, if its pixels are pixels of that one."""
    if own.transform is None or other.transform is None:
        return own.box if (own.shape, own.transform) == (other.shape, other.transform) else None
    if (own.crs and other.crs and not same_crs(own.crs, other.crs)) or not (mapping := map_between(own, other)):
        return None
    place = own.box.moved(round(mapping.rows.offset), round(mapping.cols.offset))
    edges = *mapping.rows.span(0, own.shape[0]), *mapping.cols.span(0, own.shape[1])
    upright = mapping.rows.scale > 0 and mapping.cols.scale > 0
    on_it = np.allclose(edges, (place.top, place.bottom, place.left, place.right), rtol=0, atol=0.02)
    return place if upright and on_it else None
