"""Keeping untagged fill and a few wild pixels out of the survey. In sums of squares, one hot pixel outweighs a town."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from geofuse.estimation.cloud_mask import is_plateau
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Image
from geofuse.ops.patch import Patch, area_of

_MOST_OUTLIERS = 32  # at each end of a band's range
_SPREADS = 2  # how far beyond the other pixels, in their ranges
_MOST_SORTED = 2**14
_GAP = 0.05  # of the range; saturation has none below it
_FILL_FRINGE = 2  # pixels into which resampling may have mixed the fill
_LEAST_LEFT = 0.02


def without_fill(samples: Sequence[Patch]) -> list[Patch]:
    """Mark as invalid the areas that hold one value in all bands, below all the others or well above them."""
    for is_high in (False, True):
        # The band that is least extreme has that value only where all have it.
        images = [reduce(np.minimum if is_high else np.maximum, sample.pixels) for sample in samples]
        values = [im if one.valid is None else im[one.complete] for im, one in zip(images, samples, strict=True)]
        if (fill := _fill_value(values, is_high)) is not None:
            masks = [sample.complete for sample in samples]
            kept = [
                mask & ~dilate(mask & (image == fill), _FILL_FRINGE) for image, mask in zip(images, masks, strict=True)
            ]
            if area_of(kept) > _LEAST_LEFT * area_of(masks):
                samples = [
                    replace(sample, valid=np.broadcast_to(mask, sample.pixels.shape))
                    for sample, mask in zip(samples, kept, strict=True)
                ]
    return list(samples)


def _fill_value(parts: Sequence[Image], is_high: bool) -> float | None:
    if not is_high:
        least = float(min(part.min(initial=np.inf) for part in parts))
        return least if is_plateau(parts, least, is_high=False) else None
    top = float(max(part.max(initial=-np.inf) for part in parts))
    if not is_plateau(parts, top):
        return None
    others = np.concatenate([part[part < top] for part in parts])
    return top if top - others.max() > _GAP * np.ptp(others) else None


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
    # The extremes of a few of the values bound those of all, so that only the tails need sorting.
    few = np.sort(values[:: len(values) // _MOST_SORTED + 1])
    lowest, highest = (np.sort(values[is_in]) for is_in in (values <= few[spare], values >= few[-spare - 1]))
    apart = _under_a_gap(values, few, lowest)
    low, high = max(lowest[spare], apart), highest[-spare - 1]
    return max(low - _SPREADS * (high - low), apart), high + _SPREADS * (high - low)


def _under_a_gap(values: Image, few: Image, lowest: Image) -> np.float32:
    """Return a level above the least value, if that lies apart as a dead row's does; ground shades off.

    A ``few`` of the values, and the ``lowest``, are sorted.
    """
    least = lowest[0]
    if len(values) - (count := np.count_nonzero(lowest == least)) < len(values) // 2:
        return np.float32(-np.inf)
    gap = (lowest[count] if count < len(lowest) else values[values > least].min()) - least
    others = few[few > least]
    steps = np.diff(others)
    if not (steps := steps[steps > 0]).size or gap <= (others[len(others) * 9 // 10] - others[len(others) // 4]) / 3:
        return np.float32(-np.inf)
    return np.float32(least + gap / 2 if gap > 4 * np.median(steps) else -np.inf)
