"""A scene's survey, and a pansharpening method fitted to it and applied to its tiles."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import starmap, zip_longest
from typing import Any

import numpy as np

from geofuse.engine.reading import Alignment, PairReader, Readable
from geofuse.engine.survey import sample_windows, scattered_windows
from geofuse.errors import InputError, Warn
from geofuse.estimation.scene import Align, calibrate_scene
from geofuse.grid import YX, Box, Drift, Grid, Place
from geofuse.inputs.bands import labels
from geofuse.inputs.pair import Scene
from geofuse.methods.method import Method
from geofuse.methods.pansharpen.bounds import FLOAT_MAX, Cut, ValueLimits, bounds_for
from geofuse.methods.pansharpen.protocol import Fuser, PairSurvey
from geofuse.ops import scratch
from geofuse.ops.jit import Mask
from geofuse.ops.observation import Optics, mtf_for_sigma
from geofuse.ops.patch import Pair, Patch, pool
from geofuse.pipelines.guide import Guide
from geofuse.quality.checks import Baseline

_OTHER_UNITS = 8  # times the bands' level, above or below


@dataclass(frozen=True)
class Surveyed:
    """What all methods share: the samples, the optics and the alignment."""

    reader: PairReader
    survey: PairSurvey
    drift: Drift | None
    alignment: Alignment
    local_shift: YX
    blank: Sequence[int]
    sharp_ranges: list[list[float]]  # of the finest bands, where they take the pan's place
    band_names: Sequence[str]

    @classmethod
    def of(cls, scene: Scene, align: Align, warn: Warn, pan: Readable | None = None) -> "Surveyed":
        """``pan`` stands in for the scene's own, as a restored one does."""
        mapping, area = scene.placement.mapping, scene.placement.area
        reader = PairReader(pan or scene.pan, scene.ms, mapping)
        samples = _samples(scene, reader)
        if align == "auto" and not scene.layers.has_pan:
            align = "none"  # the agency registers one camera's bands better than their unlike colours let us
        sharp = [] if scene.layers.has_pan else _ranges([one.pan for one in samples], round(max(mapping.ratio)))
        if scene.pan.count > 1:
            guide = Guide.of(reader.pan, samples)
            reader, samples = replace(reader, pan=guide), [replace(one, pan=guide.mixed(one.pan)) for one in samples]
        found = calibrate_scene(samples, area, align)
        if not (calibration := found.optics).measured:
            warn(
                f"{scene.ms.name}: shares too little detail with {scene.pan.name} to measure the shift and the blur. "
                "The georeferencing and a nominal blur are used."
            )
        scatter = cache(lambda: list(map(reader.pan.read, scattered_windows(area))))
        colours = [band.colour for band in scene.ms.metadata.bands]
        survey = PairSurvey(found.samples, calibration, area, colours, scatter, warn, found.bins, found.binned)
        names = labels(scene.ms.metadata)
        alignment = Alignment.of(mapping, found)
        return cls(reader, survey, found.drift, alignment, found.local_shift, scene.blank, sharp, names)

    @property
    def leaves_gaps(self) -> bool:
        """Whether the MS's footprint may miss some of the area."""
        return self.alignment.footprint != self.reader.mapping or self.reader.mapping.drift is not None

    @property
    def native_ratio(self) -> float:
        """Of the MS's pixels to the pan's, before any upsampling."""
        return math.sqrt(math.prod((*self.reader.mapping.ratio, *self.survey.bins.size)))

    @property
    def ranges(self) -> list[list[float]]:
        """Of most of the values in each band."""
        return _ranges([pair.ms for pair in self.survey.samples])

    @property
    def measured(self) -> dict[str, Any]:
        mapping = self.reader.mapping

        def describe(optics: Optics, steps: Place | None = None) -> dict[str, Any]:
            shift = np.add(optics.shift, np.multiply(steps or 0, (mapping.rows.scale, mapping.cols.scale))).tolist()
            gains = [round(mtf_for_sigma(sigma), 4) for sigma in optics.coarse_sigma(mapping)]
            return {"shift": shift, "blur_sigma": optics.sigma, "mtf_at_nyquist": gains}

        calibration = self.survey.calibration
        return {
            "ratio": self.reader.mapping.ratio,
            "ms_enlarged_by": self.survey.bins.size,
            "calibrated": calibration.measured,
            "explained": calibration.explained,
            **describe(calibration.joint),
            "drift": np.ptp(self.drift.nodes, axis=(1, 2)).tolist() if self.drift else [0.0, 0.0],
            "local_shift": dict(zip(("rms", "most"), self.local_shift, strict=True)),
            "bands": list(starmap(describe, zip_longest(calibration.bands, self.alignment.band_steps))),
        }

    @cached_property
    def pan_unit(self) -> float:
        """What brings a pan in other units to the bands' level. D-s would be blind to DN beside reflectance."""
        unit = float(np.abs(self.survey.bands).mean() / (np.abs(self.survey.low).mean() + 1e-30))
        return unit if unit and abs(math.log(unit)) > math.log(_OTHER_UNITS) else 1.0

    @cached_property
    def baseline(self) -> Baseline:
        """What a result is checked against at full resolution."""
        bands = [pair.ms for pair in self.survey.samples]
        values = pool((one.pixels for one in bands), (one.complete for one in bands))
        return Baseline.of(values.astype(float), self.band_names, self.native_ratio)

    def read_pair(self, box: Box) -> tuple[Pair | None, Mask | None]:
        """Read a box of the pan's grid, with the halo to observe it on the MS's native pixels and upsample it again."""
        halo = self.survey.native.halo(round_trips=1)
        return self.reader.tile(box, self.alignment, halo.ms * max(self.survey.bins.size), halo.pan)

    def fused(self, method: Method, settings: Mapping[str, Any], largest: float = FLOAT_MAX) -> "FusedSource":
        """``largest`` is the greatest value that the output can hold."""
        fusion, bounds = method.fit(self.survey, settings), bounds_for(self.survey, method, settings, largest)
        return FusedSource(self.reader, self.alignment, fusion, bounds, self.blank)


