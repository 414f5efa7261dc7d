"""The blur of a camera, from the blur that was measured in its frames.

The ground is soft too, by an amount that differs from scene to scene. So the expected blur is assumed, unless no scene
could look like the frames under it; then the estimate moves only as far as it must.
"""

from collections.abc import Sequence

import numpy as np

from geofuse.grid import YX
from geofuse.ops.observation import sigma_for_mtf

USUAL_SIGMA = sigma_for_mtf(0.4)
_GROUND_WIDTHS = 0.03, 0.17  # pixels squared: the range of the ground's own softness
_GROUND_BIAS = 0.12  # by which that may differ, along one axis, from the mean of both
_SHARPEST, _SOFTEST = sigma_for_mtf(0.7), sigma_for_mtf(0.2)


def likely_sigma(widths: Sequence[YX], published: YX | None) -> YX:
    """A ``published`` blur is the expected one, and an upper bound: frames may have been sharpened."""
    found, expected = np.median(widths, axis=0), np.square(published or USUAL_SIGMA)
    found -= np.clip(found - found.mean(), -_GROUND_BIAS, _GROUND_BIAS)
    width = np.clip(expected, found - _GROUND_WIDTHS[1], found - _GROUND_WIDTHS[0])
    rows, cols = np.minimum(np.sqrt(np.maximum(width, _SHARPEST**2)), published or _SOFTEST).round(3).tolist()
    return rows, cols
