"""The compare job: try the methods on a scene, rank them, and write a report."""

import math
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack, cast

from geofuse.engine.survey import blank_bands
from geofuse.engine.tiles import map_tiles
from geofuse.errors import OptionError, Warn, WarningLog, spelled
from geofuse.grid import Box
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import Location, as_list, files_of, find_image, find_pair, folders_among
from geofuse.inputs.groups import BandGroups
from geofuse.inputs.open import Opener, opening
from geofuse.inputs.psf import Blur, sensor_of
from geofuse.io import gdal
from geofuse.io.output.destination import check_destination, write_whole
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Reordered
from geofuse.jobs.compare.fusion import FusionEvaluation, FusionOutcome
from geofuse.jobs.compare.fusion_report import fusion_report
from geofuse.jobs.compare.restoration import RestorationEvaluation
from geofuse.jobs.compare.restoration_report import restoration_report
from geofuse.jobs.compare.scene_map import map_scene
from geofuse.methods import registry
from geofuse.methods.method import Method, PluginError
from geofuse.options import (
    CompareOptions,
    Options,
    PansharpenOptions,
    PathName,
    RestoreOptions,
    declared,
    flag_of,
    spelled_out,
)
from geofuse.pipelines.deblur import Restoration, RestoredSource, described_inputs
from geofuse.pipelines.destripe import destriped
from geofuse.pipelines.fusion import Surveyed
from geofuse.pipelines.scoring import SCORE_DIGITS
from geofuse.report.content import Report, Verdict
from geofuse.report.page import render
from geofuse.run.result import Comparison, rounded
from geofuse.run.tiling import plan_tiles

_PAGES = ".html", ".htm"
_BASELINE = "interpolate"
_QUICKEST = "wiener"  # to fit
_ASSUMED_SIGMA = 1.0, 1.0  # where no blur is found; a milder one would not tell the methods apart
_MOST_RESTORED_BANDS = 8


