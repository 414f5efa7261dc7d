"""Keeping injected detail from changing broad levels, which are the MS's to settle. All is on the MS grid.

The detail averages to nothing, but its product with the gain does not where the gain differs between the bright side
of an edge and the dark one, as at a quay.
"""

import math
from collections.abc import Sequence

import numpy as np

from geofuse.grid import YX
from geofuse.methods.pansharpen.gain import PanView
from geofuse.ops.filters import BINOMIAL, blur, filter_both_ways, gaussian_radius
from geofuse.ops.jit import Image

_CUBIC_SIGMA = 0.45  # MS pixels; the blur of upsampling, at the frequencies where gains vary


def keep_levels(bases: Sequence[Image], gains: Sequence[Image], pan: PanView, deblurred: Image) -> None:
    """Take from each base, in place, the local mean of what is to be injected. ``deblurred`` is ``W p``."""
    upsampled = blur(deblurred, _round_trip(pan.sigma))
    injected = pan.low - upsampled
    # What only makes up for the upsampling's blur is wanted, at the mean gain.
    wanted = filter_both_ways(blur(deblurred, pan.sigma) - upsampled, BINOMIAL)
    for base, gain in zip(bases, gains, strict=True):
        base -= filter_both_ways(gain * injected, BINOMIAL)
        mean = filter_both_ways(gain, BINOMIAL)
        base += np.multiply(mean, wanted, out=mean)


def levels_halo(sigma: YX, deblur_halo: int, gain_halo: int) -> int:
    return len(BINOMIAL) - 1 + max(deblur_halo + gaussian_radius(max(_round_trip(sigma))), gain_halo)


def _round_trip(sigma: YX) -> YX:
    return math.hypot(sigma[0], _CUBIC_SIGMA), math.hypot(sigma[1], _CUBIC_SIGMA)
