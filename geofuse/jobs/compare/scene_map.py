"""A map of a scene: how far its MS is moved, and where its detail still differs from the pan's."""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from geofuse.engine.tiles import map_tiles
from geofuse.grid import YX, Box
from geofuse.jobs.compare.windows import around_middle
from geofuse.ops.filters import MaskedDetail
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.patch import Patch, pool
from geofuse.pipelines.fusion import Surveyed
from geofuse.report.content import SceneMap

# Lengths are in native MS pixels.
_MOST_CELLS = 100
_LEAST_CELL = 32
_SAMPLE, _MOST_PAN_SAMPLE = 64, 512  # no more of a cell is read
_USUAL_BANDS = 8  # with more, the samples shrink
_DETAIL, _AROUND = (1.5, 1.5), 2.0
_FLAT = 75  # a percentile of the pan's detail; ground that is far calmer has nothing to disagree about
_DISAGREES = 0.5
_PICTURE_SIDE = 480  # pixels, at most


@dataclass(frozen=True, eq=False)
class _Sample:
    picture: Image  # of the pan, at the map's scale
    details: Image  # on the MS's native pixels: of the bands, and last of the pan as they would see it
    valid: Mask
    local: Image  # the length of the local shift on those pixels, in pan pixels


def map_scene(surveyed: Surveyed, area: Box, threads: int) -> SceneMap:
    """The work is bounded, whatever the size of ``area``, a box of the pan's grid."""
    ratio, (height, width) = surveyed.native_ratio, area.shape
    cell = max(math.sqrt(area.size / _MOST_CELLS), max(height, width) / _MOST_CELLS, _LEAST_CELL * ratio)
    rows, cols = (max(int(size / cell), 1) for size in area.shape)
    tops, lefts = np.linspace(area.top, area.bottom, rows + 1), np.linspace(area.left, area.right, cols + 1)
    spans = product(*(pairwise(edges.round().astype(int).tolist()) for edges in (tops, lefts)))
    cells = [Box(top, left, bottom, right) for (top, bottom), (left, right) in spans]
    shrink = min(math.sqrt(_USUAL_BANDS / len(surveyed.survey.colours)), 1)
    side = round(min(max(shrink * _SAMPLE, _LEAST_CELL) * ratio, _MOST_PAN_SAMPLE))
    windows = [around_middle(box, side) & box for box in cells]
    # Samples are set apart by gaps, lest they pass for one picture.
    scale, gap = min(_PICTURE_SIDE / max(height, width), 1), 0 if windows == cells else 2
    shape = max(round(scale * height / rows), 1 + gap), max(round(scale * width / cols), 1 + gap)
    inner = shape[0] - gap, shape[1] - gap
    samples = map_tiles(lambda box: _sample(surveyed, box, inner), windows, threads)
    found = [one for one in samples if one]
    shares = dict(zip(found, _disagreements(found), strict=True))
    pictures = np.zeros((4, rows, shape[0], cols, shape[1]), np.float32)
    for at, one in enumerate(samples):
        if one:
            small = one.picture, *(_resized(image, inner) for image in (shares[one], one.valid, one.local))
            pictures[:, at // cols, gap // 2 : shape[0] - gap // 2, at % cols, gap // 2 : shape[1] - gap // 2] = small
    pan, share, valid, local = pictures.reshape(4, rows * shape[0], -1)
    middles = [((box.top + box.bottom) / 2, (box.left + box.right) / 2) for box in cells]
    return SceneMap(
        area=area,
        pan=Patch(Box(0, 0, *pan.shape), pan[None], valid[None] > 0),
        disagreement=share.astype(float),
        shifts=[(at, _shift(surveyed, at)) for at, one in zip(middles, samples, strict=True) if one],
        local_shift=local.astype(float),
        cell=min(height / rows, width / cols),
        sample=side if gap else None,
        disagreeing=sum(int((shares[one] > _DISAGREES)[one.valid].sum()) for one in found)
        / max(sum(int(one.valid.sum()) for one in found), 1),
    )


def _sample(surveyed: Surveyed, window: Box, shape: tuple[int, int]) -> _Sample | None:
    pair, _ = surveyed.read_pair(window)
    if pair is None:
        return None
    pair, joint = surveyed.survey.bins.apply(pair), surveyed.survey.native.calibration.joint
    # The drift widens the box that a window touches, and the cells would then overlap.
    shift = _shift(surveyed, ((window.top + window.bottom) / 2, (window.left + window.right) / 2))
    box = surveyed.survey.bins.mapping(surveyed.reader.mapping).shifted(shift).behind(window)
    valid, pan = pair.comparable(joint), pair.observe(joint)
    held = box & pair.ms.box
    if not held.size or not valid[inside := held.slices_in(pair.ms.box)].any():
        return None
    details = MaskedDetail(valid, _DETAIL).each([*pair.ms.pixels, pan])
    fine = pair.pan.crop(window).pixels[0]
    picture = _resized(ndimage.uniform_filter(fine, -(-len(fine) // shape[0])), shape)
    details, valid = details[:, *inside].copy(), valid[inside]
    return _Sample(picture, details, valid, valid * _local_shift(surveyed, held))


def _local_shift(surveyed: Surveyed, box: Box) -> Image:
    """Return its length in pan pixels, over a box of the MS's native pixels."""
    if not any(surveyed.local_shift):
        return np.zeros(box.shape, np.float32)
    bins, reader = surveyed.survey.bins, surveyed.reader
    down, across = reader.local_shifts(bins.blocks.touching(box), surveyed.alignment).crop(box).pixels
    height, width = bins.mapping(reader.mapping).ratio
    return np.hypot(height * down, width * across)


def _disagreements(samples: list[_Sample]) -> list[Doubles]:
    """Hold the pan's detail against the best mix of the bands': 0 where they are equal, and 1 where unrelated."""
    if not samples:
        return []
    pooled = pool((one.details for one in samples), (one.valid for one in samples))
    products = pooled.astype(float) @ pooled.T / pooled.shape[1]
    weights = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-8)[0]
    flat = float(np.percentile(np.abs(pooled[-1]), _FLAT)) ** 2 + 1e-3 * products[-1, -1] + 1e-300

    def share(sample: _Sample) -> Doubles:
        pan, mix = sample.details[-1].astype(float), np.tensordot(weights, sample.details[:-1], 1)
        missed, power = (ndimage.gaussian_filter(one, _AROUND) for one in ((pan - mix) ** 2, pan**2 + mix**2))
        return missed / (power + flat)

    return list(map(share, samples))


def _resized(image: Image | Doubles | Mask, shape: tuple[int, int]) -> Image:
    factors, order = np.divide(shape, image.shape), int(image.dtype != bool)
    return ndimage.zoom(image.astype(np.float32), factors, order=order, mode="nearest", grid_mode=True)


def _shift(surveyed: Surveyed, at: YX) -> YX:
    drift = surveyed.drift.over(np.array(at[:1]), np.array(at[1:])).ravel() if surveyed.drift else 0
    down, across = np.add(surveyed.survey.calibration.joint.shift, drift).tolist()
    return down, across
