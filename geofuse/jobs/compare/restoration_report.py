"""What the report of a restoration evaluation says and shows."""

from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from geofuse.io.sources.source import Source
from geofuse.jobs.compare import findings
from geofuse.jobs.compare.bands import described_bands
from geofuse.jobs.compare.restoration import RestorationEvaluation, RestorationOutcome
from geofuse.ops.patch import Patch, area_of
from geofuse.report.content import Column, Finding, Layer, Panel, Report, Row, Verdict

_GROUP = "In the trial"
_COLUMNS = (
    Column(
        _GROUP, "isnr", "ISNR", "dB", 2, True, "How far the error fell below the blurred image's. It sets the rank."
    ),
    Column(_GROUP, "uiqi", "UIQI", "", 4, True, "Agreement in structure, contrast and level."),
    Column(_GROUP, "ssim", "SSIM", "", 4, True, "Structural similarity."),
    Column(_GROUP, "psnr", "PSNR", "dB", 2, True, "Peak signal-to-noise ratio."),
)
_CLEAR_GAIN, _TIE = 1.0, 0.1  # dB


def restoration_report(
    document: dict[str, Any], source: Source, evaluation: RestorationEvaluation, outcomes: Sequence[RestorationOutcome]
) -> Report:
    metres, measured, bands = source.grid.pixel_metres, document["measured"], described_bands(source.metadata)
    found = [
        *findings.evidence(area_of(truth.complete for truth in evaluation.truths)),
        _gain(outcomes[0]),
        _blur(measured),
        *_lead(outcomes),
    ]
    groups = "Blur sigma, pixels", *["Blur sigma, m"] * bool(metres)
    sigmas = [
        [*one["psf_sigma"], *(np.multiply(one["psf_sigma"], metres) if metres else ())] for one in measured["bands"]
    ]
    coarser = f", made {evaluation.reduction} times coarser" * (evaluation.reduction > 1)
    return Report(
        job="Restoration",
        subject=PurePath(source.name).name,
        verdict=Verdict(document["winner"], found),
        command=document["command"],
        facts={
            "Image": source.name,
            "Sensor": document["inputs"]["sensor"] or "not recognised",
            "Size": findings.size(source.grid.box, metres),
            "Trial": findings.windows(document["windows"]) + coarser,
        },
        warnings=document["warnings"],
        about_ranking=f"The image{coarser and coarser + ','} is taken as the truth. It is given the blur that the "
        "command undoes, and noise, and each method restores it as the command would.",
        columns=_COLUMNS,
        rows=[
            Row(one.method.name, f"{one.method.summary}; {one.method.source}", row)
            for one, row in zip(outcomes, document["methods"], strict=True)
        ],
        bands=bands,
        panels=_panels(source, evaluation, outcomes),
        band_columns=[*((group, way) for group in groups for way in ("row", "column")), ("Added noise", "sigma")],
        band_rows=[
            [*(f"{sigma:.2f}" for sigma in own), f"{band['noise']:.3g} {unit}"]
            for own, band, unit in zip(sigmas, measured["bands"], bands.units, strict=True)
        ],
        curves={one.method.name: [round(value, 3) for value in one.curve] for one in outcomes},
    )


def _panels(source: Source, evaluation: RestorationEvaluation, outcomes: Sequence[RestorationOutcome]) -> list[Panel]:
    def results(patches: Iterable[Patch]) -> list[Layer]:
        return [Layer("result", one.method.name, patch) for one, patch in zip(outcomes, patches, strict=True)]

    panels, metres = [], source.grid.pixel_metres
    for at, box in enumerate(evaluation.crops):
        layers = [Layer("input", "As delivered", source.read(box)), *results(one.crops[at] for one in outcomes)]
        panels.append(Panel(f"Crop {at + 1} of the image", layers, metres, (source.grid, box)))
    metres = metres and (evaluation.reduction * metres[0], evaluation.reduction * metres[1])
    for at, (truth, blurred) in enumerate(zip(evaluation.truths, evaluation.blurred, strict=True)):
        layers = [Layer("truth", "Truth", truth), Layer("input", "Blurred", blurred)]
        layers += results(one.windows[at] for one in outcomes)
        place = (source.grid, truth.box) if evaluation.reduction == 1 else None
        panels.append(Panel(f"Trial {at + 1}, with the truth", layers, metres, place))
    return panels


def _gain(best: RestorationOutcome) -> Finding:
    isnr = best.scores["isnr"]
    change = f"{'removes' if isnr >= 0 else 'adds'} {abs(1 - 10 ** (-isnr / 20)):.0%}"
    text = f"In a trial with a known truth, {best.method.name} {change} of the error: an ISNR of {isnr:.2f} dB."
    text += f" A gain shows from about {_CLEAR_GAIN:g} dB. Expect less on the image itself."
    return Finding("good" if isnr >= _CLEAR_GAIN else "fair" if isnr > 0 else "poor", "Gain", text)


def _blur(measured: dict[str, Any]) -> Finding:
    sigmas = np.array([band["psf_sigma"] for band in measured["bands"]])
    low, high = f"{sigmas.min():.2g}", f"{sigmas.max():.2g}"
    blur = f"a sigma of {low if low == high else f'{low} to {high}'} pixels"
    if measured["psf_from"] == "default":
        text = (
            "No blur was found, and without options restore leaves this image as it is. To rank the methods, a sigma "
            "of 1 pixel was assumed, and the command undoes that much. Run it only if you know the blur to be there."
        )
        return Finding("poor", "Blur", text)
    if measured["psf_from"] in ("option", "file"):
        text = f"The trial and the command use the blur that you gave, {blur}. If that is too much, edges will ring."
        return Finding(None, "Blur", text)
    origin = "measured in the image" if measured["psf_from"] == "measured" else "published for the sensor"
    return Finding("good", "Blur", f"The trial and the command use the same blur, {origin}: {blur}.")


def _lead(outcomes: Sequence[RestorationOutcome]) -> list[Finding]:
    if len(outcomes) < 2:
        return []
    best, rival = outcomes[:2]
    gap = best.scores["isnr"] - rival.scores["isnr"]
    text = f"Next is {rival.method.name}, {gap:.2f} dB behind{': nearly a tie' if gap < _TIE else ''}."
    return [Finding(None, "Lead", text + findings.wins(best.by_window, rival.by_window))]
