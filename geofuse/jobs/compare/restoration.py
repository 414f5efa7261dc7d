"""Trying restoration methods where the truth is known: windows of an image are blurred, given noise, and restored."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import PurePath
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.io.sources.source import Source
from geofuse.jobs.compare.figures import band_names, shown_bands
from geofuse.methods.inverse.protocol import BandSurvey
from geofuse.methods.method import Method
from geofuse.ops.patch import Patch
from geofuse.ops.psf import Psf
from geofuse.pipelines.band_survey import amplitude, band_samples, sample_patches, survey_band
from geofuse.pipelines.scoring import peak_of
from geofuse.quality.reference import Fidelity
from geofuse.report.content import Column, Panel, Report, Row

DECIBELS = 40  # the blurred image's variance over the added noise's, unless the noise is given
_WINDOW_SIDE, _SHOWN_SIDE, _SHOWN = 128, 256, 3
_BLURRED, _TRUTH = "Blurred", "Truth"
_GROUP = "Against the image itself"
_COLUMNS = (
    Column(
        _GROUP, "isnr", "ISNR", 2, True, "How far the error fell below the blurred image's, in dB. It sets the rank."
    ),
    Column(_GROUP, "uiqi", "UIQI", 4, True, "Agreement in structure, contrast and level."),
    Column(_GROUP, "ssim", "SSIM", 4, True, "Structural similarity."),
    Column(_GROUP, "psnr", "PSNR", 2, True, "Peak signal-to-noise ratio, in decibels."),
)


@dataclass(frozen=True, eq=False)
class RestorationOutcome:
    method: Method
    windows: Sequence[Patch]
    scores: dict[str, Any]
    curve: list[float]  # the ISNR after each step


@dataclass(frozen=True, eq=False)
class RestorationEvaluation:
    truths: Sequence[Patch]
    blurred: Sequence[Patch]
    surveys: Sequence[BandSurvey]
    noises: Sequence[float]

    @classmethod
    def of(cls, source: Source, area: Box, psfs: Sequence[Psf], noise: float | None) -> "RestorationEvaluation":
        truths, random = sample_patches(source, area, _WINDOW_SIDE), np.random.default_rng(0)
        clean = [np.stack([psf.forward(band) for psf, band in zip(psfs, one.pixels, strict=True)]) for one in truths]
        spreads = np.concatenate([one[:, truth.complete] for one, truth in zip(clean, truths, strict=True)], axis=1)
        noises = (
            spreads.std(axis=1, dtype=float) / 10 ** (DECIBELS / 20) if noise is None else np.full(len(psfs), noise)
        )
        blurred = [
            replace(truth, pixels=(one + noises[:, None, None] * random.normal(size=one.shape)).astype(np.float32))
            for one, truth in zip(clean, truths, strict=True)
        ]
        surveys = [
            survey_band(blurred, band, psf, None, amplitude(band_samples(blurred, band), source.dtype, None))
            for band, psf in enumerate(psfs)
        ]
        return cls(truths, blurred, surveys, noises.tolist())

    def run(self, method: Method) -> RestorationOutcome:
        windows = [replace(truth, pixels=np.empty_like(truth.pixels)) for truth in self.truths]
        errors = []  # for each band, after each step
        for band, survey in enumerate(self.surveys):
            solver, each = method.fit(survey, method.settings(None)), []
            for sample, truth, window in zip(survey.samples, self.truths, windows, strict=True):
                squares = []
                for estimate in solver.estimates(sample):
                    squares.append(np.square(estimate - truth.pixels[band]).sum(where=truth.complete, dtype=float))
                window.pixels[band] = estimate
                each.append(squares)
            errors.append(np.sum(each, axis=0) + 1e-300)
        total = np.sum([np.pad(one, (0, max(map(len, errors)) - len(one)), "edge") for one in errors], axis=0)
        curve = (10 * np.log10(total[0] / total)).tolist()
        scores = self._scores(windows)
        bands = [own | {"isnr": 10 * math.log10(e[0] / e[-1])} for own, e in zip(scores["bands"], errors, strict=True)]
        return RestorationOutcome(method, windows, scores | {"isnr": curve[-1], "bands": bands}, curve)

    def report(self, document: dict[str, Any], source: Source, outcomes: Sequence[RestorationOutcome]) -> Report:
        def view(index: int, base: str, title: str) -> Panel:
            images = {_BLURRED: self.blurred[index], _TRUTH: self.truths[index]}
            images = {base: images.pop(base), **{one.method.name: one.windows[index] for one in outcomes}, **images}
            box = _middle(images[base].box)
            crops = {name: patch.crop(box) for name, patch in images.items()}
            return Panel(f"{title} row {box.top}, column {box.left}", base, crops)

        def busy(index: int) -> float:
            truth = self.truths[index]
            return float(np.abs(truth.pixels - self.blurred[index].pixels).sum(where=truth.complete))

        order = sorted(range(len(self.truths)), key=busy, reverse=True)
        best, sigma = document["methods"][0], document["measured"]["bands"][0]["psf_sigma"]
        return Report(
            title=f"Restoration of {PurePath(source.name).name}",
            verdict=f"{best['method']} ranks first, with an ISNR of {best['isnr']:.2f} dB.",
            command=document["command"],
            facts={
                "Image": source.name,
                "Sensor": document["inputs"]["sensor"] or "not recognised",
                "Windows": str(len(self.truths)),
                "Blur": "sigma {:.3g} rows and {:.3g} columns".format(*sigma),
                "Added noise": ", ".join(f"{noise:.3g}" for noise in self.noises) + " DN",
            },
            warnings=document["warnings"],
            about_ranking="The image is taken as the truth. It is blurred, given noise, and restored by each method.",
            about_errors="The busiest window.",
            columns=_COLUMNS,
            rows=[
                Row(one.method.name, f"{one.method.summary}; {one.method.source}", row, ())
                for one, row in zip(outcomes, document["methods"], strict=True)
            ],
            band_names=band_names(source.metadata.bands),
            shown_bands=shown_bands(source.metadata.bands),
            views=[view(index, _BLURRED, "From") for index in order[:_SHOWN]],
            scored_view=view(order[0], _TRUTH, ""),
            curves={one.method.name: [round(value, 3) for value in one.curve] for one in outcomes},
        )

    def _scores(self, windows: Sequence[Patch]) -> dict[str, Any]:
        peak, kept = peak_of(self.truths), ("uiqi", "ssim", "psnr", "rmse")
        parts = (
            Fidelity.of(one, truth, one.box, one.box, peak) for one, truth in zip(windows, self.truths, strict=True)
        )
        scores = reduce(operator.add, parts).scores(1, peak)
        return {key: scores[key] for key in kept} | {
            "bands": [{key: one[key] for key in kept} for one in scores["bands"]]
        }


def _middle(box: Box) -> Box:
    row, col = (box.top + box.bottom) // 2, (box.left + box.right) // 2
    return Box(row, col, row, col).padded(_SHOWN_SIDE // 2) & box
