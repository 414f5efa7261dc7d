"""Resampling at any ratio and offset, one axis at a time. Taps beyond an edge repeat the edge pixel.

Each pass may change its taps from one strip of the image to the next, and so follow a drift at no extra
cost a pixel (the two-pass warp of Catmull and Smith, 1980).
"""

from dataclasses import dataclass

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.filters import gaussian_radius
from geofuse.ops.jit import Doubles, Image, Indices, inline, kernel
from geofuse.ops.lanes import LANES, padded, run, runs, transpose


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


ONE_STRIP = np.array([0, 2**31 - 1], np.intp)


def keys(distance: Doubles) -> Doubles:
    """The cubic convolution kernel of Keys (1981), as in GDAL's ``cubic``."""
    t = np.minimum(np.abs(distance), 2)
    return np.where(t < 1, 1 + t * t * (1.5 * t - 2.5), -0.5 * (t - 1) * (t - 2) ** 2)


def interpolated_at(positions: Doubles, source_size: int, edges: Indices = ONE_STRIP, linear: bool = False) -> Taps:
    """Interpolate from four pixels at ``positions``, a row of them a strip, where the first pixel's centre is 0.5.

    The weights are those of `keys`, or linear ones, which never overshoot.
    """
    places = np.atleast_2d(positions)
    first, weights = np.empty(places.shape, np.intp), np.empty((*places.shape, 4), np.float32)
    _weigh_four(places.ravel(), source_size, linear, first.ravel(), weights.reshape(-1, 4))
    return Taps(first, weights, source_size, edges)


def gaussian_at(positions: Doubles, sigma: float, source_size: int, edges: Indices = ONE_STRIP) -> Taps:
    """Average with a Gaussian of ``sigma`` source pixels around each position."""
    places, count = np.atleast_2d(positions), 4 * (gaussian_radius(sigma) // 2 + 1)
    first, weights = np.empty(places.shape, np.intp), np.empty((*places.shape, count), np.float32)
    _weigh_bell(places.ravel(), float(sigma), source_size, first.ravel(), weights.reshape(-1, count))
    return Taps(first, weights, source_size, edges)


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
        _resample_cols(image, cols.first, cols.weights, cols.edges, out)
        return out


@kernel
def _weigh_bell(places: Doubles, sigma: float, size: int, first: Indices, weights: Image) -> None:
    """Under a drift every strip has its own taps. So this takes one exponential a position, not one a tap.

    ``exp(-(k + d)² / 2s²)`` is in proportion to ``exp(-k² / 2s²) exp(-d / s²) ** k``.
    """
    half, sharpness = weights.shape[1] // 2, 1 / sigma**2
    bell, before, after = np.empty(half), np.empty(half), np.empty(half)
    for k in range(half):
        bell[k] = np.exp(-0.5 * (k + 0.5) ** 2 * sharpness)
    for at in range(len(places)):
        middle = np.floor(np.rint(places[at] * 1e6) / 1e6 + 0.5)
        first[at], up = min(max(middle - half, -2 * half), size), np.exp((places[at] - middle) * sharpness)
        down, left, right, total = 1 / up, 1.0, up, 0.0
        for k in range(half):
            before[k], after[k] = bell[k] * left, bell[k] * right
            left, right, total = left * down, right * up, total + (before[k] + after[k])
        scale = 1 / total
        for k in range(half):
            weights[at, np.uint64(half - 1 - k)], weights[at, np.uint64(half + k)] = before[k] * scale, after[k] * scale


@kernel
def _weigh_four(places: Doubles, size: int, linear: bool, first: Indices, weights: Image) -> None:
    for at in range(len(places)):
        whole = np.floor(places[at] - 1.5)
        t = places[at] - 1.5 - whole
        s, first[at] = 1 - t, min(max(whole, -4), size)
        if linear:
            weights[at, 0], weights[at, 1], weights[at, 2], weights[at, 3] = 0, s, t, 0
        else:
            weights[at, 0], weights[at, 1] = -0.5 * t * s * s, 1 + t * t * (1.5 * t - 2.5)
            weights[at, 3], weights[at, 2] = -0.5 * s * t * t, 1 + s * s * (1.5 * s - 2.5)


@inline
def within(index: int, size: int) -> int:
    return min(max(index, 0), size - 1)


@kernel
def _resample_rows(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    rows = np.empty(weights.shape[2], np.intp)
    for y in range(len(out)):
        for s in range(len(first)):
            for k in range(len(rows)):
                rows[k] = within(first[s, y] + k, len(image))
            for x in runs(edges[s], min(edges[s + 1], out.shape[1])):
                even = odd = 0
                for k in range(0, len(rows), 4):
                    wa, wb, wc, wd = weights[s, y, k], weights[s, y, k + 1], weights[s, y, k + 2], weights[s, y, k + 3]
                    even = even + wa * image[rows[k], x] + wc * image[rows[k + 2], x]
                    odd = odd + wb * image[rows[k + 1], x] + wd * image[rows[k + 3], x]
                out[y, x] = even + odd


@kernel
def _resample_cols(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    """Rows are turned into lanes, which share each tap's index and weight."""
    (height, width), count, size, lanes = image.shape, weights.shape[2], out.shape[1], padded(run(0, LANES))
    lines, sums = np.empty((width + 2 * count + LANES, LANES), np.float32), np.empty((LANES, LANES), np.float32)
    for s in range(len(first)):
        strip = out[: min(edges[s + 1], height)]
        for top in range(edges[s], len(strip), LANES):
            for left in range(0, width, LANES):
                transpose(image, top, left, lines, count + left, 0)
            for x in range(count):
                lines[x, lanes], lines[count + width + x, lanes] = lines[count, lanes], lines[count + width - 1, lanes]
            for left in range(0, size, LANES):
                for x in range(left, min(left + LANES, size)):
                    even = odd = 0
                    for k in range(0, count, 4):
                        at, wa, wb = first[s, x] + count + k, weights[s, x, k], weights[s, x, k + 1]
                        even = even + wa * lines[at, lanes] + weights[s, x, k + 2] * lines[at + 2, lanes]
                        odd = odd + wb * lines[at + 1, lanes] + weights[s, x, k + 3] * lines[at + 3, lanes]
                    sums[x - left, lanes] = even + odd
                transpose(sums, 0, 0, strip, top, left)


@kernel
def _spread_rows(image: Image, first: Indices, weights: Image, edges: Indices, out: Image) -> None:
    for y in range(len(image)):
        for s in range(len(first)):
            for k in range(weights.shape[2]):
                row, weight = within(first[s, y] + k, len(out)), weights[s, y, k]
                for x in runs(edges[s], min(edges[s + 1], image.shape[1])):
                    out[row, x] += weight * image[y, x]
