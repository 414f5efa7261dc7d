"""Windows with their halos, and with nodata filled, as the methods expect them.

Filling goes as far again as the method's halo. The wider read that this takes is made only where the
plain halo meets an invalid pixel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from geofuse.estimation.outliers import without_fill, without_outliers
from geofuse.estimation.realignment import Realigner
from geofuse.estimation.scene import SceneCalibration
from geofuse.grid import YX, Box, Drift, Grid, GridMap, Place
from geofuse.ops.jit import Mask
from geofuse.ops.patch import Pair, Patch, under

# MS pixels. Alignment uncovers a strip along the MS's edges; this much of it takes the nearest colour.
_MAX_EXTRAPOLATION = 4
_SAMPLE_MARGIN = 4  # MS pixels of pan around a sample, for the blur and a small shift


class Readable(Protocol):
    @property
    def grid(self) -> Grid: ...

    def read(self, box: Box) -> Patch: ...


def read_filled(source: Readable, box: Box, halo: int) -> Patch:
    """Return ``box`` with a halo of at least ``halo``, as far as the grid goes."""
    patch = source.read(box.padded(halo))
    if patch.valid is None:
        return patch
    if patch.valid.any():
        patch = source.read(box.padded(2 * halo))
    patch.fill(halo)
    return patch.crop(box.padded(halo) & patch.box)


@dataclass(frozen=True)
class Alignment:
    """Where the MS was found to lie."""

    mapping: GridMap  # with the measured drift
    shifts: Sequence[YX]  # of each band
    footprint: GridMap  # of the MS's valid area, which moves only as far as extrapolation cannot make up
    gap: float  # the furthest that a band lies from that footprint, in pan pixels
    band_steps: Sequence[Place] = ()  # whole MS pixels by which each band is moved first
    realigner: Realigner | None = None  # undoes what is left, place by place

    @classmethod
    def of(cls, nominal: GridMap, found: SceneCalibration) -> "Alignment":
        drift, shift, band_shifts = found.drift, found.optics.joint.shift, [band.shift for band in found.optics.bands]
        allowed = _MAX_EXTRAPOLATION * np.array(nominal.ratio)[:, None, None]
        field = np.array(shift)[:, None, None] + (drift.nodes if drift else 0)
        made_up = field.clip(-allowed, allowed)
        if not (followed := field - made_up).any():
            footprint = nominal
        elif drift:
            footprint = nominal.drifted(Drift(drift.box, followed))
        else:
            footprint = nominal.shifted((followed.item(0), followed.item(1)))
        gap = np.abs(np.subtract(band_shifts, shift)[..., None, None] + made_up).max()
        mapping = nominal.drifted(drift) if drift else nominal
        return cls(mapping, band_shifts, footprint, float(gap), found.band_steps, found.realigner)


@dataclass(frozen=True)
class PairReader:
    pan: Readable
    ms: Readable
    mapping: GridMap

    def valid_share(self, window: Box) -> float:
        """Return how much of a box on the MS grid is valid in both images."""
        ms = self.ms.read(window)
        if not ms.complete.any():
            return 0.0
        pan = self.pan.read(self.mapping.touching(window))
        if ms.valid is None and pan.valid is None:
            return 1.0
        return float((pan.complete & under(ms.complete, ms.box, self.mapping, pan.box)).mean())

    def window(self, box: Box) -> tuple[Patch, Patch]:
        """Return the pan under and around a box of the MS, and that box."""
        return self.pan.read(self.mapping.touching(box.padded(_SAMPLE_MARGIN))), self.ms.read(box)

    def samples(self, windows: Sequence[tuple[Patch, Patch]]) -> list[Pair]:
        """Return the windows with their wild pixels left out, and their nodata filled."""
        pans, bands = (without_outliers(without_fill(own)) for own in zip(*windows, strict=True))
        halos = self._pan_pixels(2 * _SAMPLE_MARGIN), 4 * _SAMPLE_MARGIN
        return [self._filled(pan, ms, *halos) for pan, ms in zip(pans, bands, strict=True)]

    def tile(self, tile: Box, alignment: Alignment, ms_halo: int, pan_halo: int) -> tuple[Pair | None, Mask | None]:
        """Return what a method needs for a tile of the pan grid, and where its result is valid.

        The mask is None if all is valid, and the pair is None if nothing is.
        """
        footprint, bands = alignment.footprint, [alignment.mapping.shifted(shift) for shift in set(alignment.shifts)]
        ms_box = reduce(Box.__or__, (mapping.behind(tile) for mapping in (footprint, *bands)))
        if not (ms_box & self.ms.grid.box).size:
            return None, np.zeros(tile.shape, bool)
        gap = math.ceil(alignment.gap)
        ms_fill, pan_fill = ms_halo + math.ceil(gap / min(self.mapping.ratio)), pan_halo and pan_halo + gap
        if drift := alignment.mapping.drift:  # it shears the halo too
            pan_fill += math.ceil(2 * max(drift.shear) * pan_fill)

        pan, ms, around = self._read(tile.padded(pan_fill), ms_box.padded(ms_halo), alignment)
        valid = None
        if ms.valid is not None or footprint.behind(tile) not in ms.box:
            valid = under(ms.complete, ms.box, footprint, tile)
        if pan.valid is not None:
            core = pan.valid[0][tile.slices_in(pan.box)]
            valid = core if valid is None else valid & core
        if valid is not None and not valid.any():
            return None, valid

        if ms.valid is not None or pan.valid is not None:
            pan_box = tile.padded(2 * pan_fill + self._pan_pixels(ms_fill)) if pan_halo else pan.box
            pan, ms, around = self._read(pan_box, ms_box.padded(ms_halo + ms_fill), alignment)
        if alignment.realigner:
            ms = alignment.realigner.apply(around, ms.box).ms
        return replace(self._filled(pan, ms, pan_fill, ms_fill), mapping=alignment.mapping), valid

    def local_shifts(self, box: Box, alignment: Alignment) -> Patch:
        """Return what the realigner undoes in and around a box of the MS: rows and columns of its native pixels."""
        assert alignment.realigner
        _, ms, around = self._read(alignment.mapping.touching(box), box, alignment)
        found = alignment.realigner.apply(around, ms.box)
        return Patch(found.held, found.shifts)

    def _read(self, pan_box: Box, ms_box: Box, alignment: Alignment) -> tuple[Patch, Patch, Pair]:
        """Return those boxes, as far as the grids go, and the pair around them that measures their local shifts."""
        pan_box, ms_box = pan_box & self.pan.grid.box, ms_box & self.ms.grid.box
        wide = alignment.realigner.needs(ms_box, alignment.mapping) if alignment.realigner else (pan_box, ms_box)
        steps = int(np.abs(alignment.band_steps).max(initial=0))
        pan, ms = self.pan.read(pan_box | wide[0]), self.ms.read(wide[1].padded(2 * steps))
        ms = ms.with_shared_validity().with_bands_moved(alignment.band_steps)
        return pan.crop(pan_box), ms.crop(ms_box), Pair(pan, ms, alignment.mapping)

    def _filled(self, pan: Patch, ms: Patch, pan_halo: int, ms_halo: int) -> Pair:
        pan, ms = pan.with_shared_validity(), ms.with_shared_validity()
        pan.fill(pan_halo)
        ms.fill(ms_halo)
        return Pair(pan, ms, self.mapping)

    def _pan_pixels(self, ms_pixels: int) -> int:
        return math.ceil(ms_pixels * max(self.mapping.ratio))
