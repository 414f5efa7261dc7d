"""High-pass filtering: every band gets the pan less its local mean."""

import numpy as np
from scipy import ndimage

from geofuse.plugin import Fusion, Pansharpener, Pixels, number


def fit(sample: Pixels, strength: float) -> Fusion:
    # Statistics come from the sample, never from a tile, or the seams would show.
    *shared, power = np.cov(sample.ms, sample.low_pan, bias=True)[-1]
    gains = strength * np.array(shared) / (power or 1)
    radius = round(sample.ratio)

    def fuse(tile: Pixels) -> np.ndarray:
        detail = tile.pan - ndimage.uniform_filter(tile.pan, 2 * radius + 1)
        return tile.ms + gains[:, None, None] * detail

    return Fusion(fuse, reach=radius)


HPF = Pansharpener(
    fit,
    summary="The pan less its local mean, by each band's regression on the pan",
    parameters={"strength": number(1.0, 0, 4, "A factor on the detail")},
)
