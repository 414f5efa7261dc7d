"""Recognising an MS that was upsampled before delivery."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from geofuse.ops.binning import Bins
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair

# MS pixels. Sensors sample their optics at a sigma of 0.4 to 0.7, so a blur of twice this means that
# the pixels were interpolated, and that averaging them down loses next to nothing.
_NATIVE_SIGMA = 0.6
_SHARPEST_SIGMA = 0.3
_LEAST_RIPPLE = 0.02
_MOST_REPEATS = 16
_FEWEST_CHANGES = 8
_IN_STEP = 0.97  # the share of the changes that must fall between runs


def repeated_bins(samples: Sequence[Pair]) -> Bins:
    """Return the blocks of MS pixels that each repeat one pixel of the sensor."""
    (height, top, even_rows), (width, left, even_cols) = _repeats(samples, 0), _repeats(samples, 1)
    return Bins((height, width), (top, left), even_rows and even_cols) if height > 1 and width > 1 else Bins()


def interpolated_bins(samples: Sequence[Pair], optics: Optics) -> Bins:
    """Return the blocks of MS pixels that each stand for one pixel of the sensor, going by their blur."""
    sigma = min(optics.coarse_sigma(samples[0].mapping))
    if (size := int(sigma / _NATIVE_SIGMA)) < 2:
        return Bins()
    # On the sensor's own lattice the pan's view aliases as the band did, and the two errors cancel.
    periods = range(2, int(sigma / _SHARPEST_SIGMA) + 1)
    axes = [[_curvature(pair, axis) for pair in samples] for axis in (0, 1)]
    ripples = {period: [_ripple(curvatures, period) for curvatures in axes] for period in periods}
    period = max(periods, key=lambda period: min(map(abs, ripples[period])))
    if min(map(abs, ripples[period])) < _LEAST_RIPPLE:
        return Bins((size, size))
    top, left = (round(period * (cmath.phase(ripple) / math.tau - 0.5)) % period for ripple in ripples[period])
    return Bins((period, period), (top, left))


def _curvature(pair: Pair, axis: int) -> tuple[Doubles, int]:
    """Return the MS's curvature at each inner place along an axis, and the index at which it starts."""
    pixels, valid, origin = _along(pair, axis)
    second = np.abs(np.diff(pixels, 2, axis=0)).sum(axis=1) * (valid[:-2] & valid[2:])
    return second.sum(axis=1, dtype=float), origin


def _ripple(curvatures: Sequence[tuple[Doubles, int]], period: int) -> complex:
    """Return how the curvature rises and falls with this period, as a share of its mean.

    An interpolated image curves most at the centres of its original pixels (Gallagher, 2005).
    """
    wave, total = 0j, 1e-300
    for curvature, origin in curvatures:
        whole = curvature[: len(curvature) // period * period]
        centres = np.arange(len(whole)) + 1.5 + origin
        wave += complex(whole @ np.exp(1j * math.tau * centres / period))
        total += whole.sum()
    return wave / total


def _repeats(samples: Sequence[Pair], axis: int) -> tuple[int, int, bool]:
    """Return how many times each pixel is repeated along an axis, where a run starts, and if all runs are equal."""
    places, counts, runs = [], [], []
    for pair in samples:
        pixels, valid, origin = _along(pair, axis)
        counts.append(((pixels[1:] != pixels[:-1]).any(axis=1) & valid[1:] & valid[:-1]).sum(axis=1))
        places.append(origin + np.arange(1, len(pixels)))
        runs.append(np.diff(np.flatnonzero(counts[-1])))
    place, changes, lengths = map(np.concatenate, (places, counts, runs))
    if len(lengths) + 1 >= _FEWEST_CHANGES:
        for period in range(_MOST_REPEATS, 1, -1):
            by_phase = np.bincount(place % period, changes)
            if by_phase.max() >= _IN_STEP * changes.sum():
                return period, int(by_phase.argmax()), True
        # Upsampled by a fraction, the runs have two lengths.
        if np.mean(np.abs(lengths - np.median(lengths)) <= 1) >= _IN_STEP and lengths.mean() <= _MOST_REPEATS:
            return round(lengths.mean()), 0, False
    return 1, 0, False


def _along(pair: Pair, axis: int) -> tuple[Image, Mask, int]:
    """Return the MS and its validity with this axis first, and the index at which they start."""
    ms = pair.ms
    return np.moveaxis(ms.pixels, axis + 1, 0), np.moveaxis(ms.complete, axis, 0), (ms.box.top, ms.box.left)[axis]
