"""The frames of a super-resolution: opened, masked, and placed on the first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofuse.errors import InputError, Warn
from geofuse.grid import Box, Coordinates, located
from geofuse.io.sources.georeference import bounding_box
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Masked, Reordered
from geofuse.methods.method import Method
from geofuse.ops.jit import Image
from geofuse.ops.patch import Patch
from geofuse.pipelines.motion import Motion, read_all

_MOST_RATIO = 4  # between two frames' pixel sizes


@dataclass(frozen=True, eq=False)
class Frame:
    source: Source
    motion: Motion
    gains: Image  # of each band, with two more axes
    offsets: Image
    veiled: bool = False  # the first frame, if others are clearly more alike than it is to them

    @classmethod
    def placed(cls, first: Source, source: Source, warn: Warn) -> "Frame":
        """By its georeferencing alone."""
        source = _with_bands_of(first, source)
        ones = np.ones((source.count, 1, 1), np.float32)
        return cls(source, Motion.nominal(first, source, _MOST_RATIO, warn), ones, 0 * ones)

    def measured(self, reference: Source, model: Method, settings: Mapping[str, Any]) -> "Frame":
        """Align it to another frame, which ``reference`` shows on the first one's grid."""
        return replace(self, motion=self.motion.measured(reference, self.source, model, settings))

    @property
    def confidence(self) -> float:
        return self.motion.fit.confidence

    @property
    def density(self) -> float:
        """Its pixels for each of the first frame's."""
        return 1 / math.prod(self.motion.ratio)

    def aligned(self, box: Box) -> Patch:
        """Return it over a box of the first frame's grid, which may overhang that."""
        return self._matched(read_all(self.motion.aligned(self.source), box))

    def under(self, box: Box) -> tuple[Patch, Coordinates] | None:
        """Return its own pixels around a box of the first frame's grid, and their rows and columns on that grid."""
        rows, cols = np.meshgrid(np.linspace(box.top, box.bottom, 17), np.linspace(box.left, box.right, 17))
        own = bounding_box(*self.motion.locate(rows.ravel(), cols.ravel())).padded(1) & self.source.grid.box
        if not own.size:
            return None
        return self._matched(self.source.read(own)), located(self.motion.place, own, self.motion.spacing)

    @property
    def described(self) -> dict[str, Any]:
        return {**self.motion.described(), "gain": self.gains.ravel().tolist(), "offset": self.offsets.ravel().tolist()}

    def _matched(self, patch: Patch) -> Patch:
        return replace(patch, pixels=np.where(patch.band_validity, patch.pixels, 0) * self.gains + self.offsets)


def masked(source: Source, mask: Source) -> Source:
    if mask.grid.shape != source.grid.shape:
        sizes = ["{1} x {0}".format(*one.grid.shape) for one in (mask, source)]
        raise InputError(
            f"{mask.name}: is {sizes[0]} pixels, but its frame {source.name} is {sizes[1]}. "
            "Give the masks in the order of the frames, each on its frame's grid."
        )
    return Masked(source, mask)


def _with_bands_of(first: Source, source: Source) -> Source:
    """Where both name their bands, the names decide the order."""
    wanted, own = ([(band.name or "").lower() for band in one.metadata.bands] for one in (first, source))
    if wanted != own and all(wanted) and len(set(wanted)) == len(wanted) and _holds_once(own, wanted):
        return Reordered(source, [own.index(name) for name in wanted])
    if source.count != first.count:
        raise InputError(
            f"{source.name}: has {source.count} bands, but {first.name} has {first.count}. "
            "Give frames with the same bands, or choose some with `bands`."
        )
    return source


def _holds_once(names: Sequence[str], wanted: Sequence[str]) -> bool:
    return all(names.count(name) == 1 for name in wanted)
