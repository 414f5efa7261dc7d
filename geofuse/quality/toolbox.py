"""The filters behind the published scores of the toolbox of Vivone et al. (2015, 2021), on the last two axes.

Each takes an image with its halo and returns it without, so the caller decides what lies beyond an edge.
"""

import math
from functools import cache

import numpy as np
import scipy  # loads a submodule on first use

from geofuse.ops.jit import Doubles, Image
from geofuse.ops.resample import keys

DEFAULT_MTF = 0.3  # at Nyquist, for a sensor that the toolbox does not list
MTF_RADIUS = 20  # pan pixels
EXPANSION_HALO, REDUCTION_HALO = 11, 2  # MS pixels
MOST_COUNT = 65535
_KAISER_BETA = 0.5
_NODES = 12  # of the polynomial; with the zeros between them and the centre they make 23 taps


def blurred(band: Doubles, gain: float, ratio: int) -> Doubles:
    """Filter one band with its MTF (Aiazzi et al., 2006). A NaN spreads as far as the filter goes."""
    invalid, inner = np.isnan(band), slice(MTF_RADIUS, -MTF_RADIUS)
    result = scipy.signal.fftconvolve(np.where(invalid, 0, band), mtf_kernel(gain, ratio), "valid")
    if invalid.any():
        result[scipy.ndimage.maximum_filter(invalid, 2 * MTF_RADIUS + 1)[inner, inner]] = np.nan
    return result


@cache
def mtf_kernel(gain: float, ratio: int) -> Doubles:
    """A Gaussian response, sampled at 41 frequencies, under a rotated Kaiser window (Huang, 1972).

    The toolbox takes the last of those frequencies for the pan's Nyquist, and leaves the sum a little under 1. Both
    show in the scores.
    """
    steps = np.arange(-MTF_RADIUS, MTF_RADIUS + 1)
    response = gain ** np.square(steps * ratio / MTF_RADIUS)
    taps = np.cos(2 * np.pi * np.outer(steps, steps) / len(steps)) @ response / len(steps)
    window = np.interp(np.hypot(steps[:, None], steps), steps, np.kaiser(len(steps), _KAISER_BETA), right=0)
    return np.outer(taps, taps) * window


def expanded(coarse: Doubles, ratio: int) -> Doubles:
    """Interpolate by octaves with the 23-tap kernel (Aiazzi et al., 2002).

    Coarse pixel ``k`` lands on fine pixel ``ratio * k + ratio / 2``, half a fine pixel past its true centre.
    """
    nodes = np.arange(_NODES) - (_NODES - 1) / 2
    midpoint = [math.prod(other / (other - node) for other in nodes if other != node) for node in nodes]  # Lagrange's
    image = coarse
    for _ in range(2):
        size = image.shape[-1]
        for _ in range(ratio.bit_length() - 1):
            before = scipy.ndimage.correlate1d(image, midpoint)  # half a pixel before each
            image = np.stack([before, image], axis=-1).reshape(*image.shape[:-1], -1)
        start = ratio * EXPANSION_HALO + ratio // 2 - 1
        image = image[..., start : start + ratio * (size - 2 * EXPANSION_HALO)].swapaxes(-1, -2)
    return image


def reduced(fine: Doubles, ratio: int) -> Doubles:
    """Shrink with the cubic kernel of Keys (1981), widened by the ratio against aliasing. The ratio is even."""
    taps = keys((np.arange(-2 * ratio, 2 * ratio) + 0.5) / ratio)
    halo = REDUCTION_HALO * ratio
    for _ in range(2):
        fine = scipy.ndimage.correlate1d(fine, taps / taps.sum())[..., halo + ratio // 2 : -halo : ratio].swapaxes(
            -1, -2
        )
    return fine


def as_counts(image: Image | Doubles) -> Doubles:
    """The toolbox takes Q2n of 16-bit integers."""
    return np.floor(image.astype(np.float64).clip(0, MOST_COUNT) + 0.5)
