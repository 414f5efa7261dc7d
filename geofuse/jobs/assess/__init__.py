"""The assess job: an image's scores against a reference, or against the pan and the MS that it came from."""

import json
import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from geofuse.engine.survey import sample_windows
from geofuse.engine.tiles import Progress, sum_tiles
from geofuse.errors import InputError, OptionError
from geofuse.estimation.scene import Align
from geofuse.grid import Box
from geofuse.inputs.arrays import ArrayOpener, find_image, find_pair
from geofuse.inputs.bands import Wanted, checked_bands, names_among
from geofuse.inputs.bounds import Bounds, checked_bounds, cut
from geofuse.inputs.find import as_list
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene
from geofuse.io import gdal
from geofuse.io.sources.arrays import is_array
from geofuse.io.sources.raster import tags_of
from geofuse.io.sources.source import Scaled, Source
from geofuse.io.sources.views import Reordered
from geofuse.jobs.assess.matching import check_bands, place_on, same_names
from geofuse.pipelines.fusion import Surveyed
from geofuse.pipelines.scoring import Placed, distortions, fidelity, finite, peak_of
from geofuse.quality import blocks
from geofuse.quality.sums import Scores, Sums
from geofuse.run import options
from geofuse.run.plan import plan_tiles
from geofuse.run.steps import Notes, rounded, session
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.sensor_file import load_catalogue

Summed = TypeVar("Summed", bound=Sums)

_USUAL_RATIO = 4.0
_TILE_VALUES = 2**20  # scores work in float64, on several copies
_SAMPLE_SIDE = 256


