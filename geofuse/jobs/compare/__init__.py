"""The compare job: try the methods on a scene, rank them, and write a report."""

import math
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from geofuse.engine.tiles import Progress, map_tiles
from geofuse.errors import OptionError
from geofuse.estimation.scene import Align
from geofuse.inputs.bands import Wanted, checked_bands, names_among
from geofuse.inputs.bounds import Bounds, checked_bounds, cut
from geofuse.inputs.find import as_list, find_image, find_pair
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene, files_of
from geofuse.inputs.psf import Blur, OneOrTwo, sensor_of
from geofuse.io import gdal
from geofuse.io.output.destination import check_destination, replacing
from geofuse.io.sources.raster import path_of
from geofuse.io.sources.views import Reordered
from geofuse.jobs.compare.figures import fusion_report
from geofuse.jobs.compare.fusion import FusionEvaluation, FusionOutcome
from geofuse.jobs.compare.restoration import RestorationEvaluation
from geofuse.methods import registry
from geofuse.methods.method import Method, PluginError
from geofuse.ops.psf import Gaussian
from geofuse.pipelines.deblur import checked_noise
from geofuse.pipelines.fusion import Surveyed
from geofuse.pipelines.scoring import finite
from geofuse.report.content import Report
from geofuse.report.page import render
from geofuse.run import options
from geofuse.run.plan import plan_tiles
from geofuse.run.steps import Notes, rounded, session
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.listing import is_download
from geofuse.sensors.sensor_file import load_catalogue

_PAGES = ".html", ".htm"
_BASELINE = "interpolate"
_ASSUMED_PSF = Gaussian((1.0, 1.0))  # for an unknown camera; a milder one would not tell the methods apart
_MOST_RESTORED_BANDS = 8

_Runner = Callable[[Callable[[Method], Any]], list[Any]]
_Compared = tuple[dict[str, Any], Report]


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
    psf_sigma: OneOrTwo = None,
    psf_eifov: OneOrTwo = None,
    psf_mtf: OneOrTwo = None,
    psf_file: str | os.PathLike[str] | None = None,
    noise: float | None = None,
    sensor: str | os.PathLike[str] | None = None,
    nodata: float | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Try methods on windows of a scene, rank them, and write a self-contained HTML report.

    A pan with its bands, or a product folder, tries pansharpening. One image, with no ``ms``, tries restoration.

    Parameters
    ----------
    out : path
        The report, ending in ``.html``.
    methods : str or sequence, optional
        Their names, such as ``"calibrated,gsa"``; all by default. Each runs with its default parameters.
    psf_sigma, psf_eifov, psf_mtf, psf_file, noise
        For restoration: the blur and the noise to add, as for :func:`geofuse.restore`. By default the blur is the
        sensor's, or else has a sigma of 1 pixel, and the noise lies 40 dB below the image.
    pan, ms, bands, bounds, align, same_extent, sensor, nodata, threads, overwrite, progress
        As for :func:`geofuse.pansharpen`.

    Returns
    -------
    dict
        The document that ``geofuse compare --json`` prints; docs/scores.md lists its keys.
    """
    if out is None or Path(out).suffix.lower() not in _PAGES:
        raise OptionError(f"{out}: the report is one HTML file. Give a name that ends in .html.")
    given, blur = [pan, *as_list(ms)], Blur.checked(psf_sigma, psf_eifov, psf_mtf, psf_file)
    paths = list(map(path_of, given))
    job = "restore" if len(given) == 1 and not is_download(paths[0]) else "pansharpen"
    wanted, extent, aligned = checked_bands(bands), checked_bounds(bounds), options.checked_align(align)
    if job == "pansharpen" and (blur != Blur() or noise is not None):
        raise OptionError("The --psf options and --noise are for trying restoration. Give one image, or drop them.")
    if job == "restore" and (same_extent or not aligned):
        raise OptionError(f"{paths[0]}: --align and --same-extent are for a pan with its bands. Give the bands too.")
    notes = Notes()
    chosen, catalogue = _checked_methods(job, methods, notes), load_catalogue(sensor)
    passed_on = {
        "--bands": wanted and job == "pansharpen" and ",".join(wanted),
        "--bounds": extent and ",".join(map(repr, extent)),
        "--align": not aligned and align,
        "--same-extent": same_extent,
        "--psf-sigma": blur.sigma and [f"{value:g}" for value in blur.sigma],
        "--psf-eifov": blur.eifov and [f"{value:g}" for value in blur.eifov],
        "--psf-file": blur.file,
        "--sensor": sensor and os.fspath(sensor),
        "--nodata": nodata is not None and str(nodata),
    }
    with session() as stack:
        opener = Opener(stack, options.checked_nodata(nodata), notes.warn)
        command = partial(_command, job, paths, passed_on)
        setting = _Setting(Path(out), overwrite, opener, catalogue, wanted, extent, chosen, notes, command)
        run = partial(_run_all, chosen, options.checked_threads(threads), progress, notes)
        if job == "restore":
            document, report = _restorations(setting, run, pan, blur, checked_noise(noise))
        else:
            document, report = _fusions(setting, run, given, aligned, same_extent)
        with replacing(setting.path) as staged:
            staged.write_bytes(render(report).encode(errors="replace"))  # a file's name may be in no encoding
    return document


@dataclass(frozen=True)
class _Setting:
    path: Path
    overwrite: bool
    opener: Opener
    catalogue: Catalogue
    wanted: Wanted | None
    extent: Bounds | None
    chosen: Sequence[Method]
    notes: Notes
    command: Callable[[str], str]  # for a method

    def document(self, rows: Sequence[dict[str, Any]], **facts: Any) -> dict[str, Any]:
        """``rows`` are the methods' scores, the best first."""
        return {
            "path": str(self.path),
            "job": self.chosen[0].job,
            "winner": rows[0]["method"],
            "command": self.command(rows[0]["method"]),
            "methods": [{"rank": rank, **finite(row)} for rank, row in enumerate(rows, start=1)],
            **facts,
            "warnings": self.notes.warnings,
        }