@dataclass(frozen=True)
class FusedSource:
    reader: PairReader
    alignment: Alignment
    fusion: Fuser
    bounds: ValueLimits | Cut
    blank: Sequence[int] = ()

    @property
    def grid(self) -> Grid:
        return self.reader.pan.grid

    def read(self, tile: Box) -> Patch:
        """Return a box of the pan's grid."""
        count, frame = len(self.alignment.shifts), self.bounds.frame(tile) & self.reader.pan.grid.box
        own, held = self.fusion.halo, self.bounds.halo
        pair, valid = self.reader.tile(frame, self.alignment, max(own.ms, held.ms), max(own.pan, held.pan))
        if pair is None:
            return Patch.blank(tile, count)
        pixels = scratch.empty((count, *frame.shape))
        self.fusion.fuse(pair, frame, pixels)
        pixels = self.bounds.apply(pixels, pair, frame, tile, valid)
        valid = None if valid is None else valid[tile.slices_in(frame)]
        if self.blank:
            valid = np.isin(range(count), self.blank, invert=True)[:, None, None] & (valid is None or valid)
        return Patch(tile, pixels, None if valid is None else np.broadcast_to(valid, pixels.shape))


@dataclass(frozen=True)
class Gathered:
    """Bands of several images on one grid."""

    images: Sequence[Readable]
    order: Sequence[tuple[int, int]]  # an image, and one of its bands

    def read(self, tile: Box) -> Patch:
        pixels, valid = None, None
        for image in dict.fromkeys(image for image, _ in self.order):
            patch = self.images[image].read(tile)
            if list(self.order) == [(image, band) for band in range(len(patch.pixels))]:
                return patch
            pixels = scratch.empty((len(self.order), *tile.shape)) if pixels is None else pixels
            for at, band in ((at, band) for at, (own, band) in enumerate(self.order) if own == image):
                pixels[at] = patch.pixels[band]
                if patch.valid is not None:
                    valid = np.ones(pixels.shape, bool) if valid is None else valid
                    valid[at] = patch.valid[band]
        assert pixels is not None
        return Patch(tile, pixels, valid)


def _ranges(patches: Sequence[Patch], step: int = 1) -> list[list[float]]:
    values = pool((one.pixels[:, ::step] for one in patches), (one.complete[::step] for one in patches))
    return np.percentile(values, [2, 98], axis=1).T.tolist()


def _samples(scene: Scene, reader: PairReader) -> list[Pair]:
    read = cache(reader.window)  # a window of JPEG 2000 would take as long to decode again
    return reader.samples(list(map(read, find_windows(scene, _window_side(scene), scene.placement.area, read))))


def find_windows(scene: Scene, side: int, area: Box, on_choice: Callable[[Box], object] = id) -> list[Box]:
    """Return windows on the MS grid, spread over the valid part of a box of the pan's."""
    pan, ms = scene.pan, scene.ms
    covered = scene.placement.mapping.behind(area) & ms.grid.box
    if not (windows := sample_windows(covered, side, scene.reader.valid_share, on_choice)):
        raise InputError(
            f"{ms.name}: no pixel is valid in all its bands and in {pan.name}. Check their nodata values and masks."
        )
    return windows


def _window_side(scene: Scene) -> int:
    """In MS pixels: more where the MS may have been upsampled, fewer where memory would run high."""
    ratio = max(scene.placement.mapping.ratio)
    side = max(96, 192 / ratio) * min((16 / scene.ms.count) ** 0.5, 1)
    return round(max(min(side, 768 / ratio / math.sqrt(scene.pan.count)), 32))
