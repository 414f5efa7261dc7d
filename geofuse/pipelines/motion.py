"""Where one image lies on another: by their georeferencing, then by what they show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from threading import Lock
from typing import Any

import numpy as np
import scipy  # loads a submodule on first use, so a refusal does not wait for it

from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError, Warn
from geofuse.estimation.flow import CELL, Smoother, measure_field
from geofuse.estimation.motion import SURE, Fit, measure_motion, middle_of
from geofuse.estimation.outliers import without_outliers
from geofuse.grid import YX, Box, Coordinates, Grid
from geofuse.io.sources.georeference import Points, bounding_box, georeference, lattice
from geofuse.io.sources.overlap import Relation, no_overlap
from geofuse.io.sources.reduced import Scaling, reduced
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import BandMean
from geofuse.io.sources.warped import NODE_SPACING, Warped
from geofuse.methods.method import Method
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch

DOUBTFUL = 0.1  # a confidence
_WINDOW_SIDE = 128
_BLOCK, _BLOCK_HALO = 512, 48  # pixels; a field is measured block by block
_KEPT_BLOCKS = 64
_INVERSE_ROUNDS = 4
COARSER = 3
_MOST_GAP = 10  # between two footprints that are searched, in sides of the larger


class Field:
    """A shift at each place. Blocks belong to the scene's grid, so every tile gets the same values."""

    def __init__(
        self, fixed: Source, moving: Source, smoother: Smoother, unit: float, sign: int, step: int = 1
    ) -> None:
        """The sources' pixels measure ``step`` of the reference's."""
        self._arguments, self._step = (fixed, moving, smoother, unit, sign), step
        self._blocks: dict[tuple[int, int], Doubles] = {}
        self._lock = Lock()
        self._cells = Box(0, 0, *(max(-(-size // CELL), 2) for size in fixed.grid.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return Field, (*self._arguments, self._step)

    def at(self, rows: Coordinates, cols: Coordinates) -> Coordinates:
        """Return the shift in rows and columns; it is level beyond the scene."""
        places = np.nan_to_num(np.array([rows, cols]) / (CELL * self._step) - 0.5)
        places = places.clip(0, np.subtract(self._cells.shape, 1)[:, None])
        (top, left), (bottom, right) = places.min(axis=1).astype(int), places.max(axis=1).astype(int) + 2
        held, side = Box(top, left, bottom, right) & self._cells, _BLOCK // CELL
        nodes = np.empty((2, *held.shape))
        for row, col in product(
            range(top // side * side, held.bottom, side), range(left // side * side, held.right, side)
        ):
            block = Box(row, col, row + side, col + side) & self._cells
            nodes[(..., *(block & held).slices_in(held))] = self._block(block)[(..., *(block & held).slices_in(block))]
        places -= [[top], [left]]
        return self._step * np.array(
            [scipy.ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in nodes]
        )

    def _block(self, cells: Box) -> Doubles:
        key = cells.top, cells.left
        if (block := self._blocks.get(key)) is None:
            fixed, moving, *settings = self._arguments
            held = cells.padded(_BLOCK_HALO // CELL) & self._cells
            box = Box(CELL * held.top, CELL * held.left, CELL * held.bottom, CELL * held.right)
            patches = read_all(fixed, box), read_all(moving, box)
            patches[1].fill(_BLOCK_HALO)
            block = measure_field(*patches, *settings)[(..., *cells.slices_in(held))].copy()  # type: ignore[arg-type]
        with self._lock:
            self._blocks.pop(key, None)
            self._blocks[key] = block
            if len(self._blocks) > _KEPT_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
        return block


@dataclass(frozen=True, eq=False)
class Motion:
    """The mapping from the reference's coordinates to the moving image's: a field, a matrix, then georeferencing."""

    grid: Grid  # the reference's
    relation: Relation | None
    footprint: Box  # the moving image on that grid or beyond it, by georeferencing alone
    overlap: Box  # the part of that grid to measure on
    fit: Fit
    field: Field | None = None

    @classmethod
    def nominal(
        cls,
        reference: Source,
        moving: Source,
        most_ratio: float,
        warn: Warn,
        area: Box | None = None,
        apart: bool = False,
    ) -> "Motion":
        """With ``apart``, the footprints need only lie near each other."""
        relation = Relation.between(moving, reference)
        if relation is None and (georeference(reference) or georeference(moving)):
            warn(
                f"{moving.name}: cannot be placed on {reference.name} by georeferencing, "
                "so their pixels are taken to be of one size."
            )
        area = area or reference.grid.box
        if apart and relation and not relation.shared and relation.footprint.size:
            (top, left), (down, across) = (np.array(middle_of(box))[:, None] for box in (area, moving.grid.box))
            relation = relation.levelled((top, left), (down, across)) or relation
        footprint = relation.footprint if relation else moving.grid.box
        overlap = area & ((relation.shared or Box(0, 0, 0, 0)) if relation else area)
        gap = _MOST_GAP * max(*area.shape, *footprint.shape)
        if not (overlap.size or (apart and (footprint & area.padded(gap)).size)):
            raise no_overlap(moving, reference)
        motion = cls(reference.grid, relation, footprint, overlap, Fit(np.eye(3)))
        if (ratio := max(*motion.ratio, *np.divide(1, motion.ratio))) > most_ratio * 1.001:
            raise InputError(
                f"{moving.name}: its pixels and those of {reference.name} differ {ratio:.3g} times in size; "
                f"the limit is {most_ratio:g}. Check the georeferencing, or reduce the finer one."
            )
        return motion

    @property
    def ratio(self) -> YX:
        """The moving image's pixel size over the reference's."""
        return self.relation.ratio if self.relation else (1.0, 1.0)

    @property
    def unit(self) -> float:
        return max(*self.ratio, 1)

    @property
    def spacing(self) -> int:
        """Between the nodes at which the mapping is worked out."""
        return CELL if self.field else NODE_SPACING

    def locate(self, rows: Coordinates, cols: Coordinates) -> Points:
        rows, cols = self._moved(rows, cols)
        return self.relation.locate(rows, cols) if self.relation else (rows, cols)

    def place(self, rows: Coordinates, cols: Coordinates) -> Points:
        """The inverse of ``locate``."""
        nominal = self.relation.to_fine(rows, cols) if self.relation else (rows, cols)
        target = found = applied(np.linalg.inv(self.fit.matrix), *nominal)
        for _ in range(_INVERSE_ROUNDS if self.field else 0):
            assert self.field
            found = target - self.field.at(*found)
        return found[0], found[1]

    def aligned(self, moving: Source) -> Warped:
        """Return the moving image on the reference's grid."""
        moving, step = reduced(moving, (1 / self.ratio[0], 1 / self.ratio[1]))
        return Warped(moving, self.grid, Scaling(self, 1, step), spacing=self.spacing)

    def covered(self, matrix: Doubles) -> Box:
        """Return the box that the moving image spans under a global motion, on the reference's grid or beyond it."""
        return bounding_box(*applied(np.linalg.inv(matrix), *lattice(self.footprint)))

    def measured(self, reference: Source, moving: Source, model: Method, settings: Mapping[str, Any]) -> "Motion":
        if model.name == "none":
            return self
        fixed, bright = BandMean(reference), BandMean(moving)

        def look(matrix: Doubles, box: Box) -> Patch:
            return read_all(replace(self, fit=Fit(matrix)).aligned(bright), box)

        windows = without_outliers([fixed.read(box) for box in self.windows(reference)])
        fit = measure_motion(windows, look, "auto" if model.function else model.name, self.unit)
        if model.function and fit.confidence < SURE:  # a deformation blurs the match of fine detail, not of coarse
            fit = max(fit, measure_motion(windows, look, "auto", COARSER * self.unit), key=lambda one: one.confidence)
        moved = replace(self, fit=fit)
        if not model.function:
            return moved
        return replace(moved, field=Field(fixed, moved.aligned(bright), model.fit(None, settings), self.unit, fit.sign))

    def windows(self, reference: Source) -> list[Box]:
        if not (windows := sample_windows(self.overlap, window_side(self.unit), reference.valid_share)):
            raise InputError(f"{reference.name}: has no valid pixel to match. Check its nodata value and its mask.")
        return windows

    def described(self, windows: Sequence[Box] = ()) -> dict[str, Any]:
        """Return what takes the moving image to its place. A field's range is taken over ``windows``."""
        middle = np.array(middle_of(self.overlap))
        (a, b, _), (c, d, _), _ = back = np.linalg.inv(self.fit.matrix)
        described = {
            "shift": [round(float(by), 4) + 0.0 for by in middle - applied(self.fit.matrix, *middle[:, None])[:, 0]],
            "rotation": round(math.degrees(math.atan2(c - b, a + d)), 4) + 0.0,
            "matrix": (back[:2].round(8) + 0.0).tolist(),
            "confidence": round(self.fit.confidence, 3),
        }
        if self.field and windows:
            lattices = (np.mgrid[box.top : box.bottom : CELL, box.left : box.right : CELL] for box in windows)
            lengths = np.concatenate([np.hypot(*self.field.at(*at.reshape(2, -1) + CELL / 2)) for at in lattices])
            described["local"] = {"mean": round(float(lengths.mean()), 3), "most": round(float(lengths.max()), 3)}
        return described

    def _moved(self, rows: Coordinates, cols: Coordinates) -> Coordinates:
        down, across = self.field.at(rows, cols) if self.field else (0, 0)
        return applied(self.fit.matrix, rows + down, cols + across)


def window_side(unit: float) -> int:
    return round(_WINDOW_SIDE * min(math.sqrt(unit), 2))


def read_all(source: Source, box: Box) -> Patch:
    """Read a box that may overhang the grid. A warped source knows what lies there; for others it is invalid."""
    pixels = np.zeros((source.count, *box.shape), np.float32)
    if isinstance(source, Warped):
        return Patch(box, pixels, source.read_into(box, pixels))
    part, valid = source.read(box), np.zeros(pixels.shape, bool)
    index = (..., *part.box.slices_in(box))
    pixels[index], valid[index] = part.pixels, part.band_validity
    return Patch(box, pixels, valid)


def applied(matrix: Coordinates, rows: Coordinates, cols: Coordinates) -> Coordinates:
    return np.array([weights[0] * rows + weights[1] * cols + weights[2] for weights in matrix[:2]])
