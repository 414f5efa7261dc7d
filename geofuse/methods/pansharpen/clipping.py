"""Saturation. The pan clips before the blur and the bands clip after it, so beside a cloud they disagree.

A deblurring filter would ring on that, and is faded out there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.estimation.cloud_mask import Saturation, find_saturation
from geofuse.methods.pansharpen.protocol import PairSurvey
from geofuse.ops import scratch
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair

_CALM = np.float32(30)  # widens the calm zone to five times the blur


@dataclass(frozen=True, eq=False)
class Clipping:
    pan: Saturation
    bands: Sequence[Saturation]

    @classmethod
    def fit(cls, survey: PairSurvey) -> "Clipping":
        return cls(find_saturation([pair.pan for pair in survey.samples])[0], survey.saturations)

    def calm(self, pair: Pair, optics: Optics) -> Image | None:
        """Return, on the MS grid, 1 beside saturation and falling to 0; None if there is none."""
        in_bands = np.any([band == top.level for band, top in zip(pair.ms.pixels, self.bands, strict=True)], axis=0)
        in_pan = pair.pan.pixels[0] == self.pan.level
        if not (in_pan.any() or in_bands.any()):
            return None
        share, (sigma_y, sigma_x) = pair.observe(optics, scratch.copy(in_pan)), optics.coarse_sigma(pair.mapping)
        near = blur(blur(np.maximum(share, in_bands), (sigma_y, sigma_x)), (2 * sigma_y, 2 * sigma_x))
        return np.minimum(_CALM * near, 1)
