"""Each band's own offset, measured against the pan and the other bands together.

A band may owe the pan little, and its contrast may follow another's in one place and oppose it in the next, as the
NIR's does the red's over towns and fields. So each small cell has its own regression. Lengths are in MS pixels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofuse.estimation.cell_search import CELL, SEARCH, cell_costs
from geofuse.ops import scratch
from geofuse.ops.filters import MaskedDetail
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair
from geofuse.ops.resample import Resampler, gaussian_at
from geofuse.ops.unshift import unshift_evenly

MAX_OFFSET = 3
_SIDE = 2 * CELL
_MOST_PIXELS = 2**15
_REFERENCES = 3  # bands, beside the pan
_BROAD, _SMOOTH = (1.5, 1.5), 0.65  # between these lies detail that is fine, yet hardly aliased
_LEAST_OFFSET = 0.12  # the ground's own asymmetry, such as shadows to one side, passes for this much
_SURE = 4  # standard errors
_STEPS, _CONVERGED = 8, 0.01
_DIFFERENCE_STEP = 0.05


def measure_offsets(samples: Sequence[Pair], optics: Optics) -> tuple[Optics, Doubles]:
    """Return the optics moved to where most bands lie, and each band's offset from there: 0 if small or in doubt."""
    (pan, *bands), mask = _details(samples, optics)
    offsets = np.zeros((len(bands), 2))
    if np.count_nonzero(mask) < 4 * _SIDE**2:
        return optics, offsets
    flat = np.stack([*bands, pan]).reshape(len(bands) + 1, -1)
    likeness = np.abs(flat @ flat.T)
    placed = {len(bands): _Reference(pan, np.zeros(2))}
    while waiting := [band for band in range(len(bands)) if band not in placed]:
        band = max(waiting, key=lambda band: likeness[band, list(placed)].max())
        alike = sorted(placed, key=lambda other: (other == len(bands), likeness[band, other]))[-1 - _REFERENCES :]
        if bands[band].any():
            offsets[band] = _offset(bands[band], [placed[other] for other in alike], mask)
        placed[band] = _Reference(bands[band], offsets[band])
    distances = np.linalg.norm(offsets[:, None] - offsets, axis=2)
    typical, mapping = offsets[(distances @ likeness[:-1, -1]).argmin()], samples[0].mapping
    dy, dx = (optics.shift + typical * (mapping.rows.scale, mapping.cols.scale)).tolist()
    whole = np.rint(offsets - typical)
    parts = offsets - typical - whole
    parts *= np.abs(parts).max(axis=1, keepdims=True) > _LEAST_OFFSET
    return replace(optics, shift=(dy, dx)), whole + parts


def registered(bands: Image, offsets: Doubles) -> Image:
    """Return the bands, with those that have an offset resampled to undo it."""
    if not offsets.any():
        return bands
    moved = scratch.empty(bands.shape)
    for band, (dy, dx), target in zip(bands, offsets.tolist(), moved, strict=True):
        if dy or dx:
            unshift_evenly(band, (dy, dx), target)
        else:
            target[:] = band
    return moved


def without_offsets(pair: Pair, offsets: Doubles) -> Pair:
    return replace(pair, ms=replace(pair.ms, pixels=registered(pair.ms.pixels, offsets)))


class _Reference:
    """A detail image in its right place: whole, and by cell with its slopes."""

    def __init__(self, detail: Image, offset: Doubles) -> None:
        self.image = _moved(detail, offset)
        nearby = [_moved(detail, offset - step) - self.image for step in _DIFFERENCE_STEP * np.eye(2)]
        self.cells, self.slopes = _by_cell(self.image), _by_cell(np.stack(nearby)) / np.float32(_DIFFERENCE_STEP)


