"""The whole calibration of a pair: the scene's shift, each band's, the local shifts, and last the blur.

Misalignment passes for blur, so all of it is measured and undone in the samples, whatever the run is to undo.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from geofuse.estimation.band_offsets import measure_offsets, without_offsets
from geofuse.estimation.change import changed_ground
from geofuse.estimation.optics import Calibration, fit_roughly, refine
from geofuse.estimation.realignment import Realigner
from geofuse.estimation.scene_shift import measure_scene_shift, without
from geofuse.estimation.upsampling import interpolated_bins, repeated_bins
from geofuse.grid import YX, Box, Drift, Place
from geofuse.ops.binning import Bins
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.patch import Pair, pool

Align = Literal["auto", "global", "none"]

# Lengths are in native MS pixels.
_ASTRAY = 0.3  # a local shift that sways a fit, unless it is undone
_FAR = 1.5  # and one that may even then, since it is mostly a cloud's
_ROUNDS = 3
_SETTLED = 0.04  # a change of the blur, as a share of it


@dataclass(frozen=True)
class SceneCalibration:
    samples: Sequence[Pair]  # as a method will see the scene, with what must not sway it marked as suspect
    optics: Calibration
    bins: Bins
    binned: Calibration  # the optics on those blocks
    drift: Drift | None = None
    band_steps: Sequence[Place] = ()  # the whole pixels by which each band is moved, before its optics apply
    realigner: Realigner | None = None
    local_shift: YX = (0.0, 0.0)  # in the samples, in pan pixels: its root mean square, and its greatest


@dataclass(frozen=True)
class _Local:
    stepped: Sequence[Pair]
    realigned: Sequence[Pair]
    optics: Calibration
    band_steps: Sequence[Place]
    realigner: Realigner
    shifts: Sequence[Image]


def calibrate_scene(samples: Sequence[Pair], area: Box, align: Align) -> SceneCalibration:
    found, local = measure_scene(samples, area)
    if local is None:
        return found
    optics, bins = found.optics, found.bins
    if align == "auto":
        sizes = (np.hypot(*(shifts.T * bins.mapping(samples[0].mapping).ratio).T) for shifts in local.shifts)
        pooled = pool(sizes, (bins.apply(pair).ms.complete for pair in found.samples))
        size = float(np.sqrt(np.mean(pooled**2))), float(pooled.max())
        return replace(found, samples=local.realigned, realigner=local.realigner, local_shift=size)

    shown = local.stepped if align == "global" else samples
    shown = [replace(pair, suspect=own.suspect) for pair, own in zip(shown, local.realigned, strict=True)]
    shown = _without(shown, [np.hypot(*shifts) > _ASTRAY for shifts in local.shifts], bins)
    if align == "global":
        return replace(found, samples=shown)
    return SceneCalibration(shown, optics.without_shift(), bins, found.binned.without_shift())


def measure_scene(samples: Sequence[Pair], area: Box) -> tuple[SceneCalibration, _Local | None]:
    """Return what holds for the whole scene, and the local shifts unless the pair shares too little detail."""
    bins, nominal = repeated_bins(samples), samples[0].mapping
    found = measure_scene_shift(list(map(bins.apply, samples)), area)
    rough, drift = found.rough, found.drift
    mapping = nominal.drifted(drift) if drift else nominal
    placed = _without([replace(pair, mapping=mapping) for pair in samples], found.suspect, bins)
    if not rough.measured:
        return SceneCalibration(placed, rough, bins, rough), None
    local = _measure_locally(placed, rough, bins)
    optics = local.optics
    blocks = interpolated_bins(placed, optics.joint) if bins == Bins() else bins
    if blocks != bins and (rough := fit_roughly(list(map(blocks.apply, placed)), optics.joint)).measured:
        bins, local = blocks, _measure_locally(placed, rough, blocks)
        optics = replace(optics, bands=tuple(replace(band, sigma=optics.joint.sigma) for band in local.optics.bands))
    return SceneCalibration(placed, optics, bins, local.optics, drift, local.band_steps), local


def _measure_locally(samples: Sequence[Pair], rough: Calibration, bins: Bins) -> _Local:
    """Undo the bands' offsets and the local shifts, and fit the optics of the native pixels to what then agrees."""
    joint, offsets = measure_offsets(list(map(bins.apply, samples)), rough.joint)
    steps = [(dy, dx) for dy, dx in (np.rint(offsets) * bins.size).astype(int).tolist()]
    stepped = [replace(pair, ms=pair.ms.with_bands_moved(steps)) for pair in samples]
    rough, native, parts = replace(rough, joint=joint), list(map(bins.apply, stepped)), offsets - np.rint(offsets)
    if offsets.any():
        rough = _refitted(native, rough, parts)
    for _ in range(_ROUNDS):
        realigner, before = Realigner.fit(native, rough.joint, parts, bins), rough.joint.sigma
        found = [realigner.apply(pair, pair.ms.box) for pair in stepped]
        realigned: Sequence[Pair] = [replace(pair, ms=one.ms) for pair, one in zip(stepped, found, strict=True)]
        changed = changed_ground([without_offsets(bins.apply(pair), parts) for pair in realigned], rough.joint)
        realigned = _without(realigned, changed, bins)
        realigned = _without(realigned, [dilate(np.hypot(*one.shifts) > _FAR, 2) for one in found], bins)
        native = list(map(bins.apply, realigned))
        if any(image.any() for image in (*changed, *(one.shifts for one in found))):
            rough = _refitted(native, rough, parts)
        if np.allclose(rough.joint.sigma, before, rtol=_SETTLED, atol=0):
            break
    optics = refine(native, rough, parts)
    realigner = Realigner.fit(native, optics.joint, parts, bins)
    return _Local(stepped, realigned, optics, steps, realigner, [one.shifts for one in found])


def _refitted(samples: Sequence[Pair], rough: Calibration, offsets: Doubles) -> Calibration:
    again = fit_roughly(samples, rough.joint, offsets)
    return replace(again, explained=max(again.explained, rough.explained)) if again.measured else rough


def _without(samples: Sequence[Pair], masks: Sequence[Mask], bins: Bins) -> Sequence[Pair]:
    """The masks are of native pixels."""
    return without(samples, [bins.repeat(mask, pair.ms.box) for mask, pair in zip(masks, samples, strict=True)])
