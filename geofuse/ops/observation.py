"""The observation model, ``coarse = sample(blur(shift(fine)))``, and the way back to the fine grid."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from geofuse.grid import YX, AxisMap, Box, GridMap
from geofuse.ops.filters import gaussian_radius, response
from geofuse.ops.jit import Doubles
from geofuse.ops.resample import Resampler, Taps, cubic_at, gaussian_at, keys

CUBIC_RADIUS = 2  # coarse pixels


def sigma_for_mtf(gain: float) -> float:
    """Return the width, in pixels, of the Gaussian with this gain at their Nyquist frequency."""
    return math.sqrt(-2 * math.log(gain)) / math.pi


def mtf_for_sigma(sigma: float) -> float:
    return math.exp(-0.5 * (math.pi * sigma) ** 2)


@dataclass(frozen=True, slots=True)
class Optics:
    """How a coarse band sees the fine grid, in fine pixels.

    A coarse pixel shows the ground that lies ``shift`` from where its georeferencing puts it, through a
    Gaussian blur of ``sigma``.
    """

    shift: YX
    sigma: YX

    @property
    def radius(self) -> int:
        """Of the blur's taps, in fine pixels."""
        return gaussian_radius(max(self.sigma)) + 3

    def coarse_sigma(self, mapping: GridMap) -> YX:
        return self.sigma[0] / mapping.ratio[0], self.sigma[1] / mapping.ratio[1]


def observation(mapping: GridMap, optics: Optics, fine: Box, coarse: Box) -> Resampler:
    """Return ``A``, which takes the pixels of ``fine`` to what the band would see in ``coarse``."""
    return _resampler(mapping.shifted(optics.shift), fine, coarse, optics.sigma)


def enlargement(mapping: GridMap, optics: Optics, coarse: Box, fine: Box) -> Resampler:
    """Return ``C``, cubic convolution from ``coarse`` to ``fine`` that undoes the shift."""
    return _resampler(mapping.shifted(optics.shift).inverse(), coarse, fine, (None, None))


def round_trip_gain(sigma: float, frequencies: Doubles) -> Doubles:
    """Return the gain of ``A C`` along one axis; ``sigma`` and ``frequencies`` are per coarse pixel."""
    support = np.linspace(-CUBIC_RADIUS, CUBIC_RADIUS, 161)
    lags = np.arange(gaussian_radius(sigma) + CUBIC_RADIUS + 1)
    taps = np.exp(-0.5 * ((lags[:, None] - support) / sigma) ** 2) @ keys(support)
    return response(taps, frequencies) / (2 * taps.sum() - taps[0])


def _resampler(to_source: GridMap, source: Box, target: Box, sigma: YX | tuple[None, None]) -> Resampler:
    return Resampler(
        _taps(to_source.rows, source.top, source.bottom, target.top, target.bottom, sigma[0]),
        _taps(to_source.cols, source.left, source.right, target.left, target.right, sigma[1]),
    )


@lru_cache(maxsize=512)  # tiles in one row or column ask for the same taps
def _taps(to_source: AxisMap, low: int, high: int, start: int, stop: int, sigma: float | None) -> Taps:
    positions = to_source.centres(start, stop) - low
    return cubic_at(positions, high - low) if sigma is None else gaussian_at(positions, sigma, high - low)