@spelled_out
def compare(
    pan: Any,
    ms: Any = None,
    out: PathName | None = None,
    *,
    methods: str | Sequence[str] | None = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Try methods on windows of a scene, rank them, and write a self-contained HTML report.

    A pan with its bands, or a product folder, tries pansharpening. One image, with no ``ms``, tries restoration:
    it is given the blur and the noise that :func:`geofuse.restore` would take for it, and restored. If no blur is
    given or found, a sigma of 1 pixel is assumed.

    Parameters
    ----------
    pan, ms
        As for :func:`geofuse.pansharpen`.
    out : path
        The report, ending in ``.html``.
    methods : str or sequence, optional
        Their names, such as ``"calibrated,gsa"``; all by default. Each runs with its default parameters.

    Returns
    -------
    dict
        The document that ``geofuse compare --json`` prints; docs/scores.md lists its keys.
    """
    if out is None or Path(out).suffix.lower() not in _PAGES:
        raise OptionError(f"{out}: the report is one HTML file. Give a name that ends in .html.")
    checked, log, given = Options.checked(options, CompareOptions), WarningLog(), [pan, *as_list(ms)]
    places, blur = list(map(Location.of, given)), Blur.checked(checked)
    job = "restore" if len(places) == 1 and not places[0].is_download else "pansharpen"
    if job == "pansharpen" and (blur != Blur() or checked.noise is not None):
        raise OptionError("The psf options and `noise` are for trying restoration. Give one image, or drop them.")
    if job == "restore" and (checked.same_extent or checked.align != "auto"):
        raise OptionError(f"{places[0].shown}: `align` and `same_extent` are for a pan with its bands. Give the bands.")
    chosen = _checked_methods(job, methods, log.warn)
    with opening(checked, log.warn) as opener:
        comparing = _CompareJob(places, Path(out), checked, chosen, opener, log)
        document, report = comparing.restorations(blur) if job == "restore" else comparing.fusions()
        page = render(report).encode(errors="replace")  # a file's name may be in no encoding
    document |= {"trust": report.verdict.trust, "verdict": _in_words(report.verdict)}
    write_whole(comparing.path, page, overwrite=checked.overwrite)
    return cast(Comparison, document)


@dataclass(frozen=True)
class _CompareJob:
    places: Sequence[Location]
    path: Path
    options: Options
    methods: Sequence[Method]
    opener: Opener
    log: WarningLog

    def fusions(self) -> tuple[dict[str, Any], Report]:
        options, opener, warn = self.options, self.opener, self.log.warn
        groups = BandGroups.open(find_pair(self.places, opener, options.bands), opener, options)
        scene, _ = groups.finest(opener)
        area = cut(scene.pan, scene.placement.area, options, warn)
        opener.stack.enter_context(gdal.cache_for(plan_tiles(scene.grid.crop(area), scene.scaled, None)[1]))
        kept = [*scene.layers.files, *groups.files, *scene.pan.files(), *scene.ms.files()]
        check_destination(self.path, [*kept, *folders_among(self.places)], options.overwrite)
        opener.find_collars([scene.ms, scene.pan])
        scene, _ = scene.without_blank_bands(warn)
        surveyed = Surveyed.of(scene, options.align, warn)
        evaluation = FusionEvaluation.of(scene, surveyed, area)
        outcomes = sorted(self._run_all(evaluation.run), key=_cost)
        document = self._document(
            list(map(_row, outcomes)),
            options,
            windows=len(evaluation.reduced.truths),
            ratio=evaluation.reduced.ratio,
            peak=evaluation.peak,
            inputs=scene.inputs,
            measured=rounded({**surveyed.measured, **scene.placement.measured}),
        )
        baseline = next((one for one in outcomes if one.method.name == _BASELINE), None)
        baseline = baseline or evaluation.run(registry.find("pansharpen", _BASELINE))
        scene_map = map_scene(surveyed, area, options.thread_count)
        return document, fusion_report(document, scene, evaluation, outcomes, baseline, scene_map, options.align)

    def restorations(self, blur: Blur) -> tuple[dict[str, Any], Report]:
        options, opener, warn = self.options, self.opener, self.log.warn
        layer = find_image(self.places[0], opener)
        source = opener.open([layer], options.bands)
        area = cut(source, source.grid.box, options, warn)
        check_destination(self.path, [*files_of([layer]), *source.files(), *blur.files], options.overwrite)
        opener.find_collars([source])
        bands = _tried_bands(source, area, warn)
        clean, _ = destriped(source, threads=options.thread_count)

        def restored(method: Method, options: Options) -> RestoredSource:
            return Restoration.checked(method, None, replace(options, threads=1)).fit(clean, layer, opener)

        quickest = registry.find("restore", _QUICKEST)
        real = restored(quickest, options)
        origin = real.measured["psf_from"]
        if blur == Blur() and not any(any(real.psfs[band].sigma) for band in bands):
            options = replace(options, psf_sigma=_ASSUMED_SIGMA)
            real, origin = restored(quickest, options), "default"
        sensor, source = sensor_of(source, layer, opener.catalogue), Reordered(source, bands)
        evaluation = RestorationEvaluation.of(clean, bands, area, real, sensor, options.noise)
        outcomes = self._run_all(lambda method: evaluation.run(method, restored(method, options)))
        outcomes.sort(key=lambda outcome: -outcome.scores["isnr"])
        noises = zip(bands, evaluation.noises, strict=True)
        added = [{"psf_sigma": real.psfs[band].sigma, "noise": noise} for band, noise in noises]
        document = self._document(
            [{"method": one.method.name, **one.scores, "steps": len(one.curve) - 1} for one in outcomes],
            options,
            windows=len(evaluation.truths),
            inputs=described_inputs(source, layer, opener.catalogue),
            measured=rounded({"sensor": real.measured["sensor"], "psf_from": origin, "bands": added}),
        )
        return document, restoration_report(document, source, evaluation, outcomes)

    def _run_all(self, run: Callable[[Method], Any]) -> list[Any]:
        """Return the outcomes in the methods' order. Another package's method may fail without stopping the rest."""

        def attempt(method: Method) -> Any:
            try:
                return run(method)
            except PluginError as error:
                return error

        results = map_tiles(attempt, self.methods, self.options.thread_count, self.options.progress)
        failures = [one for one in results if isinstance(one, PluginError)]
        if len(failures) == len(results):
            raise failures[0]
        for failure in failures:
            self.log.warn(str(failure))
        return [one for one in results if not isinstance(one, PluginError)]

    def _document(self, rows: Sequence[dict[str, Any]], options: Options, **facts: Any) -> dict[str, Any]:
        """``rows`` are the methods' scores, the best first, and ``options`` those under which they were found."""
        return {
            "path": str(self.path),
            "job": self.methods[0].job,
            "winner": rows[0]["method"],
            "command": self._command(self.methods[0].job, rows[0]["method"], options),
            "methods": [{"rank": rank, **rounded(row, SCORE_DIGITS)} for rank, row in enumerate(rows, start=1)],
            **facts,
            "warnings": self.log.messages,
        }

    def _command(self, job: str, method: str, options: Options) -> str:
        words = ["geofuse", job, *("./" * place.shown.startswith("-") + place.shown for place in self.places)]
        words += ["-o", "fused.tif" if job == "pansharpen" else "restored.tif", "--method", method]
        takes = PansharpenOptions if job == "pansharpen" else RestoreOptions
        passed_on = replace(options, threads=None, overwrite=False, progress=None).chosen(takes)
        for option in (option for option in declared(takes) if option.name in passed_on):
            values = [] if (value := passed_on[option.name]) is True else as_list(value)
            texts = [f"{one:.15g}" if isinstance(one, float) else one for one in values]
            words += [flag_of(option), *([",".join(texts)] if len(texts) > 2 or option.name == "bands" else texts)]
        return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _checked_methods(job: str, given: str | Sequence[str] | None, warn: Warn) -> list[Method]:
    if given is None:
        return registry.available(job, warn)
    if not (listed := given.replace(",", " ").replace(";", " ").split() if isinstance(given, str) else given):
        raise OptionError("`methods`: give names, such as calibrated,gsa. geofuse methods lists them.")
    return list({method.name: method for method in (registry.find(job, name, "methods") for name in listed)}.values())


def _tried_bands(source: Source, area: Box, warn: Warn) -> list[int]:
    """A band that is all nodata can have no score."""
    blank = blank_bands(area, source.read, source.is_slow_to_scan)
    bands = [band for band in range(source.count) if band not in blank] or [0]
    if len(bands) > _MOST_RESTORED_BANDS:
        warn(f"{source.name}: only its first {_MOST_RESTORED_BANDS} bands are tried. Choose others with `bands`.")
    return bands[:_MOST_RESTORED_BANDS]


def _cost(outcome: FusionOutcome) -> tuple[bool, float, float]:
    """Those that fail a check come last. A band whose mean is zero leaves ERGAS undefined; the plain error decides."""
    ergas = outcome.wald["ergas"]
    return not outcome.full["passed"], ergas if math.isfinite(ergas) else math.inf, outcome.wald["rmse"]


def _in_words(verdict: Verdict) -> list[str]:
    """The headline, and what speaks against the result."""
    return [verdict.headline, *(one.text for one in verdict.findings if one.trust in ("fair", "poor"))]


def _row(outcome: FusionOutcome) -> dict[str, Any]:
    bands = [wald | full for wald, full in zip(outcome.wald["bands"], outcome.full["bands"], strict=True)]
    notes = list(map(spelled, outcome.notes))
    return {"method": outcome.method.name, **outcome.wald, **outcome.full, "bands": bands, "notes": notes}
