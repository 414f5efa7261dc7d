"""Trying pansharpening methods on windows of a scene: by Wald's protocol, and at full resolution."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np

from geofuse.errors import InputError
from geofuse.grid import Box
from geofuse.inputs.pair import Scene
from geofuse.jobs.compare.wald import Held, WaldScene, reduced_ratio
from geofuse.jobs.compare.windows import around_middle
from geofuse.methods.method import Method
from geofuse.ops.encoding import type_range
from geofuse.ops.filters import MaskedDetail
from geofuse.ops.patch import Patch
from geofuse.pipelines.fusion import Surveyed, find_windows
from geofuse.pipelines.scoring import Placed, distortions, fidelity, image_halo, peak_of
from geofuse.quality import blocks
from geofuse.quality.sums import Scores

_REDUCED_SIDE = 48  # pixels of a reduced MS
_WALD_SIDES = 160, 256  # of the truth
_MOST_PAN_SIDE = 2560
_CROP_SIDE = 320  # pan pixels
_CROPS = 4
_USUAL_BANDS = 8  # with more, the windows shrink


@dataclass(frozen=True)
class FusionOutcome:
    method: Method
    wald: Scores
    full: Scores
    notes: Sequence[str]
    by_window: Sequence[float]  # ERGAS under Wald's protocol
    shown: Sequence[Patch]  # the result in each crop, and last in the busiest of those windows


@dataclass(frozen=True)
class FusionEvaluation:
    surveyed: Surveyed
    reduced: WaldScene
    crops: Sequence[Box]  # on the pan's grid, the busiest first
    peak: float
    largest: float  # that the bands' type holds, which the printed command keeps

    @classmethod
    def of(cls, scene: Scene, surveyed: Surveyed, area: Box) -> "FusionEvaluation":
        shrink = min(math.sqrt(_USUAL_BANDS / scene.ms.count), 1)
        truth_side = shrink * np.clip(_REDUCED_SIDE * reduced_ratio(surveyed), *_WALD_SIDES)
        side = min(truth_side * surveyed.native_ratio, _MOST_PAN_SIDE)
        mapping = scene.placement.mapping
        found = find_windows(scene, round(side / max(mapping.ratio)), area)
        windows = _busiest_first(scene, [part for box in found for part in _split(mapping.touching(box) & area, side)])
        if not (reduced := WaldScene.of(surveyed, windows)):
            raise InputError(f"{scene.ms.name}: has too few valid pixels to be reduced and scored. Give a larger area.")
        crop_side = max(round(shrink * _CROP_SIDE / blocks.SIDE), 2) * blocks.SIDE
        peak = peak_of([truth.patch for truth in reduced.truths])
        return cls(surveyed, reduced, _crops(scene, windows, crop_side), peak, type_range(scene.ms.dtype)[1])

    def run(self, method: Method) -> FusionOutcome:
        settings, notes = method.settings(None), list[str]()
        results = [
            _kept(source.read(source.reader.pan.grid.box))
            for source in self.reduced.fused(method, settings, notes.append)
        ]
        fidelities = [
            fidelity(Placed(result, result.grid.box, result.grid.box), truth, self.peak, result.grid.box)
            for result, truth in zip(results, self.reduced.truths, strict=True)
        ]
        wald = reduce(operator.add, fidelities).scores(self.reduced.ratio, self.peak)

        survey = replace(self.surveyed.survey, warn=notes.append)
        fused = replace(self.surveyed, survey=survey).fused(method, settings, self.largest)
        crops, parts = [], []
        for crop in self.crops:
            around = crop.padded(blocks.SIDE + image_halo(self.surveyed.survey)) & survey.area
            image = Placed(_kept(fused.read(around)), around, around)
            parts.append(distortions(image, self.surveyed, crop))
            crops.append(image.read(crop))
        full = reduce(operator.add, filter(None, parts)).scores(self.surveyed.native_ratio)
        by_window = [one.scores(self.reduced.ratio, self.peak)["ergas"] for one in fidelities]
        shown = [*(_kept(crop).patch for crop in crops), results[0].patch]
        return FusionOutcome(method, wald, full, list(dict.fromkeys(notes)), by_window, shown)


def _kept(patch: Patch) -> Held:
    return Held.of(patch.pixels, patch.complete)


def _split(window: Box, side: float) -> list[Box]:
    """A small scene comes as one window; cut it evenly."""
    height, width = (-(-size // max(int(size / side), 1)) for size in window.shape)
    return list(window.tiles(max(height, 1), max(width, 1)))


def _crops(scene: Scene, windows: Sequence[Box], side: int) -> list[Box]:
    """Return crops from the busiest to nearly the calmest. Only a scene with few windows has several in one."""
    across = 1 if len(windows) >= _CROPS else 2
    parts = [part for window in windows for part in _split(window, max(side, min(window.shape) // across))]
    middles = _busiest_first(scene, [around_middle(part, side) & part for part in parts])
    # The middles may all miss the town, or lie in nodata. So the busiest place is sought, and replaces one.
    busiest = _busiest_first(scene, _places(windows[0], side))[0]
    replaced = max(middles, key=lambda crop: (crop & busiest).size, default=None)
    crops = [busiest, *(crop for crop in middles if crop != replaced)]
    return [crops[index] for index in sorted({len(crops) * step // _CROPS for step in range(_CROPS)})]


def _places(window: Box, side: int) -> list[Box]:
    """Return overlapping squares that cover a box."""
    starts = (np.linspace(0, max(size - side, 0), 2 + size // side, dtype=int).tolist() for size in window.shape)
    first = Box(0, 0, side, side).moved(window.top, window.left) & window
    return [first.moved(*start) for start in dict.fromkeys(product(*starts))]


def _busiest_first(scene: Scene, boxes: Sequence[Box]) -> list[Box]:
    """Order boxes of the pan's grid by the MS's detail where both images are valid, and drop those with none valid."""
    reader, detail = scene.reader, {}
    for box in boxes:
        window = reader.mapping.behind(box) & scene.ms.grid.box
        if window.size and (share := reader.valid_share(window)):
            patch = scene.ms.read(window)
            patch.fill(0)
            detail[box] = share**4 * np.abs(MaskedDetail(patch.complete, (2, 2))(patch.pixels.mean(axis=0))).mean()
    return sorted(detail, key=lambda box: -detail[box])
