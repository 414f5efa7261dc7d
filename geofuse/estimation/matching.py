"""Finding where the bands' detail lies in the pan, cell by cell.

Lengths are in MS pixels, but shifts are returned in pan pixels.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from geofuse.estimation.optics import BROAD_DETAIL
from geofuse.grid import YX, Box, GridMap
from geofuse.ops.filters import MaskedDetail, blur, quick_length
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair, pixels_at

MOST_DOUBT = 0.3  # the standard error beyond which a cell's shift is no measurement
_CELLS = 100
_LEAST_SIDE = 10
_NATIVE_SIGMA = 0.8  # an MS with more blur than this has no detail at the scale of its pixels
_LEAST_EXPLAINED = 0.4
_CELL_SEARCH = 8
_MOST_BANDS = 8  # more would add little but chance agreement
_CONTRAST_WINDOW = 4.0, 4.0
_LEAST_COVER = 0.25  # of a cell
_DIFFERENCE_STEP = 0.01
_PIXELS_A_SAMPLE = 3  # neighbouring pixels of detail are not independent


@dataclass(frozen=True, slots=True)
class Cells:
    side: float
    overlap: int  # 1, or 2 for a cell every half side
    scale: float  # the size of the MS's finest detail

    @classmethod
    def of(cls, samples: Sequence[Pair], optics: Optics) -> "Cells":
        scale = max(min(optics.coarse_sigma(samples[0].mapping)) / _NATIVE_SIGMA, 1)
        usable = sum(replace(pair, suspect=None).comparable(optics).sum() for pair in samples)
        side = max(math.sqrt(usable / _CELLS), _LEAST_SIDE * scale)
        return cls(side, 2 if 4 * usable / side**2 < _CELLS else 1, scale)

    def pixel(self, mapping: GridMap) -> Doubles:
        """Return the size of that finest detail, in pan pixels."""
        return self.scale * np.array(mapping.ratio)

    def over(self, shape: tuple[int, ...]) -> Iterator[Box]:
        spans = []
        for size in shape:
            edges = np.linspace(0, size, max(round(size * self.overlap / self.side), self.overlap) + 1)
            spans.append([(int(start), int(stop)) for start, stop in zip(edges, edges[self.overlap :], strict=False)])
        return (Box(top, left, bottom, right) for (top, bottom), (left, right) in product(*spans))


@dataclass(frozen=True, eq=False)
class Match:
    """What one cell says of the shift."""

    place: YX  # on the pan grid
    shift: YX  # beyond that of the optics and the mapping
    variance: YX
    explained: float  # the share of the pan's detail that the bands predict there, beyond chance

    def is_sure(self, pixel: Doubles) -> bool:
        return self.explained > _LEAST_EXPLAINED and all(self.variance < (MOST_DOUBT * pixel) ** 2)


def match_cells(pair: Pair, optics: Optics, cells: Cells) -> Iterator[Match]:
    mapping, scale = pair.mapping, cells.scale
    halo = math.ceil(min(_CELL_SEARCH * scale, cells.side / 3))
    steps = np.array([mapping.rows.scale, mapping.cols.scale])
    mask = pair.comparable(optics, margin=1.0)
    high_pass = MaskedDetail(mask, (BROAD_DETAIL[0] * scale, BROAD_DETAIL[1] * scale))
    bands = high_pass.each(few_bands(pair))
    nudged = [replace(optics, shift=tuple(optics.shift + step)) for step in _DIFFERENCE_STEP * np.diag(steps)]
    pan = high_pass.each(pair.views((optics, *nudged)))
    pan[1:] = (pan[1:] - pan[0]) / _DIFFERENCE_STEP

    level_pan, level_bands = np.pad(levelled(pan[0]), halo), np.stack([levelled(band) for band in bands])
    pan, pan_mask = np.pad(pan, [(0, 0), (halo, halo), (halo, halo)]), np.pad(mask, halo)
    whole, places = Box(0, 0, *mask.shape), np.broadcast_arrays(*mapping.shifted(optics.shift).to_fine(pair.ms.box))
    for cell in cells.over(mask.shape):
        here = cell.slices_in(whole)
        lag = _peak(level_pan[cell.padded(halo).slices_in(whole.padded(halo))], level_bands[(..., *here)], halo)
        there = cell.moved(*lag).slices_in(whole.padded(halo))
        used = mask[here] & pan_mask[there]
        if used.mean() < _LEAST_COVER:
            continue
        own, seen = (pixels_at(cut, used).astype(float) for cut in (bands[(..., *here)], pan[(..., *there)]))
        step, variance, explained = _regress(seen, own, _PIXELS_A_SAMPLE * scale**2)
        place = places[0][here][used].mean(), places[1][here][used].mean()
        yield Match(place, tuple((lag + step) * steps), tuple(variance * steps**2), explained)


def few_bands(pair: Pair) -> Image:
    return pair.ms.pixels[:: math.ceil(len(pair.ms.pixels) / _MOST_BANDS)]


def levelled(detail: Image, window: YX = _CONTRAST_WINDOW) -> Image:
    """Even out the contrast, so that ground counts by its area and one bright cloud cannot outvote it."""
    detail = detail / max(np.abs(detail).max(), np.float32(1e-30))
    return detail / np.sqrt(blur(np.square(detail), window) + np.float32(1e-7))


def _peak(pan: Image, bands: Image, halo: int) -> tuple[int, int]:
    """Return where a cell of the bands best fits in the pan, which has ``halo`` more pixels all round."""
    shape = [quick_length(size) for size in pan.shape]
    cross = np.fft.irfft2(np.fft.rfft2(pan, shape) * np.fft.rfft2(bands, shape).conj(), shape)
    power = np.square(cross[:, : 2 * halo + 1, : 2 * halo + 1]).sum(axis=0)
    row, col = np.unravel_index(np.argmax(power), power.shape) if power.any() else (halo, halo)
    return int(row) - halo, int(col) - halo


def _regress(pan: Doubles, bands: Doubles, pixels_a_sample: float) -> tuple[Doubles, Doubles, float]:
    """Return the step along the pan's two derivatives that best fits it to the bands, its variance, and R²."""
    terms = np.vstack([-pan[1:], bands])
    norms = np.linalg.norm(terms, axis=1)
    freedom = pan.shape[1] / pixels_a_sample - len(terms)
    if freedom < 1 or not (pan[0].any() and norms[:2].all()):
        return np.zeros(2), np.full(2, np.inf), 0.0
    terms /= np.maximum(norms, 1e-300)[:, None]
    inverse = np.linalg.inv(terms @ terms.T + 1e-6 * np.eye(len(terms)))
    weights = inverse @ terms @ pan[0]
    missed = np.square(pan[0] - weights @ terms).sum() / freedom
    explained = 1 - missed / (np.square(pan[0]).sum() / (freedom + len(terms)))
    return weights[:2] / norms[:2], missed * inverse.diagonal()[:2] / norms[:2] ** 2, float(explained)
