"""Resampling at any ratio and offset, one axis at a time. Taps beyond an edge repeat the edge pixel.

Each pass may change its taps from one strip of the image to the next, and so follow a drift at no extra
cost a pixel (the two-pass warp of Catmull and Smith, 1980).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.filters import gaussian_radius
from geofuse.ops.jit import Doubles, Image, Indices, kernel

Weigh = Callable[[Doubles], Doubles]  # a tap's weight, from its distance in source pixels


@dataclass(frozen=True, eq=False)
class Taps:
    """Along one axis, ``out[i] = sum(weights[s, i, k] * source[first[s, i] + k])`` in strip ``s``.

    Rows of ``weights`` hold a multiple of four taps, which the kernels take four at a time.
    """

    first: Indices
    weights: Image
    source_size: int
    edges: Indices  # of the strips, along the other axis

    @classmethod
    def normalised(cls, first: Doubles, weights: Doubles, source_size: int, edges: Indices) -> "Taps":
        bounded = first.clip(-weights.shape[2], source_size).astype(np.intp)
        return cls(bounded, (weights / weights.sum(2, keepdims=True)).astype(np.float32), source_size, edges)

    @cached_property
    def cubic(self) -> "Cubic":
        """The same four taps a pixel, laid out for ``cubic_row``.

        In upsampling by about a whole number, each tap of a pixel is the first tap of the pixel one period on. So
        one gather serves all four, and the rest vectorises. That fails at a few odd pixels, at edges or under a drift.
        """
        assert self.weights.shape[2] == 4
        count = self.first.shape[1]
        period = min(round(count / max(abs(self.first[0, -1] - self.first[0, 0]), 1)), count // 3)
        first = np.hstack([self.first, self.first[:, count - 3 * period :] + 3])
        sources = (first[:, None] + np.arange(4)[:, None]).clip(0, self.source_size - 1).astype(np.uint32)
        broken = [sources[:, k, :count] != sources[:, 0, k * period : k * period + count] for k in (1, 2, 3)]
        strips, odd = np.nonzero(np.any(broken, axis=0))
        starts = np.searchsorted(strips, np.arange(len(first) + 1))
        weights, periodic = self.weights.transpose(0, 2, 1).copy(), len(odd) <= self.first.size // 4
        return Cubic(sources, weights, period * periodic, odd.copy(), starts, self.edges)


class Cubic(NamedTuple):
    sources: NDArray[np.uint32]  # by strip, tap and pixel
    weights: Image
    period: int  # 0 if the taps do not repeat
    odd: Indices
    starts: Indices  # of each strip's odd pixels
    edges: Indices


_LANES = 32
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
ONE_STRIP = np.array([0, 2**31 - 1], np.intp)


def keys(distance: Doubles) -> Doubles:
    """The cubic convolution kernel of Keys (1981), as in GDAL's ``cubic``."""
    t = np.minimum(np.abs(distance), 2)
    return np.where(t < 1, 1 + t * t * (1.5 * t - 2.5), -0.5 * (t - 1) * (t - 2) ** 2)


def tent(distance: Doubles) -> Doubles:
    """The kernel of linear interpolation, which never overshoots."""
    return np.maximum(1 - np.abs(distance), 0)


def interpolated_at(positions: Doubles, weigh: Weigh, source_size: int, edges: Indices = ONE_STRIP) -> Taps:
    """Interpolate from four pixels at ``positions``, a row of them a strip, where the first pixel's centre is 0.5."""
    first = np.floor(np.atleast_2d(positions) - 1.5)
    return Taps.normalised(first, weigh((first + 0.5 - positions)[..., None] + np.arange(4)), source_size, edges)


