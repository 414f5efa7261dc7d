"""The assess job: an image's scores against a reference, or against the pan and the MS that it came from."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar, Unpack

from geofuse.engine.survey import sample_windows
from geofuse.engine.tiles import sum_tiles
from geofuse.errors import InputError, OptionError, WarningLog
from geofuse.grid import Box
from geofuse.inputs.bands import Wanted
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import as_list, find_image, find_pair
from geofuse.inputs.groups import BandGroups
from geofuse.inputs.open import Opener, opening
from geofuse.inputs.pair import Scene
from geofuse.io import gdal
from geofuse.io.sources.arrays import is_array
from geofuse.io.sources.raster import tags_of
from geofuse.io.sources.source import Scaled, Source
from geofuse.io.sources.views import Reordered
from geofuse.jobs.assess.matching import check_bands, place_on, same_names
from geofuse.jobs.assess.toolbox import holds_counts, nest, tabled_gains, whole_blocks_of
from geofuse.methods.parameters import choice, number
from geofuse.ops.patch import Patch
from geofuse.options import AssessOptions, Options, check, spelled_out
from geofuse.pipelines.fusion import Surveyed
from geofuse.pipelines.scoring import SCORE_DIGITS, Placed, distortions, fidelity, peak_of
from geofuse.pipelines.toolbox import Nesting, ToolboxScorer
from geofuse.quality import blocks
from geofuse.quality.sums import Scores, Sums
from geofuse.run.result import Assessment, rounded
from geofuse.run.tiling import plan_tiles

Summed = TypeVar("Summed", bound=Sums)

_USUAL_RATIO = 4.0
_TILE_VALUES = 2**20  # scores work in float64, on several copies
_SAMPLE_SIDE = 256
_SLIGHT_SHIFT = 0.25  # pan pixels


@spelled_out
def assess(
    image: Any,
    reference: Any = None,
    *,
    pan: Any = None,
    ms: Any = None,
    ratio: float | None = None,
    peak: float | None = None,
    protocol: str = "geofuse",
    **options: Unpack[AssessOptions],
) -> Assessment:
    """Score an image against a reference on its grid, or else against the pan and the MS that it was fused from.

    ``bands`` are those of the reference or the MS that the image holds. By default they go by name, or in order.

    Parameters
    ----------
    image, reference : path, rasterio dataset open for reading, DataArray or numpy array
    pan, ms
        As for :func:`geofuse.pansharpen`, in place of ``reference``.
    ratio : float, optional
        For ERGAS against a reference: MS pixel size over pan pixel size. By default it is the one that
        geofuse recorded in the image, or else 4 with a warning. With arrays for ``pan`` and ``ms``, it places them.
    peak : float, optional
        For PSNR and SSIM: the greatest possible value. By default it follows from the reference's bit depth.
    protocol : {"geofuse", "toolbox"}
        With ``"toolbox"`` the scores are those of the toolbox of Vivone et al., which papers quote: they take the
        sensor's tabled MTF and align nothing. By default they allow for the blur and the shifts that geofuse measures.

    Returns
    -------
    dict
        The document that ``geofuse assess --json`` prints; docs/scores.md lists its keys.
    """
    if (reference is None) == (pan is None) or (ms is not None and pan is None):
        raise OptionError("Give `reference`, or else `pan` and `ms`.")
    if reference is None and ((ratio is not None and not is_array(pan)) or peak is not None):
        raise OptionError("`ratio` and `peak` go with `reference`. With `pan`, the ratio is that of the grids.")
    ratio = None if ratio is None else check("ratio", ratio, number(1.0, 1, 1e18, ""))
    peak = None if peak is None else check("peak", peak, number(1.0, 1e-18, 1e18, ""))
    protocol = check("protocol", protocol, choice("geofuse toolbox", ""))
    checked, log = Options.checked(options, AssessOptions), WarningLog()
    if protocol == "toolbox" and options.get("align") and checked.align != "none":
        raise OptionError("The toolbox aligns nothing. Leave out `align` or `protocol`.")

    with opening(checked, log.warn) as opener:
        layer = find_image(image, opener)
        job = _AssessJob(opener.open([layer]), opener, replace(checked, ratio=ratio), protocol)
        tags = getattr(image, "attrs", {}) if is_array(image) else tags_of(layer.parts[0].for_gdal)
        if reference is None:
            scores = job.against_pair([pan, *as_list(ms)], _recorded_bands(tags))
            if protocol == "toolbox" and (shift := _recorded_shift(tags)) > _SLIGHT_SHIFT:
                log.warn(
                    f"{job.image.name}: its bands were moved {shift:.1f} pan pixels onto the pan, which the toolbox "
                    "counts as distortion. To compare with published scores, fuse it without alignment."
                )
        else:
            scores = job.against_reference(reference, ratio or _recorded_ratio(tags), peak)
    return rounded(scores | {"protocol": protocol, "warnings": log.messages}, SCORE_DIGITS)


@dataclass(frozen=True)
class _AssessJob:
    image: Source
    opener: Opener
    options: Options
    protocol: str

    def against_reference(self, given: Any, ratio: float | None, peak: float | None) -> Scores:
        warn, layer = self.opener.warn, find_image(given, self.opener, "the reference array")
        truth = self.opener.open([layer], self.options.bands)
        if not self.options.bands and (names := same_names(self.image.metadata, truth.metadata)):
            truth = self.opener.open([layer], names)
        placed, tiles = self._plan(truth, truth, truth.grid.box, [(truth, 1)])
        if ratio is None:
            ratio = _USUAL_RATIO
            warn(f"ERGAS is for a ratio of {ratio:g} between the MS's pixels and the pan's. Pass `ratio` to say so.")
        samples = cache(partial(_samples, truth, placed.area))
        peak = peak or peak_of(samples())
        in_counts = self.protocol == "toolbox" and holds_counts(truth.name, samples(), warn)
        found = self._sum(partial(fidelity, placed, truth, peak, in_counts=in_counts), tiles)
        pixels = self._counted(found.errors.moments.count if found else 0, truth)
        assert found is not None
        facts = {"ratio": ratio, "peak": peak, "pixels": pixels}
        return self._document(found.scores(ratio, peak), truth, facts, {"reference": truth.name})

    def against_pair(self, given: Sequence[Any], fused_from: Wanted | None) -> Scores:
        def open_groups(wanted: Wanted | None) -> BandGroups:
            options = replace(self.options, bands=wanted)
            return BandGroups.open(find_pair(given, self.opener, wanted), self.opener, options)

        groups = open_groups(self.options.bands)
        if not self.options.bands and (names := same_names(self.image.metadata, groups.metadata)):
            groups = open_groups(names)
        elif not self.options.bands and fused_from:
            with suppress(InputError):  # these may be other files than it was fused from
                groups = open_groups(fused_from)
        scene, scored = groups.finest(self.opener)
        if len(scored) < len(groups.order) == self.image.count:
            return replace(self, image=Reordered(self.image, scored))._against_scene(scene)
        return self._against_scene(scene)

    def _against_scene(self, scene: Scene) -> Scores:
        nesting = nest(scene, self.opener.warn) if self.protocol == "toolbox" else None
        placed, tiles = self._plan(scene.pan, scene.ms, scene.placement.area, scene.scaled, nesting)
        scene, kept = scene.without_blank_bands(self.opener.warn)
        image = Reordered(self.image, kept) if len(kept) < self.image.count else self.image
        placed = replace(placed, image=image)
        scores, facts = (
            self._by_toolbox(scene, placed, tiles, nesting) if nesting else self._as_measured(scene, placed, tiles)
        )
        return replace(self, image=image)._document(scores, scene.ms, facts, scene.inputs)

    def _by_toolbox(
        self, scene: Scene, placed: Placed, tiles: Sequence[Box], nesting: Nesting
    ) -> tuple[Scores, Scores]:
        warn, area = self.opener.warn, placed.area
        in_counts = holds_counts(scene.ms.name, _samples(scene.ms, nesting.coarse(area)), warn)
        gains = tabled_gains(scene, warn)
        found = self._sum(ToolboxScorer(placed, scene.pan, scene.ms, nesting, area, gains, in_counts).score, tiles)
        if not found or not (pixels := found.fused.count * blocks.SIDE**2):
            raise InputError(
                f"{self.image.name}: every block lies in or near nodata, which the toolbox cannot score. "
                "Check the nodata values, or leave out `protocol`."
            )
        if pixels < area.size:
            warn(
                f"{self.image.name}: {1 - pixels / area.size:.1%} of the blocks lie in or near nodata, and are left "
                "out. The toolbox knows no nodata; pass `bounds` for an area without any."
            )
        scores = found.scores()
        scores["bands"] = [row | {"mtf": gain} for row, gain in zip(scores["bands"], gains, strict=True)]
        return scores, {"ratio": float(nesting.ratio), "pixels": pixels}

    def _as_measured(self, scene: Scene, placed: Placed, tiles: Sequence[Box]) -> tuple[Scores, Scores]:
        surveyed = Surveyed.of(scene, self.options.align, self.opener.warn)
        found = self._sum(partial(distortions, placed, surveyed), tiles)
        self._counted(found.detail.moments.count if found else 0, scene.pan)
        assert found is not None
        facts = {"ratio": surveyed.native_ratio, "measured": rounded(surveyed.measured)}
        return found.scores(surveyed.native_ratio), facts

    def _plan(
        self, fine: Source, bands: Source, area: Box, others: Sequence[Scaled], nesting: Nesting | None = None
    ) -> tuple[Placed, list[Box]]:
        """Return the image on the grid of ``fine``, and tiles that start on the corners of the blocks."""
        image, warn = self.image, self.opener.warn
        place = place_on(image, fine, area, warn)
        check_bands(image, bands, warn)
        area = cut(fine, area & place, self.options, warn)
        area = whole_blocks_of(area, nesting, bands, warn) if nesting else area
        size = self.options.tile_size or math.isqrt(_TILE_VALUES // max(image.count, 4))
        size = -(-size // blocks.SIDE) * blocks.SIDE
        tiles, shared_bytes = plan_tiles(fine.grid.crop(area), [(image, 1), *others], size)
        self.opener.stack.enter_context(gdal.cache_for(shared_bytes))
        # geofuse declares its nodata, so zeros at the border of its own output are shadow.
        self.opener.find_collars([image] * (not image.metadata.processed) + [source for source, _ in others])
        return Placed(image, place, area), [tile.moved(area.top, area.left) for tile in tiles]

    def _sum(self, score: Callable[[Box], Summed | None], tiles: Sequence[Box]) -> Summed | None:
        return sum_tiles(score, tiles, self.options.thread_count, self.options.progress)

    def _counted(self, pixels: int, other: Source) -> int:
        if not pixels:
            raise InputError(
                f"{self.image.name}: no pixel is valid in it and in {other.name}. Check their nodata values and masks."
            )
        return pixels

    def _document(self, scores: Scores, other: Source, facts: Scores, inputs: dict[str, Any]) -> Scores:
        pairs = zip(self.image.metadata.bands, other.metadata.bands, scores["bands"], strict=True)
        bands = [{"name": own.name or known.name, **row} for own, known, row in pairs]
        return {**scores, "bands": bands, **facts, "inputs": {"image": self.image.name, **inputs}}


def _samples(source: Source, area: Box) -> list[Patch]:
    return list(map(source.read, sample_windows(area, _SAMPLE_SIDE, source.valid_share) or [Box(0, 0, 1, 1)]))


def _recorded_ratio(tags: dict[str, str]) -> float | None:
    with suppress(LookupError, TypeError, ValueError):
        measured = json.loads(tags["GEOFUSE_MEASURED"])
        ratio = math.sqrt(math.prod([*measured["ratio"], *measured.get("ms_enlarged_by", [])]))
        return ratio if 0 < ratio < math.inf else None
    return None


def _recorded_shift(tags: dict[str, str]) -> float:
    with suppress(LookupError, TypeError, ValueError):
        return math.hypot(*json.loads(tags["GEOFUSE_MEASURED"])["shift"])
    return 0.0


def _recorded_bands(tags: dict[str, str]) -> Wanted | None:
    with suppress(LookupError, TypeError, ValueError):
        return Options.checked({"bands": json.loads(tags["GEOFUSE_PARAMETERS"])["bands"]}, AssessOptions).bands
    return None