def assess(
    image: Any,
    reference: Any = None,
    *,
    pan: Any = None,
    ms: Any = None,
    ratio: float | None = None,
    peak: float | None = None,
    bands: str | Sequence[str | int] | None = None,
    bounds: Sequence[float] | str | None = None,
    align: str = "auto",
    same_extent: bool = False,
    sensor: str | os.PathLike[str] | None = None,
    nodata: float | str | None = None,
    tile_size: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Score an image against a reference on its grid, or else against the pan and the MS that it was fused from.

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
    bands : str or sequence, optional
        The bands of the reference or the MS that the image holds. By default they are matched by name, or in order.
    bounds, align, same_extent, sensor, nodata, tile_size, threads, progress
        As for :func:`geofuse.pansharpen`.

    Returns
    -------
    dict
        The document that ``geofuse assess --json`` prints; docs/scores.md lists its keys.
    """
    if (reference is None) == (pan is None) or (ms is not None and pan is None):
        raise OptionError("Give --reference TRUTH, or else --pan PAN and --ms MS.")
    if reference is None and ((ratio is not None and not is_array(pan)) or peak is not None):
        raise OptionError("--ratio and --peak go with --reference. With --pan, the ratio is that of the grids.")
    ratio, peak = _number("--ratio", ratio, 1), _number("--peak", peak, 1e-18)
    aligned, wanted, extent = options.checked_align(align), checked_bands(bands), checked_bounds(bounds)
    size, threads = options.checked_tile_size(tile_size), options.checked_threads(threads)
    catalogue, notes = load_catalogue(sensor), Notes()

    with session() as stack:
        opener = ArrayOpener(stack, options.checked_nodata(nodata), notes.warn)
        layer = find_image(image, catalogue, notes.warn)
        source = opener.open([layer])
        tags = getattr(image, "attrs", {}) if is_array(image) else tags_of(layer.parts[0].for_gdal)
        job = _Job(source, opener, stack, catalogue, wanted, extent, size, threads, progress)
        if reference is None:
            scores = job.against_pair([pan, *as_list(ms)], aligned, same_extent, ratio, _recorded_bands(tags))
        else:
            scores = job.against_reference(reference, ratio or _recorded_ratio(tags), peak)
    return {**finite(scores), "warnings": notes.warnings}


@dataclass(frozen=True)
class _Job:
    image: Source
    opener: Opener
    stack: ExitStack
    catalogue: Catalogue
    wanted: Wanted | None
    bounds: Bounds | None
    tile_size: int | None
    threads: int
    progress: Progress | None

    def against_reference(self, given: Any, ratio: float | None, peak: float | None) -> Scores:
        warn, layer = self.opener.warn, find_image(given, self.catalogue, self.opener.warn, "the reference array")
        truth = self.opener.open([layer], self.wanted)
        if not self.wanted and (names := same_names(self.image, truth)):
            truth = self.opener.open([layer], names)
        placed, tiles = self._plan(truth, truth, truth.grid.box, [(truth, 1)])
        if ratio is None:
            ratio = _USUAL_RATIO
            warn(f"ERGAS is for a ratio of {ratio:g} between the MS's pixels and the pan's. Pass --ratio to say so.")
        windows = sample_windows(placed.area, _SAMPLE_SIDE, truth.valid_share) or [Box(0, 0, 1, 1)]
        peak = peak or peak_of([truth.read(window) for window in windows])
        found = self._sum(partial(fidelity, placed, truth, peak), tiles)
        pixels = self._counted(found.errors.moments.count if found else 0, truth)
        assert found is not None
        facts = {"ratio": ratio, "peak": peak, "pixels": pixels}
        return self._document(found.scores(ratio, peak), truth, facts, {"reference": truth.name})

    def against_pair(
        self, given: Sequence[Any], align: Align, same_extent: bool, ratio: float | None, fused_from: Wanted | None
    ) -> Scores:
        def open_scene(wanted: Wanted | None) -> Scene:
            layers = find_pair(given, self.catalogue, names_among(wanted), self.opener.warn)
            return Scene.open(layers, self.opener, wanted, same_extent, ratio)

        scene = open_scene(self.wanted)
        if not self.wanted and (names := same_names(self.image, scene.ms)):
            scene = open_scene(names)
        elif not self.wanted and fused_from:
            with suppress(InputError):  # these may be other files than it was fused from
                scene = open_scene(fused_from)
        placed, tiles = self._plan(scene.pan, scene.ms, scene.pairing.area, scene.scaled)
        count, scene = scene.ms.count, scene.without_blank_bands(self.opener.warn)
        image = (
            Reordered(self.image, [at for at in range(count) if at not in scene.blank]) if scene.blank else self.image
        )
        placed = replace(placed, image=image)
        surveyed = Surveyed.of(scene, align, self.opener.warn)
        found = self._sum(partial(distortions, placed, surveyed), tiles)
        self._counted(found.detail.moments.count if found else 0, scene.pan)
        assert found is not None
        facts = {"ratio": surveyed.native_ratio, "measured": rounded(surveyed.measured)}
        return replace(self, image=image)._document(found.scores(surveyed.native_ratio), scene.ms, facts, scene.inputs)

    def _plan(self, fine: Source, bands: Source, area: Box, others: Sequence[Scaled]) -> tuple[Placed, list[Box]]:
        """Return the image on the grid of ``fine``, and tiles that start on the corners of the blocks."""
        image, warn = self.image, self.opener.warn
        place = place_on(image, fine, area, warn)
        check_bands(image, bands, warn)
        area = cut(fine, area & place, self.bounds, warn)
        size = self.tile_size or math.isqrt(_TILE_VALUES // max(image.count, 4))
        size = -(-size // blocks.SIDE) * blocks.SIDE
        tiles, shared_bytes = plan_tiles(fine.grid.crop(area), [(image, 1), *others], size)
        self.stack.enter_context(gdal.cache_for(shared_bytes))
        # geofuse declares its nodata, so zeros at the border of its own output are shadow.
        self.opener.find_collars([image] * (not image.metadata.processed) + [source for source, _ in others])
        return Placed(image, place, area), [tile.moved(area.top, area.left) for tile in tiles]

    def _sum(self, score: Callable[[Box], Summed | None], tiles: Sequence[Box]) -> Summed | None:
        return sum_tiles(score, tiles, self.threads, self.progress)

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


def _number(option: str, given: Any, least: float) -> float | None:
    with suppress(TypeError, ValueError):
        if given is None or least <= float(given) <= 1e18:
            return None if given is None else float(given)
    raise OptionError(f"{option} {given}: give a number {'of at least 1, such as 4' if least == 1 else 'above 0'}.")


def _recorded_ratio(tags: dict[str, str]) -> float | None:
    with suppress(LookupError, TypeError, ValueError):
        measured = json.loads(tags["GEOFUSE_MEASURED"])
        ratio = math.sqrt(math.prod([*measured["ratio"], *measured.get("ms_enlarged_by", [])]))
        return ratio if 0 < ratio < math.inf else None
    return None


def _recorded_bands(tags: dict[str, str]) -> Wanted | None:
    with suppress(LookupError, TypeError, ValueError, OptionError):
        return checked_bands(json.loads(tags["GEOFUSE_PARAMETERS"])["bands"])
    return None
