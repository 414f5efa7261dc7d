"""Keeping a few wild pixels out of the survey. In sums of squares, one hot pixel outweighs a town."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofuse.ops.patch import Patch

_MOST_OUTLIERS = 32  # at each end of a band's range
_SPREADS = 2  # how far beyond the other pixels, in their ranges


def without_outliers(samples: Sequence[Patch]) -> list[Patch]:
    """Mark as invalid the few pixels that lie far beyond all the others."""
    low, high = np.transpose([_fence(samples, band) for band in range(len(samples[0].pixels))])[..., None, None]
    screened = []
    for sample in samples:
        tame = (sample.pixels >= low) & (sample.pixels <= high)
        screened.append(sample if tame.all() else replace(sample, valid=tame & sample.band_validity))
    return screened


def _fence(samples: Sequence[Patch], band: int) -> tuple[np.float32, np.float32]:
    values = np.concatenate(
        [s.pixels[band].ravel() if s.valid is None else s.pixels[band][s.valid[band]] for s in samples]
    )
    if (spare := min(_MOST_OUTLIERS, len(values) // 100)) == 0:
        return np.float32(-np.inf), np.float32(np.inf)
    values.partition(spare)
    low = values[spare]
    values.partition(-spare - 1)
    high = values[-spare - 1]
    return low - _SPREADS * (high - low), high + _SPREADS * (high - low)