def _details(samples: Sequence[Pair], optics: Optics) -> tuple[Image, Mask]:
    """Return the detail of the pan's view and of each band, at unit power, with the best samples one above another."""
    masks = [pair.comparable(optics, margin=1.0) for pair in samples]
    width, parts, count = max(-(-mask.shape[1] // _SIDE) * _SIDE for mask in masks), [], 0

    def worth(at: int) -> float:
        return float(np.abs(MaskedDetail(masks[at], _BROAD)(samples[at].ms.pixels.mean(axis=0))).sum())

    for at in sorted(range(len(samples)), key=worth, reverse=True):
        pair, mask, high_pass = samples[at], masks[at], MaskedDetail(masks[at], _BROAD)
        images = np.stack([*map(high_pass, (pair.observe(optics), *pair.ms.pixels)), mask], dtype=np.float32)
        parts.append(np.pad(images, [(0, 0), (0, -len(mask) % _SIDE + _SIDE), (0, width - mask.shape[1])]))
        if (count := count + mask.sum()) >= _MOST_PIXELS:
            break
    *details, mask = np.concatenate(parts, axis=1)
    powers = np.square(details, dtype=float).sum(axis=(1, 2), keepdims=True) / max(count, 1)
    return (details / np.sqrt(powers + 1e-300)).astype(np.float32), mask > 0


def _offset(band: Image, references: Sequence[_Reference], mask: Mask) -> Doubles:
    offset = _whole_offset(_moved(band, np.zeros(2)), references)
    is_far, used = offset.any(), _by_cell(mask.astype(np.float32))
    terms = np.stack([one.cells for one in references], axis=1) * used[:, None]
    slopes = np.stack([one.slopes for one in references], axis=2) * used[:, None]
    normal = terms @ terms.swapaxes(1, 2)
    ridge = (1e-2 * np.trace(normal, axis1=1, axis2=2) + 1e-3)[:, None, None]
    project = np.linalg.inv(normal + ridge * np.eye(len(references), dtype=np.float32)) @ terms
    for _ in range(_STEPS):
        own = _by_cell(_moved(band, offset)) * used
        weights = project @ own[..., None]
        missed, gradient = own - (weights * terms).sum(axis=1), (weights * slopes).sum(axis=2)
        power = np.square(missed).sum(axis=1)
        trust = 1 / (power + 0.1 * power.mean() + 1e-6)
        pulls = (gradient * missed).sum(axis=2) * trust
        curvature = np.einsum("acp,bcp->ab", gradient * trust[:, None], gradient) + 1e-6 * np.eye(2)
        step = np.linalg.solve(curvature, pulls.sum(axis=1)).clip(-0.5, 0.5)
        is_sure = np.abs(pulls.sum(axis=1)) > _SURE * np.sqrt(np.square(pulls).sum(axis=1))
        if not (is_far := is_far or (is_sure & (np.abs(step) > _LEAST_OFFSET / 2)).any()):
            return np.zeros(2)
        offset = (offset + step).clip(-MAX_OFFSET, MAX_OFFSET)
        if np.abs(step).max() < _CONVERGED:
            break
    return offset


def _whole_offset(band: Image, references: Sequence[_Reference]) -> Doubles:
    """Return the whole-pixel offset at which cells correlate most, with either sign, if it surely beats none."""
    scores = sum(np.square(1 - cell_costs(np.pad(one.image, SEARCH), band, 1e-4)) for one in references)
    side = 2 * SEARCH + 1
    near = np.arange(side**2).reshape(side, side)[1:-1, 1:-1].ravel()
    best = near[np.sum(scores, axis=(0, 2))[near].argmax()]
    gains = np.asarray(scores)[:, best] - np.asarray(scores)[:, side**2 // 2]
    is_sure = gains.sum() > _SURE * np.sqrt(np.square(gains).sum())
    return (np.array(divmod(best, side), float) - SEARCH) * is_sure


def _moved(detail: Image, offset: Doubles) -> Image:
    """Undo an offset, through a Gaussian that blurs alike at every fraction of a pixel."""
    rows, cols = (gaussian_at(np.arange(n) + 0.5 - by, _SMOOTH, n) for n, by in zip(detail.shape, offset, strict=True))
    return Resampler(rows, cols, upsamples=False).forward(detail)


def _by_cell(images: Image) -> Image:
    *lead, height, width = images.shape
    cells = images.reshape(*lead, height // _SIDE, _SIDE, width // _SIDE, _SIDE).swapaxes(-3, -2)
    return cells.reshape(*lead, -1, _SIDE**2)
