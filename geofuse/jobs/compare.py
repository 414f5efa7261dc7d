"""The compare job: try the methods on a scene, rank them, and write a report."""

import math
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from geofuse.engine.tiles import Progress, run_tiles
from geofuse.errors import OptionError
from geofuse.io import gdal
from geofuse.io.destination import check_destination, replacing
from geofuse.io.raster import path_of
from geofuse.jobs import options
from geofuse.jobs.bands import checked_bands, names_among
from geofuse.jobs.bounds import checked_bounds, cut
from geofuse.jobs.exhibits import fusion_report
from geofuse.jobs.fusion import Surveyed
from geofuse.jobs.inputs import as_list, find_pair
from geofuse.jobs.opening import Opener
from geofuse.jobs.plan import plan_tiles
from geofuse.jobs.run import Notes, rounded, session
from geofuse.jobs.scene import Scene
from geofuse.jobs.scoring import finite
from geofuse.jobs.trial import Outcome, Trial
from geofuse.methods import registry
from geofuse.methods.method import Method
from geofuse.report.page import render
from geofuse.sensors.sensor_file import load_catalogue

_PAGES = ".html", ".htm"
_BASELINE = "interpolate"


def compare(
    pan: Any,
    ms: Any = None,
    out: str | os.PathLike[str] | None = None,
    *,
    methods: str | Sequence[str] | None = None,
    bands: str | Sequence[str | int] | None = None,
    bounds: Sequence[float] | str | None = None,
    align: str = "auto",
    same_extent: bool = False,
    sensor: str | os.PathLike[str] | None = None,
    nodata: float | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Try pansharpening methods on windows of a scene, rank them, and write a self-contained HTML report.

    Parameters
    ----------
    out : path
        The report, ending in ``.html``.
    methods : str or sequence, optional
        Their names, such as ``"calibrated,gsa"``; all by default. Each runs with its default parameters.
    pan, ms, bands, bounds, align, same_extent, sensor, nodata, threads, overwrite, progress
        As for :func:`geofuse.pansharpen`.

    Returns
    -------
    dict
        The document that ``geofuse compare --json`` prints; docs/scores.md lists its keys.
    """
    if out is None or Path(out).suffix.lower() not in _PAGES:
        raise OptionError(f"{out}: the report is one HTML file. Give a name that ends in .html.")
    path, chosen, given = Path(out), _checked_methods(methods), [pan, *as_list(ms)]
    wanted, extent, aligned = checked_bands(bands), checked_bounds(bounds), options.checked_align(align)
    threads, catalogue, notes = options.checked_threads(threads), load_catalogue(sensor), Notes()

    with session() as stack:
        opener = Opener(stack, options.checked_nodata(nodata), notes.warn)
        scene = Scene.open(find_pair(given, catalogue, names_among(wanted), notes.warn), opener, wanted, same_extent)
        area = cut(scene.pan, scene.pairing.area, extent, notes.warn)
        stack.enter_context(gdal.cache_for(plan_tiles(scene.grid(area), scene.scaled, None)[1]))
        check_destination(path, [*scene.files, *scene.pan.files(), *scene.ms.files()], overwrite)
        opener.find_collars([scene.ms, scene.pan])
        surveyed = Surveyed.of(scene, aligned, notes.warn)
        trial, outcomes = Trial.of(scene, surveyed, area), list[Outcome]()
        run_tiles(trial.run, outcomes.append, chosen, threads, progress)
        outcomes.sort(key=lambda outcome: (_cost(outcome), chosen.index(outcome.method)))

        passed_on = {
            "--bands": wanted and ",".join(wanted),
            "--bounds": extent and ",".join(map(repr, extent)),
            "--align": None if aligned else align,
            "--sensor": sensor and os.fspath(sensor),
            "--nodata": nodata,
        }
        winner = outcomes[0].method.name
        document = {
            "path": str(path),
            "winner": winner,
            "command": _command(list(map(path_of, given)), winner, passed_on, same_extent),
            "methods": [_row(rank, outcome) for rank, outcome in enumerate(outcomes, start=1)],
            "windows": len(trial.reduced.truths),
            "ratio": trial.reduced.ratio,
            "peak": trial.peak,
            "inputs": scene.inputs,
            "measured": rounded({**surveyed.measured, **scene.pairing.measured}),
            "warnings": notes.warnings,
        }
        baseline = next((one for one in outcomes if one.method.name == _BASELINE), None)
        baseline = baseline or trial.run(registry.find("pansharpen", _BASELINE))
        page = render(fusion_report(document, scene, trial, outcomes, baseline))
        with replacing(path) as draft:
            draft.write_bytes(page.encode(errors="replace"))  # a file's name may be in no encoding
    return document


def _checked_methods(given: str | Sequence[str] | None) -> list[Method]:
    listed = given.replace(",", " ").replace(";", " ").split() if isinstance(given, str) else given
    if listed is not None and not listed:
        raise OptionError("--methods: give names, such as calibrated,gsa. geofuse methods lists them.")
    methods = [registry.find("pansharpen", name) for name in listed or registry.names("pansharpen")]
    return list({method.name: method for method in methods}.values())


def _cost(outcome: Outcome) -> tuple[float, float]:
    """A band whose mean is zero leaves ERGAS undefined for all; the plain error then decides."""
    ergas = outcome.wald["ergas"]
    return ergas if math.isfinite(ergas) else math.inf, outcome.wald["rmse"]


def _row(rank: int, outcome: Outcome) -> dict[str, Any]:
    bands = [wald | full for wald, full in zip(outcome.wald["bands"], outcome.full["bands"], strict=True)]
    scores = finite({**outcome.wald, **outcome.full, "bands": bands})
    return {"rank": rank, "method": outcome.method.name, **scores, "notes": list(outcome.notes)}


def _command(paths: Sequence[str], method: str, passed_on: dict[str, Any], same_extent: bool) -> str:
    words = ["geofuse", "pansharpen", *(f"./{path}" if path.startswith("-") else path for path in paths)]
    words += ["-o", "fused.tif", "--method", method, *["--same-extent"] * same_extent]
    words += [word for option, value in passed_on.items() if value is not None for word in (option, str(value))]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
