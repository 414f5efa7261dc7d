"""What the report of a pansharpening evaluation says and shows."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from geofuse.engine.reading import PairReader
from geofuse.grid import YX, Box
from geofuse.inputs.pair import Scene
from geofuse.jobs.compare import findings
from geofuse.jobs.compare.bands import described_bands
from geofuse.jobs.compare.fusion import FusionEvaluation, FusionOutcome
from geofuse.ops.patch import Patch, area_of, under
from geofuse.quality.checks import CHECKS
from geofuse.report.content import Column, Layer, Panel, Report, Row, SceneMap, Verdict
from geofuse.text import length_in_words

_WALD, _FULL = "By Wald's protocol", "At full resolution"
_CHECK_LABELS = {"under_dark": "Too dark", "wild_ndvi": "Wild NDVI", "broad_levels": "Levels"}
_COLUMNS = (
    Column(_WALD, "ergas", "ERGAS", "", 3, False, "Relative error over all bands. It sets the rank."),
    Column(_WALD, "sam", "SAM", "deg", 2, False, "Mean angle between the true and the fused colour, in degrees."),
    Column(_WALD, "q2n", "Q2n", "", 3, True, "Agreement of all bands together in structure, contrast and level."),
    Column(_WALD, "ssim", "SSIM", "", 3, True, "Structural similarity, averaged over the bands."),
    Column(_WALD, "scc", "SCC", "", 3, True, "Agreement of the edges."),
    Column(_WALD, "psnr", "PSNR", "dB", 2, True, "Peak signal-to-noise ratio, in decibels."),
    *(
        Column("Checks", one.key, _CHECK_LABELS[one.key], "%", 2, False, f"This share {one.finding}.", 100 * one.limit)
        for one in CHECKS
    ),
    Column(_FULL, "hqnr", "HQNR", "", 3, True, "Quality with no reference. Plain upsampling can score well on it."),
    Column(_FULL, "qnr", "QNR", "", 3, True, "(1 - D-lambda)(1 - D-s)."),
    Column(_FULL, "d_lambda", "Dλ", "", 3, False, "D-lambda: the change in how the bands relate to each other."),
    Column(_FULL, "d_s", "Ds", "", 3, False, "D-s: the change in how the bands relate to the pan."),
    Column(_FULL, "consistency", "Consistency", "", 3, False, "ERGAS of the result, degraded again, against the MS."),
    Column(_FULL, "spatial_cc", "Spatial CC", "", 3, True, "Correlation of each band's finest detail with the pan's."),
)
_WAYS = "row", "column"


def fusion_report(
    document: dict[str, Any],
    scene: Scene,
    evaluation: FusionEvaluation,
    outcomes: Sequence[FusionOutcome],
    plain: FusionOutcome,
    scene_map: SceneMap,
    align: str,
) -> Report:
    """``plain`` is the outcome of plain upsampling."""
    metres, measured = scene.grid.pixel_metres, document["measured"]
    found = [
        *findings.evidence(area_of(truth.patch.complete for truth in evaluation.reduced.truths)),
        findings.accuracy(outcomes[0], plain, evaluation.reduced.ratio),
        findings.checks(outcomes),
        findings.alignment(measured, metres, align == "global" or (align == "auto" and scene.layers.has_pan)),
        findings.agreement(scene_map),
        *findings.lead(outcomes),
    ]
    groups = "Shift, pan pixels", *["Shift, m"] * bool(metres), "Blur sigma, pan pixels", "MTF at Nyquist"
    return Report(
        job="Pansharpening",
        subject=PurePath(scene.pan.name).name,
        verdict=Verdict(document["winner"], found),
        command=document["command"],
        facts=_facts(document, scene_map.area, metres),
        warnings=document["warnings"],
        about_ranking="Wald's protocol makes both images coarser and fuses them, so that the real MS is the truth. "
        "Its ERGAS sets the rank, but a method that fails a check (✕) comes after all that pass. At full resolution "
        "there is no truth, so those scores are only a guide.",
        columns=_COLUMNS,
        rows=[_row(one, row) for one, row in zip(outcomes, document["methods"], strict=True)],
        bands=described_bands(scene.ms.metadata),
        panels=_panels(scene, evaluation, outcomes, plain),
        band_columns=[(group, way) for group in groups for way in _WAYS],
        band_rows=[_optics(band, metres) for band in measured["bands"]],
        mtf=[band["mtf_at_nyquist"] for band in measured["bands"]],
        scene_map=scene_map,
    )


def _row(outcome: FusionOutcome, row: dict[str, Any]) -> Row:
    shares = {key: check["share"] and 100 * check["share"] for key, check in row["checks"].items()}
    failed = [key for key, check in row["checks"].items() if check["passed"] is False]
    notes = [*row["notes"], *(row["checks"][key]["reason"] for key in failed)]
    return Row(outcome.method.name, f"{outcome.method.summary}; {outcome.method.source}", row | shares, notes, failed)


def _panels(
    scene: Scene, evaluation: FusionEvaluation, outcomes: Sequence[FusionOutcome], plain: FusionOutcome
) -> list[Panel]:
    def layers(at: int, reader: PairReader, box: Box, state: str) -> list[Layer]:
        pan = reader.pan.read(box)  # a guide may follow its first band
        return [
            Layer("input", f"MS {state}", _ms_in_blocks(reader, box)),
            Layer("pan", "Pan", Patch(pan.box, pan.pixels[:1], pan.band_validity[:1])),
            *(Layer("result", one.method.name, one.shown[at]) for one in outcomes),
            Layer("upsampled", "MS, aligned", plain.shown[at]),
        ]

    metres, surveyed, reduced = scene.grid.pixel_metres, evaluation.surveyed, evaluation.reduced
    crops = [
        Panel(
            f"Crop {at + 1}{', the busiest' * (not at and len(evaluation.crops) > 1)}",
            layers(at, surveyed.reader, box, "as delivered"),
            metres,
            (scene.grid, box),
        )
        for at, box in enumerate(evaluation.crops)
    ]
    truth, ratio = reduced.truths[0].patch, np.multiply(surveyed.reader.mapping.ratio, surveyed.survey.bins.size)
    scored = [Layer("truth", "Truth", truth), *layers(-1, reduced.readers[0], truth.box, "made coarser")]
    return [*crops, Panel("Trial, with the truth", scored, metres and tuple(ratio * metres))]


def _ms_in_blocks(reader: PairReader, box: Box) -> Patch:
    """Return the MS on a box of the pan's grid, where its georeferencing puts it, with its pixels repeated."""
    ms = reader.ms.read(reader.mapping.behind(box) & reader.ms.grid.box)
    rows, cols = reader.mapping.to_coarse(box)
    rows, cols = rows.clip(ms.box.top, ms.box.bottom - 1), cols.clip(ms.box.left, ms.box.right - 1)
    pixels = ms.pixels[:, rows.astype(int) - ms.box.top, cols.astype(int) - ms.box.left]
    return Patch(box, pixels, np.broadcast_to(under(ms.complete, ms.box, reader.mapping, box), pixels.shape))


