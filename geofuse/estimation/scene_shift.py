"""The scene-wide part of the MS's shift: that of the ground, and its drift."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from geofuse.estimation.change import changed_ground
from geofuse.estimation.cloud_mask import bright_patches, saturated
from geofuse.estimation.drift import measure_drift
from geofuse.estimation.ground_shift import ground_shift
from geofuse.estimation.optics import Calibration, fit_roughly, nominal_optics
from geofuse.grid import Box, Drift
from geofuse.ops.jit import Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair, area_of

_AS_WELL = 0.75  # of what the bands explain with the bright patches
_BEYOND_CHANCE = 0.6
_WORTH_A_DRIFT = 0.3  # the poorer the fit, the more a drift must add to it
_ENOUGH = 1000  # MS pixels
_LEAST_LEFT = 0.05  # of the samples, once their suspect pixels are out


@dataclass(frozen=True)
class SceneShift:
    rough: Calibration
    drift: Drift | None
    suspect: Sequence[Mask]  # in each sample: clouds and saturation


def measure_scene_shift(samples: Sequence[Pair], area: Box) -> SceneShift:
    """The drift is over ``area``."""
    nominal = nominal_optics(samples)
    if not any(pair.comparable(nominal).any() for pair in samples):
        return SceneShift(fit_roughly(samples, nominal), None, [~pair.usable for pair in samples])
    shift, moving = ground_shift(samples, nominal)
    samples, start = without(samples, moving), nominal_optics(samples, shift)
    samples = without(samples, saturated(samples, start))
    bright, is_cloud = bright_patches(samples, start)
    dull = without(samples, bright, _ENOUGH)
    rough, drift = _measure(dull, area, start)
    if dull is not samples and rough.explained < _AS_WELL:
        # What is bright may be the only ground there is, as a harbour is beside the sea.
        other = _measure(samples, area, start)
        if rough.explained < _AS_WELL * other[0].explained:
            (rough, drift), is_cloud = other, False
    return SceneShift(rough, drift, [~pair.usable for pair in (dull if is_cloud else samples)])


def _measure(samples: Sequence[Pair], area: Box, start: Optics) -> tuple[Calibration, Drift | None]:
    plain = fit_roughly(samples, start)
    rough = _unchanged(samples, start, plain, _BEYOND_CHANCE)
    if not (found := measure_drift(samples, area, replace(start, sigma=rough.joint.sigma))):
        return rough, None
    if found.drift:
        moved = [replace(pair, mapping=found.mapping) for pair in samples]
        drifted, least = fit_roughly(moved, found.optics), 1 + _WORTH_A_DRIFT * (1 - plain.explained) ** 4
        if drifted.explained > least * plain.explained and (fit := _unchanged(moved, found.optics, drifted)).measured:
            return fit, found.drift
    # The cells agree on a shift, so what the rest explains is no chance.
    return _unchanged(samples, found.optics, rough) if rough is plain else rough, None


def _unchanged(samples: Sequence[Pair], start: Optics, fit: Calibration, least: float = 0) -> Calibration:
    """Better a poor fit without the ground that changed. Any two images agree a little on what is then left."""
    if fit.explained < _AS_WELL and (same := without(samples, changed_ground(samples, start))) is not samples:
        again = fit_roughly(same, start)
        return again if again.measured and again.explained > max(fit.explained, least) else fit
    return fit


def without(samples: Sequence[Pair], masks: Sequence[Mask], fewest: int = 0) -> Sequence[Pair]:
    """Mark more pixels as suspect, unless that would leave too few."""
    if not any(mask.any() for mask in masks):
        return samples
    marked = [
        replace(pair, suspect=mask if pair.suspect is None else mask | pair.suspect)
        for pair, mask in zip(samples, masks, strict=True)
    ]
    before, after = (area_of(pair.usable for pair in pairs) for pairs in (samples, marked))
    return marked if after > max(_LEAST_LEFT * before, fewest) else samples
