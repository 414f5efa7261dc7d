"""Scores over an area, gathered tile by tile: what ``assess`` and ``compare`` share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.engine.reading import Readable, read_filled
from geofuse.estimation.cloud_mask import full_scale
from geofuse.grid import Box, Grid
from geofuse.methods.pansharpen.protocol import PairSurvey
from geofuse.ops.patch import Patch
from geofuse.pipelines.fusion import Surveyed
from geofuse.quality import checks, no_reference
from geofuse.quality.no_reference import Distortions
from geofuse.quality.reference import HALO, Fidelity

SCORE_DIGITS = 10  # no more, so that none depends on the order of the sums
_MOST_REFLECTANCE = 2.0  # but for glints and clouds


@dataclass(frozen=True)
class Placed:
    """An image that lies at ``place`` on another grid, read only within ``area`` of that grid."""

    image: Readable
    place: Box
    area: Box

    @property
    def grid(self) -> Grid:
        return Grid((self.area.bottom, self.area.right))

    def read(self, box: Box) -> Patch:
        return self.by_band(box).with_shared_validity()

    def by_band(self, box: Box) -> Patch:
        """As ``read``, but each band keeps its own validity."""
        box &= self.area
        patch = self.image.read(box.moved(-self.place.top, -self.place.left))
        return Patch(box, patch.pixels, patch.valid)


def fidelity(image: Placed, reference: Readable, peak: float, tile: Box, in_counts: bool = False) -> Fidelity:
    """With ``in_counts``, Q2n is taken of whole numbers, as in the toolbox."""
    result = image.read(tile.padded(HALO))
    return Fidelity.of(result, reference.read(result.box), tile, image.area, peak, in_counts)


def distortions(image: Placed, surveyed: Surveyed, tile: Box) -> Distortions | None:
    """Return None where the pan and the MS have no valid pixel."""
    survey, baseline = surveyed.survey, surveyed.baseline
    held = no_reference.frame(tile, image.area, checks.halo(baseline.ratio))
    pair, valid = surveyed.read_pair(held)
    if pair is None:
        return None
    fused = read_filled(image, held, _blur_halo(survey))
    native = survey.bins.apply(pair), survey.native.calibration
    found = Distortions.of(
        fused, pair, valid, survey.calibration, native, surveyed.pan_unit, baseline, tile, image.area
    )
    if fused.valid is None:
        return found
    bands = image.by_band(tile).band_validity
    holes = bands.any(axis=0) & ~bands.all(axis=0) & (valid is None or valid[tile.slices_in(held)])
    return replace(found, faults=found.faults.with_holes(int(holes.sum())))


def image_halo(survey: PairSurvey) -> int:
    """Return how far around a crop the scores and the checks read a fused image."""
    ratio = math.sqrt(math.prod((*survey.samples[0].mapping.ratio, *survey.bins.size)))
    return max(_blur_halo(survey), checks.halo(ratio))


def _blur_halo(survey: PairSurvey) -> int:
    return max(no_reference.image_halo(one.calibration) for one in (survey, survey.native))


def peak_of(samples: Sequence[Patch]) -> float:
    """Return the greatest DN of as many bits as the values need, or 1 for reflectance."""
    values = np.concatenate([patch.pixels[patch.band_validity] for patch in samples])
    top = float(np.abs(values).max(initial=0))
    if (values != np.rint(values)).any() and np.percentile(np.abs(values), 90) <= _MOST_REFLECTANCE:
        return 1.0
    return full_scale(math.ceil(top))
