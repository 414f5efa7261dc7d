"""The whole calibration of a pair: its shift, the drift of that shift, and the blur."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofuse.calibration.drift import Found, measure_drift
from geofuse.calibration.glare import cloudy, saturated
from geofuse.calibration.matching import match_cells, whole_pixel_shift
from geofuse.calibration.optics import Calibration, fit_roughly, nominal_optics, refine
from geofuse.grid import Box, Drift
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair

_LOUD = 2  # times the ground's typical power of detail
_LEAST_LEFT = 0.1  # of the samples, once their suspect pixels are out


def calibrate_scene(
    samples: Sequence[Pair], area: Box, align: bool
) -> tuple[Sequence[Pair], Drift | None, Calibration]:
    """Return the samples under the drift and with their clouds marked, the drift over ``area``, and the optics."""
    start = nominal_optics(samples)
    if not any(pair.comparable(start).any() for pair in samples):
        return samples, None, fit_roughly(samples, align, start)
    clear = _without(samples, cloudy(samples, start)) if align else samples
    # What is bright may be the only ground there is, as an island is.
    for attempt in (samples,) if clear is samples else (clear, samples):
        if align:
            start = nominal_optics(samples, whole_pixel_shift(attempt, nominal_optics(samples)))
        rough = fit_roughly(attempt, align, start)
        if align and (found := measure_drift(attempt, area, replace(start, sigma=rough.joint.sigma))):
            moved: Sequence[Pair] = [replace(pair, mapping=found.mapping) for pair in samples]
            moved = _without(moved, _disagreeing(moved, found, [pair.suspect for pair in attempt]))
            if (calibration := _finish(moved, align, found.optics))[1].measured:
                return calibration[0], found.drift, calibration[1]
    samples, optics = _finish(samples, align, rough.joint if rough.measured else start)
    return samples, None, optics


def _finish(samples: Sequence[Pair], align: bool, start: Optics) -> tuple[Sequence[Pair], Calibration]:
    samples = _without(samples, saturated(samples, start))
    return samples, refine(samples, fit_roughly(samples, align, start))


def _disagreeing(samples: Sequence[Pair], found: Found, clouds: Sequence[Mask | None]) -> list[Mask]:
    """Return what does not follow the drift, and has contrast enough to sway a fit. Calm water has not."""
    masks = [np.zeros(pair.ms.box.shape, bool) for pair in samples]
    loud = _LOUD * np.median([match.contrast for match in found.trusted], axis=0)
    for match in found.rejected:
        masks[match.sample][match.index] |= any(match.contrast > loud)
    if all(cloud is None for cloud in clouds):
        return masks
    # A bright patch that lies where it should, with all its neighbours, is ground or as good as ground.
    astray = [np.zeros_like(mask) for mask in masks]
    for match in match_cells(samples, found.optics, found.cells):
        astray[match.sample][match.index] |= not match.in_place(found.cells.pixel(found.mapping))
    return [
        mask if cloud is None else mask | (cloud & dilate(cloud & moved, round(found.cells.side)))
        for mask, cloud, moved in zip(masks, clouds, astray, strict=True)
    ]


def _without(samples: Sequence[Pair], masks: Sequence[Mask]) -> Sequence[Pair]:
    """Mark more pixels as suspect, unless that would leave too few."""
    if not any(mask.any() for mask in masks):
        return samples
    marked = [
        replace(pair, suspect=mask if pair.suspect is None else mask | pair.suspect)
        for pair, mask in zip(samples, masks, strict=True)
    ]
    before, after = (sum(pair.usable.sum() for pair in pairs) for pairs in (samples, marked))
    return marked if after > _LEAST_LEFT * before else samples
