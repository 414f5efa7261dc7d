"""Keeping injected detail from changing broad levels, which are the MS's to settle. All is on the MS grid.

The detail averages to nothing, but its product with the gain does not where the gain differs between the bright side
of an edge and the dark one, as at a quay.
"""

import math
from collections.abc import Sequence

from geofuse.grid import YX
from geofuse.methods.pansharpen.gain import PanView
from geofuse.ops import scratch
from geofuse.ops.filters import BINOMIAL, blur, filter_both_ways, gaussian_radius, separable
from geofuse.ops.jit import Image, kernel
from geofuse.ops.lanes import runs

_CUBIC_SIGMA = 0.45  # MS pixels; the blur of upsampling, at the frequencies where gains vary


def keep_levels(bases: Sequence[Image], gains: Sequence[Image], pan: PanView, deblurred: Image) -> None:
    """Take from each base, in place, the local mean of what is to be injected. ``deblurred`` is ``W p``."""
    upsampled = blur(deblurred, _round_trip(pan.sigma))
    injected = pan.low - upsampled
    # What only makes up for the upsampling's blur is wanted, at the mean gain.
    wanted = filter_both_ways(blur(deblurred, pan.sigma) - upsampled, BINOMIAL)
    work = scratch.empty((2, *injected.shape))
    for base, gain in zip(bases, gains, strict=True):
        _keep_level(base, gain, injected, wanted, work)


def levels_halo(sigma: YX, deblur_halo: int, gain_halo: int) -> int:
    return len(BINOMIAL) - 1 + max(deblur_halo + gaussian_radius(max(_round_trip(sigma))), gain_halo)


def _round_trip(sigma: YX) -> YX:
    return math.hypot(sigma[0], _CUBIC_SIGMA), math.hypot(sigma[1], _CUBIC_SIGMA)


@kernel
def _keep_level(base: Image, gain: Image, injected: Image, wanted: Image, work: Image) -> None:
    for y in range(len(base)):
        for x in runs(0, base.shape[1]):
            work[0, y, x] = gain[y, x] * injected[y, x]
    separable(work[0], BINOMIAL, BINOMIAL, work[1])
    separable(gain, BINOMIAL, BINOMIAL, work[0])
    for y in range(len(base)):
        for x in runs(0, base.shape[1]):
            base[y, x] = base[y, x] - work[1, y, x] + work[0, y, x] * wanted[y, x]
