"""Scores and batches, as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from geofuse.text import size_in_words

_LABELS = {
    "ergas": "ERGAS",
    "sam": "SAM, deg",
    "q2n": "Q2n",
    "uiqi": "UIQI",
    "ssim": "SSIM",
    "cc": "CC",
    "scc": "SCC",
    "psnr": "PSNR, dB",
    "rmse": "RMSE",
    "rase": "RASE, %",
    "bias": "Bias",
    "relative_bias": "Bias / mean",
    "dm": "DM",
    "sdd": "SDD",
    "sd_difference": "SD difference",
    "qnr": "QNR",
    "hqnr": "HQNR",
    "d_lambda": "D-lambda",
    "d_lambda_khan": "D-lambda, Khan",
    "d_s": "D-s",
    "consistency": "Consistency",
    "consistency_sam": "Consistency SAM, deg",
    "spatial_cc": "Spatial CC",
    "mtf": "MTF at Nyquist",
    "isnr": "ISNR, dB",
}
_VERDICTS = {True: "Pass", False: "FAIL", None: "-"}
_RANKED = {
    "pansharpen": (("ergas", "sam", "q2n", "hqnr", "consistency", "spatial_cc"), "ERGAS under Wald's protocol"),
    "restore": (("isnr", "uiqi", "ssim", "psnr"), "ISNR on the image, blurred and restored"),
}


def assessment(scores: Mapping[str, Any]) -> str:
    from geofuse.quality.checks import CHECKS  # not before, since --help needs no numpy

    inputs, bands = scores["inputs"], scores["bands"]
    if "reference" in inputs:
        facts = f"{scores['pixels']:,} pixels, ratio {scores['ratio']:g}, peak {scores['peak']:g}"
        title = f"{inputs['image']} against {inputs['reference']} ({facts})"
    else:
        title = f"{inputs['image']} against {inputs['pan'][0]} and its MS (ratio {scores['ratio']:.3g})"
    if scores["protocol"] == "toolbox":
        title += ", by the toolbox's protocol"
    names = [" ".join((band["name"] or f"band {number}").split()) for number, band in enumerate(bands, start=1)]
    rows = [
        [label, *(_number(one[key]) if key in one else "" for one in (scores, *bands))]
        for key, label in _LABELS.items()
        if key in scores or key in bands[0]
    ]
    verdicts = [
        f"{_VERDICTS[found['passed']]:<4}  {check.title}: {found['reason']}"
        for check in CHECKS
        if (found := scores.get("checks", {}).get(check.key))
    ]
    return "\n".join([title, _aligned([["", "overall", *names], *rows]), *verdicts])


def ranking(document: Mapping[str, Any]) -> str:
    keys, by = _RANKED[document["job"]]
    rows = [[f"{row['rank']:>2} {row['method']}", *(_number(row[key]) for key in keys)] for row in document["methods"]]
    lines = _aligned([["", *map(_LABELS.__getitem__, keys)], *rows]).splitlines()
    for number, row in enumerate(document["methods"], start=1):
        if failed := [key for key, check in row.get("checks", {}).items() if check["passed"] is False]:
            lines[number] += f"  fails {', '.join(failed)}"
    last = ", with those that fail a check last" if not document["methods"][-1].get("passed", True) else ""
    first = document["methods"][0]
    whose = "the winner" if first.get("passed", True) else f"{first['method']}, which fails a check"
    return "\n".join(
        [
            *lines,
            f"Ranked by {by}{last}. Wrote {document['path']}",
            *document["verdict"],
            f"The command for {whose}:",
            f"  {document['command']}",
        ]
    )


def scenes(document: Mapping[str, Any]) -> str:
    def row(scene: Mapping[str, Any]) -> list[str]:
        size = "" if scene["bytes"] is None or scene["error"] else size_in_words(scene["bytes"])
        seconds = "" if scene["seconds"] is None else f"{scene['seconds']:.1f}"
        return [scene["name"], scene["status"], size, seconds, str(len(scene["warnings"]) or "")]

    titles = ["Scene", "Status", "Size", "" if document["dry_run"] else "Seconds", "Warnings"]
    statuses = "planned" if document["dry_run"] else "done", "skipped", "failed"
    counts, size = ", ".join(f"{document[key]} {key}" for key in statuses), size_in_words(document["bytes"])
    if document["dry_run"]:
        total = f"Would write {size}, before compression; {size_in_words(document['free_bytes'])} free"
    else:
        total = f"Wrote {size} ({document['seconds']:.1f} s)"
    return f"{_aligned([titles, *map(row, document['scenes'])])}\n{counts}. {total} in {document['path']}"


def _number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.4f}" if value == 0 or 0.001 <= abs(value) < 1e6 else f"{value:.2e}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows)
