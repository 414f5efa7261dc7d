"""Keeping a fused tile within what the sensor could have recorded, whatever the method.

The survey sees only part of the scene, so a bound gives way wherever the MS itself passes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.calibration.glare import Ceiling, find_ceilings
from geofuse.grid import Box, GridMap
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Image
from geofuse.ops.observation import CUBIC_RADIUS
from geofuse.ops.patch import Pair, Patch, under


@dataclass(frozen=True)
class Bounds:
    floor_at_zero: bool
    ceilings: Sequence[Ceiling]

    @classmethod
    def of(cls, samples: Sequence[Pair], dtype: str) -> "Bounds":
        # An unsigned type floors its values anyway.
        floor_at_zero = np.dtype(dtype).kind != "u" and all(pair.ms.pixels.min() >= 0 for pair in samples)
        return cls(floor_at_zero, find_ceilings([pair.ms for pair in samples]))

    def apply(self, pixels: Image, tile: Box, ms: Patch, mappings: Sequence[GridMap]) -> None:
        """Cut off undershoot, and the bright rim that sharpening draws inside a saturated cloud."""
        for fused, band, ceiling, mapping in zip(pixels, ms.pixels, self.ceilings, mappings, strict=True):
            if self.floor_at_zero:
                np.maximum(fused, 0, out=fused, where=band.min() >= 0 or ~under(band < 0, ms.box, mapping, tile))
            at_ceiling = band == ceiling.value
            if ceiling.seen or at_ceiling.any():
                capped = ~dilate(band > ceiling.value * (1 + 1e-5), CUBIC_RADIUS)
                if not ceiling.seen:  # one such pixel may be chance
                    paired = at_ceiling & np.pad(at_ceiling[:, 1:], [(0, 0), (0, 1)])
                    capped &= dilate(paired, CUBIC_RADIUS - 1)
                if capped.any():
                    spared = not capped.all() and under(~capped, ms.box, mapping, tile)
                    np.minimum(fused, np.float32(ceiling.value), out=fused, where=np.logical_not(spared))
