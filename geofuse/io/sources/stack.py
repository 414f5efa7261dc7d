"""The bands of several sources, on one grid."""

from collections.abc import Sequence

import numpy as np

from geofuse import limits
from geofuse.errors import InputError, Warn
from geofuse.grid import AxisMap, Box, GridMap, lattice_place
from geofuse.io.metadata import Metadata
from geofuse.io.sources.collar import Collar, NearCollar, find_collar
from geofuse.io.sources.overlap import Relation
from geofuse.io.sources.source import Source
from geofuse.io.sources.warped import Warped
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Mask

_SAME_SIZE = 0.98


class Stack(Source):
    """It covers what its members share. Those off the finest one's lattice are resampled onto it."""

    def __init__(self, members: Sequence[Source], warn: Warn) -> None:
        self.name = members[0].name
        self.dtype = np.result_type(*(member.dtype for member in members)).name
        if (count := sum(member.count for member in members)) > limits.MAX_BANDS:
            raise InputError(f"{self.name}: one of {count} bands; the limit is {limits.MAX_BANDS}. Give fewer.")
        finest = _finest(members)
        placed = [_placed(member, finest, warn) for member in members]
        shared = finest.grid.box
        for member, place in placed:
            shared &= place
            if not shared.size:
                raise InputError(f"{member.name}: does not overlap the other bands. Give bands of one scene.")
        self.members = [member for member, _ in placed]
        self.grid = finest.grid.crop(shared)
        self.metadata = Metadata.stack([m.metadata for m in members]).placed_as(finest.metadata.cropped(shared))
        self._origins = [(shared.top - place.top, shared.left - place.left) for _, place in placed]
        self._collar: Collar | NearCollar | None = None
        self._was_searched = False
        self._unmarked = np.flatnonzero([not m.marks_invalid for m in self.members for _ in range(m.count)])

    def read_into(self, box: Box, out: Image) -> Mask | None:
        valid = self._read_members(box, out)
        if not self._collar or not (filled := out[self._unmarked] == self._collar.value).any():
            return valid
        # Unlike a zero, another value of fill is never ground.
        if (footprint := ~filled if self._collar.value else self._collar.footprint(box)) is not None:
            valid = np.ones(out.shape, bool) if valid is None else valid
            valid[self._unmarked] &= footprint
        return valid

    def _read_members(self, box: Box, out: Image) -> Mask | None:
        valid, start = None, 0
        for member, origin in zip(self.members, self._origins, strict=True):
            bands = slice(start, start := start + member.count)
            if (mask := member.read_into(box.moved(*origin), out[bands])) is not None:
                valid = np.ones(out.shape, bool) if valid is None else valid
                valid[bands] &= mask
        return valid

    def _read_unmarked(self, box: Box) -> Image:
        self._read_members(box, pixels := scratch.empty((self.count, *box.shape)))
        return pixels[self._unmarked]

    def find_collar(self) -> bool:
        in_members = super().find_collar()
        if (count := len(self._unmarked)) and not self._was_searched:
            self._collar = find_collar(self._read_unmarked, count, self.grid.shape, self.is_slow_to_scan)
            self._was_searched = True
        return in_members or self._collar is not None

    @property
    def fill_value(self) -> float | None:
        declared = super().fill_value
        return self._collar.value if declared is None and self._collar else declared

    @property
    def may_be_invalid(self) -> bool:
        return self._collar is not None or super().may_be_invalid


def _finest(members: Sequence[Source]) -> Source:
    finest = members[0]
    for member in members[1:]:
        if not lattice_place(member.grid, finest.grid) and max(_relation(member, finest).ratio) < _SAME_SIZE:
            finest = member
    return finest


def _placed(member: Source, finest: Source, warn: Warn) -> tuple[Source, Box]:
    if place := lattice_place(member.grid, finest.grid):
        return member, place
    relation = _relation(member, finest)
    warn(f"{member.name}: is not on the pixel grid of {finest.name}, and is resampled onto it.")
    box = relation.overlap
    to_finest = GridMap(AxisMap(1, box.top), AxisMap(1, box.left))
    return Warped(Stack([member], warn), finest.grid.crop(box), relation, to_finest), box


def _relation(member: Source, finest: Source) -> Relation:
    if (relation := Relation.between(member, finest)) is None:
        raise InputError(
            f"{member.name}: is not on the same pixel grid as {finest.name}, and they are not both georeferenced. "
            "Give the pan first, then bands of one size."
        )
    return relation
