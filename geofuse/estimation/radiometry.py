"""The gain and the offset between two aligned frames, and the levels that most frames agree on."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from geofuse.estimation.agreement import Agreement
from geofuse.estimation.consensus import MAD, smoothed, tukey
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.patch import Patch

_SIGMA = 1.5  # pixels; finer detail differs with the viewing angle and the aliases
_WIDER = 3  # haze is smooth over this many times that
_AGREED = 1.0  # a weight; about a local correlation of 0.7
_ROUNDS = 4
_OUTLYING = 4.7  # standard deviations
_CROWD, _CROWD_WIDTH = 0.3, 0.77  # a share of a Gaussian, and the least width that holds it, in sigmas
_ALIKE = 5.0  # votes
_CLEARLY = 1.5  # times less misfit, for a later frame to count as more typical than the first
_OTHER_UNITS, _BEYOND_HAZE = 1.8, 8.0  # ratios of contrast


def match_brightness(
    references: Sequence[Patch], frames: Sequence[Patch], band: int, unit: float
) -> tuple[float, float]:
    """Return the gain and the offset that bring a frame to the reference; NaN if they show no ground in common."""
    parts, sigma = [], _SIGMA * unit
    for reference, frame in zip(references, frames, strict=True):
        mask = reference.band_validity[band] & frame.band_validity[band]
        images = reference.pixels[band], frame.pixels[band]
        pair = Agreement.of(*images, mask, sigma)
        levels = [_levels(image, mask, width) for width in (sigma, _WIDER * sigma) for image in images]
        values = pair.weight, pair.fixed.power, pair.moving.power, *levels
        parts.append(np.array([one[pair.weight > _AGREED] for one in values], float))
    agreement, wanted_power, own_power, wanted, own, wanted_wide, own_wide = np.concatenate(parts, axis=1)
    if not len(agreement):
        return np.nan, np.nan

    # The local contrast gives a first gain that no cloud can sway; a line through the levels then refines it.
    # That line takes only levels that fit as well as the detail does, or it would follow the haze.
    gain = float(np.sqrt(_weighted_median(wanted_power / np.maximum(own_power, 1e-60), agreement)))
    tolerance = _OUTLYING * MAD * _weighted_median(np.abs(wanted - wanted_wide - gain * (own - own_wide)), agreement)
    votes = agreement
    # Under a veil over a part, two lines fit. The clear ground's is the one on which the frames are alike as they are.
    if (alike := np.abs(wanted - own) < tolerance).any():
        votes = np.where(alike, _ALIKE, 1) * agreement
        gain = float(np.sqrt(_weighted_median(wanted_power / np.maximum(own_power, 1e-60), votes)))
    for _ in range(_ROUNDS):
        offset, scatter = _mode(wanted - gain * own, votes)
        weights = agreement * tukey((wanted - gain * own - offset) / (tolerance + 1e-30))
        spreads = [np.sqrt(np.cov(one, aweights=weights, bias=True)) for one in (wanted, own)]
        gain = float(spreads[0] / spreads[1]) if all(spreads) else gain
    # Between dates, the ground and the air change too. A gain counts only as far as it explains more than it leaves.
    explained = (gain - 1) * spreads[1]
    gain = 1 + (gain - 1) * max(1 - (scatter / explained) ** 2, 0) if explained and 0.5 < gain < 2 else gain
    residual = wanted - gain * own
    offset, scatter = _mode(residual, votes)
    return gain, _weighted_median(residual, agreement * (np.abs(residual - offset) <= _OUTLYING * scatter))


def outline(windows: Sequence[Patch]) -> Image:
    """Return a sample of a frame's smoothed levels, with a row for each band; NaN where it is invalid."""
    parts = []
    for window in windows:
        bands = zip(window.pixels, window.band_validity, strict=True)
        levels = np.array([np.where(mask, _levels(image, mask, _SIGMA), np.nan)[::3, ::3] for image, mask in bands])
        parts.append(levels.reshape(len(levels), -1))
    return np.concatenate(parts, axis=1)


def most_typical(outlines: Sequence[Image]) -> int:
    """Return the frame that correlates best with half of the others. Uneven haze or cloud spoils a correlation."""
    misfits = np.ones((len(outlines),) * 2) - np.eye(len(outlines))
    for one, other in combinations(range(len(outlines)), 2):
        misfits[one, other] = misfits[other, one] = np.mean(list(map(_misfit, outlines[one], outlines[other])))
    covers = np.array([np.isfinite(one).mean() for one in outlines])
    scores = (np.sort(misfits)[:, len(outlines) // 2] + 1e-3) / (covers + 1e-9)
    scores[0] /= _CLEARLY
    return int(scores.argmin())


def to_common_levels(gains: Doubles, offsets: Doubles, level: float, alike: Mask) -> tuple[Doubles, Doubles]:
    """Turn one band's matches to any one frame, whose usual value is ``level``, into matches to the median frame.

    Only frames in the first one's units have a vote; ``alike`` rules out those that declare others. A frame without
    a match, whose gain is NaN, is left as it is.
    """
    contrasts, levels, matched = 1 / gains, (level - offsets) / gains, np.isfinite(gains)
    # Other units scale the level along with the contrast. Haze lowers the contrast and raises the level.
    ratios = np.maximum(contrasts / contrasts[0], contrasts[0] / contrasts)
    together = (contrasts > contrasts[0]) == (np.abs(levels) > np.abs(levels[0]))
    apart = np.maximum(np.abs(levels), abs(levels[0])) > _OTHER_UNITS * np.minimum(np.abs(levels), abs(levels[0]))
    voters = matched & alike & ~((ratios > _BEYOND_HAZE) | (ratios > _OTHER_UNITS) & together & apart)
    if voters.any():
        contrast, common = _leaning_median(contrasts[voters]), _leaning_median(levels[voters])
        gains = contrast / contrasts
        offsets = common - gains * levels
    return np.where(matched, gains, 1), np.where(matched, offsets, 0)


def _levels(image: Image, mask: Mask, sigma: float) -> Image:
    return smoothed(np.where(mask, image, 0), mask.astype(np.float32), (sigma, sigma), 1e-9)


def _misfit(one: Image, other: Image) -> float:
    both = np.isfinite(one + other)
    if not (both.any() and np.ptp(one[both]) and np.ptp(other[both])):
        return 1.0
    return float(np.sqrt(max(1 - np.corrcoef(one[both], other[both])[0, 1], 0)))


def _leaning_median(values: Doubles) -> float:
    """Between an even count's two middle values, take the one nearest the first."""
    ordered = np.sort(values)
    return float(np.clip(values[0], ordered[(len(values) - 1) // 2], ordered[len(values) // 2]))


def _mode(values: Doubles, weights: Doubles) -> tuple[float, float]:
    """Return the value where they crowd most, and their standard deviation there. Most may lie elsewhere."""
    order = np.argsort(values)
    values, shares = values[order], weights[order].cumsum() / weights.sum()
    ends = np.searchsorted(shares, shares + _CROWD)
    if not len(ends := ends[ends < len(values)]):
        return float(values[0]), 0.0
    start = int((values[ends] - values[: len(ends)]).argmin())
    return float(values[(start + ends[start]) // 2]), float(values[ends[start]] - values[start]) / _CROWD_WIDTH


def _weighted_median(values: Doubles, weights: Doubles) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])
