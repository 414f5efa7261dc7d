"""Keeping untagged fill and a few wild pixels out of the survey. In sums of squares, one hot pixel outweighs a town."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofuse.estimation.cloud_mask import is_plateau
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Image
from geofuse.ops.patch import Patch, area_of, pool

_MOST_OUTLIERS = 32  # at each end of a band's range
_SPREADS = 2  # how far beyond the other pixels, in their ranges
_MOST_SORTED = 2**14
_GAP = 0.05  # of the range; saturation has none below it
_FILL_FRINGE = 2  # pixels into which resampling may have mixed the fill
_LEAST_LEFT = 0.02


def without_fill(samples: Sequence[Patch]) -> list[Patch]:
    """Mark as invalid the areas that hold one value in all bands, below all the others or well above them."""
    for sign in (-1, 1):
        # The band that is least extreme has that value only where all have it.
        images = [sample.pixels.max(axis=0) * -1 if sign < 0 else sample.pixels.min(axis=0) for sample in samples]
        masks = [sample.complete for sample in samples]
        if (fill := _fill_value(pool(images, masks), apart=sign > 0)) is not None:
            kept = [
                mask & ~dilate(mask & (image == fill), _FILL_FRINGE) for image, mask in zip(images, masks, strict=True)
            ]
            if area_of(kept) > _LEAST_LEFT * area_of(masks):
                samples = [
                    replace(sample, valid=np.broadcast_to(mask, sample.pixels.shape))
                    for sample, mask in zip(samples, kept, strict=True)
                ]
    return list(samples)


def _fill_value(values: Image, apart: bool) -> float | None:
    top = float(values.max(initial=-np.inf))
    if not is_plateau([values], top):
        return None
    others = values[values < top]
    return top if not apart or top - others.max() > _GAP * np.ptp(others) else None


def without_outliers(samples: Sequence[Patch]) -> list[Patch]:
    """Mark as invalid the few pixels far beyond all the others, and any number that share a value well below them."""
    low, high = np.transpose([_fence(samples, band) for band in range(len(samples[0].pixels))])[..., None, None]
    screened = []
    for sample in samples:
        tame = (sample.pixels >= low) & (sample.pixels <= high)
        screened.append(sample if tame.all() else replace(sample, valid=tame & sample.band_validity))
    return screened


def _fence(samples: Sequence[Patch], band: int) -> tuple[np.float32, np.float32]:
    values = np.concatenate([sample.valid_values(band) for sample in samples])
    if (spare := min(_MOST_OUTLIERS, len(values) // 100)) == 0:
        return np.float32(-np.inf), np.float32(np.inf)
    apart = _under_a_gap(values)
    values.partition(spare)
    low = values[spare]
    values.partition(-spare - 1)
    high = values[-spare - 1]
    low = max(low, apart)
    return max(low - _SPREADS * (high - low), apart), high + _SPREADS * (high - low)


def _under_a_gap(values: Image) -> np.float32:
    """Return a level above the least value, if that lies apart as a dead row's does; ground shades off."""
    least = values.min()
    if len(others := values[values > least]) < len(values) // 2:
        return np.float32(-np.inf)
    low, high = np.percentile(others[:: len(others) // _MOST_SORTED + 1], [25, 90])
    steps = np.diff(np.unique(others[:_MOST_SORTED]))
    gap = others.min() - least
    is_wide = len(steps) > 0 and gap > max((high - low) / 3, 4 * np.median(steps))
    return np.float32(least + gap / 2 if is_wide else -np.inf)
