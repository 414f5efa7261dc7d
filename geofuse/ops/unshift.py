"""Putting pixels back that each saw the ground a little way off, one axis at a time (Catmull and Smith, 1980)."""

import math
from functools import cache, lru_cache

import numpy as np

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.jit import Image, inline, kernel
from geofuse.ops.lanes import Lanes, extremes, floor, runs, where
from geofuse.ops.resample import ONE_STRIP, Resampler, Taps, within
from geofuse.ops.warp import lanczos_weights

RADIUS = 3  # of the Lanczos window
MOST_SHIFT = 6
_MARGIN = 16  # holds both, and keeps the rows in step with the cache's lines


def unshift(images: Image, shifts: Image) -> Image:
    """Return the images as seen from their pixel centres, given that they were seen from those plus ``shifts``.

    Edge pixels repeat, and a pixel without a shift keeps its value.
    """
    assert shifts.shape == (2, *images.shape[1:]) and -MOST_SHIFT <= shifts.min() <= shifts.max() <= MOST_SHIFT
    out = scratch.empty(images.shape)
    _unshift(images, shifts, _polynomials(), out)
    return out


def unshift_evenly(image: Image, shift: YX, out: Image) -> None:
    """As `unshift`, for one image with one shift."""
    rows, cols = map(_even_taps, shift, image.shape)
    Resampler(rows, cols, upsamples=False).forward(image, out)


@lru_cache(maxsize=256)
def _even_taps(shift: float, size: int) -> Taps:
    whole = math.floor(-shift)
    weights = np.pad(lanczos_weights(RADIUS, np.array([-shift - whole])), [(0, 0), (0, -2 * RADIUS % 4)])
    first = np.arange(size, dtype=float) + whole + 1 - RADIUS
    return Taps.normalised(first[None], weights.repeat(size, axis=0)[None], size, ONE_STRIP)


@cache
def _polynomials() -> Image:
    """Fit what the first three of the Lanczos weights add to linear ones, to 1e-5. A table would need a gather."""
    t = (np.arange(32) + 0.5) / 32
    added = lanczos_weights(RADIUS, t)[:, :RADIUS] - np.outer(1 - t, [0, 0, 1])
    terms = (t * (1 - t))[:, None] * (t[:, None] - 0.5) ** np.arange(6)
    return np.linalg.solve(terms.T @ terms, terms.T @ added).T.astype(np.float32, order="C")


@inline
def _mirrored_weights(terms: Image, tap: int, t: Lanes) -> tuple[Lanes, Lanes]:
    u, bow = t - 0.5, t * (1 - t)
    square = u * u
    even = terms[tap, 0] + square * (terms[tap, 2] + square * terms[tap, 4])
    odd = u * (terms[tap, 1] + square * (terms[tap, 3] + square * terms[tap, 5]))
    return bow * (even + odd), bow * (even - odd)


@inline
def _weights(terms: Image, t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """For a source this share of a pixel past the third tap."""
    a, f = _mirrored_weights(terms, 0, t)
    b, e = _mirrored_weights(terms, 1, t)
    c, d = _mirrored_weights(terms, 2, t)
    return a, b, c + (1 - t), d + t, e, f


@kernel
def _unshift(images: Image, shifts: Image, terms: Image, out: Image) -> None:
    """A run is resampled once for each whole step in it, of which a smooth field has one or two."""
    count, height, width = images.shape
    rows, sideways = np.empty((count + 1, width + 2 * _MARGIN), np.float32), count  # the last is the column shift
    for y in range(height):
        for x in runs(0, width):
            # The source is the pixel whose own shift brings it here.
            own = near = far = shifts[0, y, x]
            whole = floor(-own)
            least, most = extremes(whole)
            for by in range(least, most + 1):
                near = where(whole == by, shifts[0, within(y + by, height), x], near)
                far = where(whole == by, shifts[0, within(y + by + 1, height), x], far)
            step = (own + whole) * (far - near) - near
            whole, at = floor(step), x + _MARGIN
            (a, b, c, d, e, f), (least, most) = _weights(terms, step - whole), extremes(whole)
            for by in range(least, most + 1):
                i, j, k = within(y + by - 2, height), within(y + by - 1, height), within(y + by, height)
                m, n, o = within(y + by + 1, height), within(y + by + 2, height), within(y + by + 3, height)
                rows[sideways, at] = where(whole == by, shifts[1, k, x], rows[sideways, at])
                for band in range(count):
                    before = a * images[band, i, x] + b * images[band, j, x] + c * images[band, k, x]
                    after = d * images[band, m, x] + e * images[band, n, x] + f * images[band, o, x]
                    rows[band, at] = where(whole == by, before + after, rows[band, at])
        for band in range(count + 1):
            for x in runs(0, _MARGIN):
                rows[band, x], rows[band, x + _MARGIN + width] = rows[band, _MARGIN], rows[band, _MARGIN + width - 1]
        for x in runs(0, width):
            own = near = far = rows[sideways, x + _MARGIN]
            whole = floor(-own)
            least, most = extremes(whole)
            for by in range(least, most + 1):
                near = where(whole == by, rows[sideways, x + _MARGIN + by], near)
                far = where(whole == by, rows[sideways, x + _MARGIN + by + 1], far)
            step = (own + whole) * (far - near) - near
            whole = floor(step)
            (a, b, c, d, e, f), (least, most) = _weights(terms, step - whole), extremes(whole)
            for by in range(least, most + 1):
                at = x + _MARGIN + by
                for band in range(count):
                    before = a * rows[band, at - 2] + b * rows[band, at - 1] + c * rows[band, at]
                    after = d * rows[band, at + 1] + e * rows[band, at + 2] + f * rows[band, at + 3]
                    out[band, y, x] = where(whole == by, before + after, out[band, y, x] if by > least else 0)
