"""Saturation. The pan clips before the blur and the bands clip after it, so beside a cloud they disagree.

The bands' blur spreads light that the clipped pan never recorded. Left alone, that is a halo.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.calibration.glare import Ceiling, find_ceilings
from geofuse.ops import scratch
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair

_CALM = np.float32(30)  # widens the calm zone to five times the blur
_BRIGHTEST = 16  # times the pan's ceiling
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Saturated:
    in_pan: Image  # 1 or 0
    in_bands: Mask  # in any of them
    predicted: Image  # the pan's view, from the bands


@dataclass(frozen=True, eq=False)
class Clipped:
    """Saturation as the bands of one optics see it, on the MS grid."""

    lost: Image  # the light that the pan's view lacks
    calm: Image  # 1 where a deblurring filter would ring, falling to 0


@dataclass(frozen=True, eq=False)
class Clipping:
    pan: Ceiling
    bands: Sequence[Ceiling]
    weights: Image  # with the offset, they predict the pan from the bands
    offset: float

    @classmethod
    def fit(cls, samples: Sequence[Pair], counts: Image) -> "Clipping":
        """``counts`` has the survey's pixels: a row a band, then one for the pan's view."""
        means = counts.mean(axis=1, dtype=np.float64)
        products = (counts - means[:, None]) @ (counts - means[:, None]).T
        normal = products[:-1, :-1] + _RIDGE * np.diag(products.diagonal()[:-1])
        weights = np.linalg.lstsq(normal, products[:-1, -1], rcond=None)[0]
        (pan,), bands = find_ceilings([pair.pan for pair in samples]), find_ceilings([pair.ms for pair in samples])
        return cls(pan, bands, weights.astype(np.float32), float(means[-1] - weights @ means[:-1]))

    def find(self, pair: Pair) -> Saturated | None:
        in_bands = np.any([band == top.value for band, top in zip(pair.ms.pixels, self.bands, strict=True)], axis=0)
        in_pan = pair.pan.pixels[0] == self.pan.value
        if not (in_pan.any() or in_bands.any()):
            return None
        mixed = sum(weight * band for weight, band in zip(self.weights, pair.ms.pixels, strict=True))
        return Saturated(scratch.copy(in_pan), in_bands, np.add(mixed, np.float32(self.offset)))

    def seen(self, saturated: Saturated, pair: Pair, optics: Optics, low: Image) -> Clipped:
        """``low`` is the pan's view under these optics."""
        share = pair.observe(optics, saturated.in_pan)
        lost = np.clip(saturated.predicted - low, 0, share * np.float32(_BRIGHTEST * self.pan.value))
        down, across = optics.coarse_sigma(pair.mapping)
        near = blur(blur(np.maximum(share, saturated.in_bands), (down, across)), (2 * down, 2 * across))
        return Clipped(lost, np.minimum(_CALM * near, 1))