def _fusions(setting: _Setting, run: _Runner, given: Sequence[Any], aligned: Align, same_extent: bool) -> _Compared:
    opener, warn = setting.opener, setting.notes.warn
    layers = find_pair(given, setting.catalogue, names_among(setting.wanted), warn)
    scene = Scene.open(layers, opener, setting.wanted, same_extent)
    area = cut(scene.pan, scene.pairing.area, setting.extent, warn)
    opener.stack.enter_context(gdal.cache_for(plan_tiles(scene.grid(area), scene.scaled, None)[1]))
    check_destination(setting.path, [*scene.files, *scene.pan.files(), *scene.ms.files()], setting.overwrite)
    opener.find_collars([scene.ms, scene.pan])
    scene = scene.without_blank_bands(warn)
    surveyed = Surveyed.of(scene, aligned, warn)
    evaluation = FusionEvaluation.of(scene, surveyed, area)
    outcomes = sorted(run(evaluation.run), key=_cost)
    document = setting.document(
        list(map(_row, outcomes)),
        windows=len(evaluation.reduced.truths),
        ratio=evaluation.reduced.ratio,
        peak=evaluation.peak,
        inputs=scene.inputs,
        measured=rounded({**surveyed.measured, **scene.pairing.measured}),
    )
    baseline = next((one for one in outcomes if one.method.name == _BASELINE), None)
    baseline = baseline or evaluation.run(registry.find("pansharpen", _BASELINE))
    return document, fusion_report(document, scene, evaluation, outcomes, baseline)


def _restorations(setting: _Setting, run: _Runner, image: Any, blur: Blur, noise: float | None) -> _Compared:
    opener, warn = setting.opener, setting.notes.warn
    layer = find_image(image, setting.catalogue, warn)
    source = opener.open([layer], setting.wanted)
    if source.count > _MOST_RESTORED_BANDS:
        warn(f"{source.name}: only its first {_MOST_RESTORED_BANDS} bands are tried. Choose others with --bands.")
        source = Reordered(source, range(_MOST_RESTORED_BANDS))
    area = cut(source, source.grid.box, setting.extent, warn)
    check_destination(setting.path, [*files_of([layer]), *source.files(), *blur.files], setting.overwrite)
    opener.find_collars([source])
    sensor = sensor_of(source, layer, setting.catalogue)
    known, origin = blur.known(source, sensor, warn)
    psfs = [psf or _ASSUMED_PSF for psf in known]
    evaluation = RestorationEvaluation.of(source, area, psfs, noise)
    outcomes = sorted(run(evaluation.run), key=lambda outcome: -outcome.scores["isnr"])
    name, bands = sensor and sensor.name, [band.name for band in source.metadata.bands]
    added = [{"psf_sigma": psf.sigma, "noise": sigma} for psf, sigma in zip(psfs, evaluation.noises, strict=True)]
    document = setting.document(
        [{"method": one.method.name, **one.scores, "steps": len(one.curve) - 1} for one in outcomes],
        windows=len(evaluation.truths),
        inputs={"sensor": name, "image": [part.shown for part in layer.parts], "bands": bands},
        measured=rounded({"sensor": name, "psf_from": origin, "bands": added}),
    )
    return document, evaluation.report(document, source, outcomes)


def _run_all(
    chosen: Sequence[Method], threads: int, progress: Progress | None, notes: Notes, run: Callable[[Method], Any]
) -> list[Any]:
    """Return the outcomes in the methods' order. Another package's method may fail without stopping the rest."""

    def attempt(method: Method) -> Any:
        try:
            return run(method)
        except PluginError as error:
            return error

    results = map_tiles(attempt, chosen, threads, progress)
    failures = [one for one in results if isinstance(one, PluginError)]
    if len(failures) == len(results):
        raise failures[0]
    for failure in failures:
        notes.warn(str(failure))
    return [one for one in results if not isinstance(one, PluginError)]


def _checked_methods(job: str, given: str | Sequence[str] | None, notes: Notes) -> list[Method]:
    if given is None:
        return registry.available(job, notes.warn)
    if not (listed := given.replace(",", " ").replace(";", " ").split() if isinstance(given, str) else given):
        raise OptionError("--methods: give names, such as calibrated,gsa. geofuse methods lists them.")
    return list({method.name: method for method in (registry.find(job, name) for name in listed)}.values())


def _cost(outcome: FusionOutcome) -> tuple[float, float]:
    """A band whose mean is zero leaves ERGAS undefined for all; the plain error then decides."""
    ergas = outcome.wald["ergas"]
    return ergas if math.isfinite(ergas) else math.inf, outcome.wald["rmse"]


def _row(outcome: FusionOutcome) -> dict[str, Any]:
    bands = [wald | full for wald, full in zip(outcome.wald["bands"], outcome.full["bands"], strict=True)]
    return {"method": outcome.method.name, **outcome.wald, **outcome.full, "bands": bands, "notes": list(outcome.notes)}


def _command(job: str, paths: Sequence[str], passed_on: dict[str, Any], method: str) -> str:
    words = ["geofuse", job, *(f"./{path}" if path.startswith("-") else path for path in paths)]
    words += ["-o", "fused.tif" if job == "pansharpen" else "restored.tif", "--method", method]
    for option, value in passed_on.items():
        words += [] if not value else [option] if value is True else [option, *as_list(value)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