def gaussian_at(positions: Doubles, sigma: float, source_size: int, edges: Indices = ONE_STRIP) -> Taps:
    """Average with a Gaussian of ``sigma`` source pixels around each position."""
    count = 4 * (gaussian_radius(sigma) // 2 + 1)
    first = np.floor(np.round(np.atleast_2d(positions), 6) + 0.5 - count / 2)
    # Under a drift every strip has its own taps. So take one exponential a position, not one a tap:
    # exp(-(k + d)² / 2s²) is in proportion to exp(-k² / 2s²) exp(-d / s²) ** k.
    bell = np.exp(-0.5 * (np.arange(count // 2) + 0.5) ** 2 / sigma**2)
    tilts = np.exp((positions - first - count / 2) / sigma**2)
    weights = np.empty((*first.shape, count), np.float32)
    _tilt(bell, tilts.ravel(), weights.reshape(-1, count))
    return Taps(first.clip(-count, source_size).astype(np.intp), weights, source_size, edges)


@dataclass(frozen=True, eq=False)
class Resampler:
    rows: Taps
    cols: Taps
    # Resampling the columns is the slower, so it runs on the coarse rows: first when upsampling, else last.
    upsamples: bool

    @property
    def shape(self) -> tuple[int, int]:
        """Of the result."""
        return self.rows.first.shape[1], self.cols.first.shape[1]

    def forward(self, image: Image, out: Image | None = None) -> Image:
        assert image.shape == (self.rows.source_size, self.cols.source_size)
        out = scratch.empty(self.shape) if out is None else out
        rows, cols = self.rows, self.cols
        if self.upsamples:
            _resample_rows(self.across(image), rows.first, rows.weights, rows.edges, out)
        else:
            _resample_cols(self.down(image), cols.first, cols.weights, cols.edges, out)
        return out

    def down(self, image: Image) -> Image:
        """Resample the rows alone."""
        assert len(image) == self.rows.source_size
        rows, out = self.rows, scratch.empty((self.shape[0], image.shape[1]))
        _resample_rows(image, rows.first, rows.weights, rows.edges, out)
        return out

    def adjoint(self, image: Image) -> Image:
        assert image.shape == self.shape

        def spread(image: Image, taps: Taps) -> Image:
            out = np.zeros((taps.source_size, image.shape[1]), np.float32)
            _spread_rows(scratch.copy(image), taps.first, taps.weights, taps.edges, out)
            return out

        if self.upsamples:
            return scratch.copy(spread(spread(image, self.rows).T, self.cols).T)
        return spread(spread(image.T, self.cols).T, self.rows)

    def across(self, image: Image) -> Image:
        """Resample the columns alone."""
        assert image.shape[1] == self.cols.source_size
        cols, out = self.cols, scratch.empty((len(image), self.shape[1]))
        if cols.weights.shape[2] == 4 and cols.cubic.period:
            _cubic_rows(image, cols.cubic, out)
        else:
            _resample_cols(image, cols.first, cols.weights, cols.edges, out)
        return out


@kernel
def _tilt(bell: Doubles, tilts: Doubles, out: Image) -> None:
    """Weigh each tap of a bell, given from its middle outwards, by one more power of a tilt; and normalise."""
    half = len(bell)
    before, after = np.empty(half), np.empty(half)
    for at in range(len(tilts)):
        up, down, weights = tilts[at], 1 / tilts[at], out[at]
        left, right, total = 1.0, up, 0.0
        for k in range(half):
            before[k], after[k] = bell[k] * left, bell[k] * right
            left, right, total = left * down, right * up, total + (before[k] + after[k])
        scale = 1 / total
        for k in range(half):
            weights[np.uint64(half - 1 - k)], weights[np.uint64(half + k)] = before[k] * scale, after[k] * scale


@kernel
def _four_rows(image: Image, first: int) -> tuple[Image, Image, Image, Image]:
    last = len(image) - 1
    return (
        image[min(max(first, 0), last)],
        image[min(max(first + 1, 0), last)],
        image[min(max(first + 2, 0), last)],
        image[min(max(first + 3, 0), last)],
    )


@kernel
def strip_span(edges: Indices, strip: int, width: int) -> tuple[np.uint64, np.uint64]:
    """Unsigned, so that a loop over the strip vectorises."""
    return np.uint64(edges[strip]), np.uint64(min(edges[strip + 1], width))


@kernel
def _resample_rows(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    for y in range(len(out)):
        target = out[y]
        for x in range(len(target)):
            target[x] = 0
        for s in range(len(first)):
            left, right = strip_span(edges, s, len(target))
            for k in range(0, weights.shape[2], 4):
                a, b, c, d = _four_rows(image, first[s, y] + k)
                wa, wb, wc, wd = weights[s, y, k], weights[s, y, k + 1], weights[s, y, k + 2], weights[s, y, k + 3]
                for i in range(left, right):
                    target[i] = target[i] + wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@kernel
def _resample_cols(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    for s in range(len(first)):
        _resample_strip(image[edges[s] : edges[s + 1]], first[s], weights[s], out[edges[s] : edges[s + 1]])


@kernel
def _resample_strip(image: Image, first: Indices, weights: Image, out: Image) -> None:
    """Rows are turned into lanes, which share each tap's index and weight, and so make one vector."""
    (height, width), count = image.shape, weights.shape[1]
    lanes = np.uint64(min(height, _LANES))  # not a constant, or the loop over them is unrolled instead of vectorised
    lines, sums = np.empty((width + 2 * count, _LANES), np.float32), np.empty((len(first), _LANES), np.float32)
    for top in range(0, height, _LANES):
        for lane in range(0, _LANES, 4):
            if lane < lanes:
                a, b, c, d = _four_rows(image, top + lane)
                middle, at = lines[count:], np.uint64(lane)
                for x in range(width):
                    middle[x, at], middle[x, at + _ONE] = a[x], b[x]
                    middle[x, at + _TWO], middle[x, at + _THREE] = c[x], d[x]
        for x in range(count):
            for lane in range(lanes):
                lines[x, lane], lines[count + width + x, lane] = lines[count, lane], lines[count + width - 1, lane]
        for x in range(len(first)):
            for lane in range(lanes):
                sums[x, lane] = 0
            for k in range(0, count, 4):
                at = np.uint64(first[x] + count + k)
                wa, wb, wc, wd = weights[x, k], weights[x, k + 1], weights[x, k + 2], weights[x, k + 3]
                for lane in range(lanes):
                    total = sums[x, lane] + wa * lines[at, lane] + wb * lines[at + _ONE, lane]
                    sums[x, lane] = total + wc * lines[at + _TWO, lane] + wd * lines[at + _THREE, lane]
        for lane in range(min(height - top, _LANES)):
            for x in range(len(first)):
                out[top + lane, x] = sums[x, lane]


@kernel
def _spread_rows(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    for y in range(len(image)):
        row = image[y]
        for s in range(len(first)):
            left, right = strip_span(edges, s, len(row))
            for k in range(weights.shape[2]):
                target, weight = out[min(max(first[s, y] + k, 0), len(out) - 1)], weights[s, y, k]
                for x in range(left, right):
                    target[x] += weight * row[x]


@kernel
def cubic_row(image: Image, y: int, taps: Cubic, spread: Image, target: Image) -> None:
    """Upsample one row of an image. ``spread`` is a work array as long as the taps' sources."""
    s, width, period, row = 0, taps.weights.shape[2], taps.period, image[y]
    while taps.edges[s + 1] <= y:
        s += 1
    a, b, c, d = taps.weights[s, 0], taps.weights[s, 1], taps.weights[s, 2], taps.weights[s, 3]
    i, j, k, m = taps.sources[s, 0], taps.sources[s, 1], taps.sources[s, 2], taps.sources[s, 3]
    if not period:
        for x in range(width):
            target[x] = a[x] * row[i[x]] + b[x] * row[j[x]] + c[x] * row[k[x]] + d[x] * row[m[x]]
        return
    for x in range(len(spread)):
        spread[x] = row[i[x]]
    second, third, fourth = spread[period:], spread[2 * period :], spread[3 * period :]
    for x in range(width):
        target[x] = a[x] * spread[x] + b[x] * second[x] + c[x] * third[x] + d[x] * fourth[x]
    for at in range(taps.starts[s], taps.starts[s + 1]):
        x = taps.odd[at]
        target[x] = a[x] * spread[x] + b[x] * row[j[x]] + c[x] * row[k[x]] + d[x] * row[m[x]]


@kernel
def _cubic_rows(image: Image, taps: Cubic, out: Image) -> None:
    spread = np.empty(taps.sources.shape[2], np.float32)
    for y in range(len(image)):
        cubic_row(image, y, taps, spread, out[y])