def _optics(band: dict[str, Any], metres: YX | None) -> list[str]:
    lengths = *band["shift"], *(np.multiply(band["shift"], metres) if metres else ()), *band["blur_sigma"]
    return [*(f"{length:z.2f}" for length in lengths), *(f"{gain:.3f}" for gain in band["mtf_at_nyquist"])]


def _files(paths: Sequence[str]) -> str:
    """The first one's folder is named once."""
    first, *others = paths
    folder = first.removesuffix(PurePath(first).name)
    return ", ".join([first, *(path.removeprefix(folder) for path in others)])


def _facts(document: dict[str, Any], area: Box, metres: YX | None) -> dict[str, str]:
    inputs, measured = document["inputs"], document["measured"]
    facts = {
        "Pan": _files(inputs["pan"]),
        "MS": _files(inputs["ms"]),
        "Sensor": inputs["sensor"] or "not recognised",
        "Size": findings.size(area, metres),
        "Trial": f"{findings.windows(document['windows'])}, made {document['ratio']:g} times coarser"
        + "; the viewer has the busiest" * (document["windows"] > 1),
    }
    if not measured["calibrated"]:
        facts["Shift and blur"] = "not measured; those below are nominal"
    if any(measured["drift"]):
        facts["Drift"] = f"the shift changes by {length_in_words(measured['drift'], metres)} over the scene"
    if round(measured["local_shift"]["rms"], 1):
        usual, most = (length_in_words((0, measured["local_shift"][key]), metres) for key in ("rms", "most"))
        facts["Local shifts"] = f"typically {usual}, at most {most}"
    return facts
