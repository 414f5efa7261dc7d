"""What the iterative methods share: a frame round the tile, and the MS's residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen.protocol import Halo
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import Optics, observation
from geofuse.ops.patch import Pair
from geofuse.ops.resample import Resampler


@dataclass(frozen=True, eq=False)
class BandView:
    """One band's operators over a frame."""

    observe: Resampler
    upsample: Resampler
    seen: Mask  # the MS pixels that bear on the estimate

    def residual(self, estimate: Image, band: Image, tolerance: float = 0) -> Image:
        """Return it on the MS's pixels, less what lies within the tolerance."""
        residual = np.subtract(band, self.observe.forward(estimate))
        if tolerance:
            residual -= residual.clip(-tolerance, tolerance)
        residual *= self.seen
        return residual


def framed(pair: Pair, tile: Box, halo: Halo, optics: Sequence[Optics]) -> tuple[Pair, dict[Optics, BandView]]:
    """Return the pair with its pan cut to the tile and its halo, and the views of that frame."""
    pair = Pair(pair.pan.crop(tile.padded(halo.pan) & pair.pan.box), pair.ms, pair.mapping)
    frame = pair.pan.box
    return pair, {
        one: BandView(
            observation(pair.mapping, one, frame, pair.ms.box), pair.upsampling(one, frame), pair.comparable(one)
        )
        for one in set(optics)
    }
