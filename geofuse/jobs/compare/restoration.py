"""Trying restoration methods where the truth is known: windows of an image are blurred, given noise, and restored.

The blur, the noise and the restraint are those that ``restore`` would take for the same image and options. An image
whose blur was measured is no sharp truth, and restoring it would be too easy, so it is first made coarser.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from geofuse.errors import InputError
from geofuse.grid import Box
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Reordered
from geofuse.jobs.compare.windows import around_middle
from geofuse.methods.inverse.protocol import BandSurvey
from geofuse.methods.method import Method
from geofuse.methods.restore.restraint import restrained
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.patch import Patch, pool
from geofuse.pipelines.band_survey import amplitude, band_samples, sample_patches, survey_band
from geofuse.pipelines.deblur import RestoredSource
from geofuse.pipelines.scoring import peak_of
from geofuse.quality.reference import Fidelity
from geofuse.sensors.catalogue import Sensor

_DECIBELS = 40  # the most that the blurred image's variance lies over the added noise's, unless the noise is given
_WINDOW_SIDE = 128
_COARSER = 2
_CROP_SIDE = 256


@dataclass(frozen=True, eq=False)
class RestorationOutcome:
    method: Method
    windows: Sequence[Patch]
    scores: dict[str, Any]
    curve: list[float]  # the ISNR after each step, before any restraint
    by_window: Sequence[float]  # the squared error
    crops: Sequence[Patch]  # of the image itself, as the command gives them


@dataclass(frozen=True, eq=False)
class RestorationEvaluation:
    bands: list[int]  # of the image
    truths: Sequence[Patch]
    blurred: Sequence[Patch]
    surveys: Sequence[BandSurvey | None]  # None for a band that is left as it is
    noises: Sequence[float]
    blind: bool
    reduction: int  # of the truths
    crops: Sequence[Box]  # the busiest first

    @classmethod
    def of(
        cls,
        image: Source,
        bands: Sequence[int],
        area: Box,
        real: RestoredSource,
        sensor: Sensor | None,
        noise: float | None,
    ) -> "RestorationEvaluation":
        """``real`` is a restoration of the image itself, and ``bands`` are those of it to try."""
        source, random = Reordered(image, bands), np.random.default_rng(0)
        psfs, blind = [real.psfs[band] for band in bands], real.measured["psf_from"] not in ("option", "file")
        for reduction in (_COARSER, 1) if real.measured["psf_from"] == "measured" else (1,):
            patches = sorted(sample_patches(source, area, reduction * _WINDOW_SIDE), key=_detail, reverse=True)
            if truths := [one for patch in patches if (one := _reduced(patch, reduction)).complete.any()]:
                break
        else:
            raise InputError(f"{source.name}: no pixel is valid in all its bands. Choose some with `bands`.")
        clean = [np.stack([psf.forward(band) for psf, band in zip(psfs, one.pixels, strict=True)]) for one in truths]
        least = pool(clean, (truth.complete for truth in truths)).std(axis=1, dtype=float) / 10 ** (_DECIBELS / 20)
        own = [real.measured["bands"][band].get("noise", 0) for band in bands]
        restored = np.array([real.solvers[band] is not None for band in bands])
        noises = restored * (np.maximum(own, least) if noise is None else np.full(source.count, noise))
        blurred = [
            replace(truth, pixels=(one + noises[:, None, None] * random.normal(size=one.shape)).astype(np.float32))
            for one, truth in zip(clean, truths, strict=True)
        ]
        limits = [amplitude(band_samples(blurred, band), source.dtype, sensor) for band in range(source.count)]
        surveys = [
            survey_band(blurred, band, psf, noise, limits[band], blind) if restored[band] else None
            for band, psf in enumerate(psfs)
        ]
        crops = [around_middle(patches[at].box, _CROP_SIDE) & area for at in sorted({0, len(patches) // 2})]
        return cls(list(bands), truths, blurred, surveys, noises.tolist(), blind, reduction, crops)

    def run(self, method: Method, real: RestoredSource) -> RestorationOutcome:
        """``real`` is this method's restoration of the image itself."""
        windows = [replace(one, pixels=one.pixels.copy()) for one in self.blurred]
        errors = [self._restore(method, band, windows) for band in range(len(self.surveys))]
        total = np.sum([np.pad(one, (0, max(map(len, errors)) - len(one)), "edge") for one in errors], axis=0)
        before, after = (
            np.array([[self._error(at, *band) for band in enumerate(one.pixels)] for at, one in enumerate(images)])
            for images in (self.blurred, windows)
        )
        scores, gains = self._scores(windows), before.sum(axis=0) / after.sum(axis=0)
        scores["bands"] = [
            own | {"isnr": 10 * math.log10(gain)} for own, gain in zip(scores["bands"], gains, strict=True)
        ]
        scores["isnr"] = 10 * math.log10(before.sum() / after.sum())
        whole = map(real.read, self.crops)
        curve = (10 * np.log10(before.sum() / total)).tolist()
        crops = [Patch(one.box, one.pixels[self.bands], one.band_validity[self.bands]) for one in whole]
        return RestorationOutcome(method, windows, scores, curve, after.sum(axis=1).tolist(), crops)

    def _restore(self, method: Method, band: int, windows: Sequence[Patch]) -> Doubles:
        """Restore a band of the windows in place, and return its squared error after each step."""
        if (survey := self.surveys[band]) is None:
            return np.array([sum(self._error(at, band, one.pixels[band]) for at, one in enumerate(windows))])
        solver, errors, results = method.fit(survey, method.settings(None)), [], {}
        for at, sample in enumerate(survey.samples):
            errors.append([self._error(at, band, last := estimate) for estimate in solver.estimates(sample)])
            results[id(sample)] = last.copy()
        solver = replace(solver, estimates=lambda sample: iter([results[id(sample)]]))  # none is solved again
        solver = restrained(solver, survey, 1) if self.blind else solver
        for window, sample in zip(windows, survey.samples, strict=True):
            window.pixels[band] = solver.solve(sample)
        return np.sum(errors, axis=0)

    def _error(self, window: int, band: int, estimate: Image) -> float:
        truth = self.truths[window]
        return float(np.square(estimate - truth.pixels[band]).sum(where=truth.complete, dtype=float)) + 1e-100

    def _scores(self, windows: Sequence[Patch]) -> dict[str, Any]:
        peak, kept = peak_of(self.truths), ("uiqi", "ssim", "psnr", "rmse")
        parts = (
            Fidelity.of(one, truth, one.box, one.box, peak) for one, truth in zip(windows, self.truths, strict=True)
        )
        scores = reduce(operator.add, parts).scores(1, peak)
        return {key: scores[key] for key in kept} | {
            "bands": [{key: one[key] for key in kept} for one in scores["bands"]]
        }


def _detail(patch: Patch) -> float:
    return float(np.abs(np.diff(patch.pixels)).sum(where=patch.complete[:, 1:]))


def _reduced(patch: Patch, by: int) -> Patch:
    """Return the means of blocks of pixels."""
    (height, width), top, left = (size // by for size in patch.box.shape), patch.box.top // by, patch.box.left // by
    pixels, valid = (
        one[:, : by * height, : by * width].reshape(len(one), height, by, width, by)
        for one in (patch.pixels, patch.band_validity)
    )
    kept = None if patch.valid is None else np.asarray(valid.all(axis=(2, 4)))
    return Patch(Box(top, left, top + height, left + width), pixels.mean(axis=(2, 4)), kept)
