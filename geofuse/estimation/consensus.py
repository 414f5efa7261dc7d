"""What aligned frames agree on, and how far each can be trusted, place by place.

Cloud, shadow and changed ground stand out from the frames' median. Where two sides are evenly matched, the earliest
frame wins, so that two dates never blend into a ghost. Lengths are in pixels of the first frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.ops.filters import blur
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.median import median
from geofuse.ops.patch import Patch
from geofuse.ops.priors import local_variance

HALO = 24
_NEAR, _HAZE, _RIM = (0.8, 0.8), (3.0, 3.0), (1.0, 1.0)
_REJECTED = 8.0  # usual differences, at which a pixel's weight reaches 0
_THICKEST_HAZE = 16.0  # usual differences, beyond that
_VEILED = 5.0  # times the usual haze of a place, at which a frame is rejected there
_ALIASED = 0.1  # the share of the local detail by which frames may differ in aliasing alone
MAD = 1.4826  # a Gaussian's sigma over its median absolute value


@dataclass(frozen=True, eq=False)
class Consensus:
    mean: Image  # bands, rows, columns
    valid: Mask
    weights: Image  # frames, rows, columns
    hazes: Image  # frames, bands, rows, columns: the smooth offset of each from the others

    @classmethod
    def of(cls, frames: Sequence[Patch], usual: Doubles, trust: Doubles, veiled: bool = False) -> "Consensus":
        """``usual`` is how much frames differ in each band, and ``trust`` is the weight of each frame.

        If the first frame is ``veiled``, it loses every tie.
        """
        valid = np.stack([frame.band_validity for frame in frames])
        values = np.stack([np.where(frame.band_validity, frame.pixels, np.float32(0)) for frame in frames])
        medians, hazes = np.zeros_like(values[0]), np.zeros_like(values)
        misfits = np.zeros_like(values[:, 0])
        for band, spread in enumerate(usual):
            stack, seen = values[:, band], valid[:, band]
            winners = (np.roll(seen, -int(veiled), axis=0).argmax(axis=0) + veiled) % len(frames)
            earliest = np.take_along_axis(stack, winners[None], axis=0)[0]
            medians[band] = middle = median(stack, seen, earliest)
            filled = Patch(frames[0].box, middle[None].copy(), np.any(seen, axis=0, keepdims=True))
            filled.fill(HALO)
            allowed = _REJECTED * np.sqrt(np.float32(spread**2) + _ALIASED**2 * local_variance(filled.pixels[0]))
            for index, cover in enumerate(seen.astype(np.float32)):
                difference = (stack[index] - middle) * cover
                near = smoothed(difference, cover, _NEAR)
                thin = cover * tukey(near / (allowed + np.float32(_THICKEST_HAZE * spread)))
                hazes[index, band] = haze = smoothed(difference * thin, thin, _HAZE)
                misfit = np.abs(smoothed(difference - haze * cover, cover, _NEAR)) / allowed
                np.maximum(misfits[index], misfit * cover, out=misfits[index])
            np.maximum(misfits, _veils(hazes[:, band], seen, spread), out=misfits)
        # A cloud's rim is faint, so rejection spreads a little, and also to where a frame has none to compare with.
        compared = (valid & (valid.sum(axis=0) > 1)).any(axis=1).astype(np.float32)
        rims = [smoothed(np.minimum(one, 1), cover, _RIM) for one, cover in zip(misfits, compared, strict=True)]
        weights = tukey(np.maximum(misfits, 1.5 * np.stack(rims)))
        weights *= trust.astype(np.float32)[:, None, None]
        shares = weights[:, None] * valid
        # The hazes average to nothing, so the result keeps the frames' mean level and not the median's noise.
        total = shares.sum(axis=0) + np.float32(1e-3)
        hazes -= np.stack([blur(band, _RIM) for band in (shares * hazes).sum(axis=0) / total])
        mean = medians + (shares * (values - hazes - medians)).sum(axis=0) / total
        return cls(mean, np.asarray(valid.any(axis=0)), weights, hazes)


def _veils(hazes: Image, seen: Mask, spread: float) -> Image:
    """Return how far each frame's haze stands out from the others', where there are enough to tell; 1 rejects it.

    Taking a veil's light away does not bring back the contrast that it took.
    """
    sizes = np.abs(hazes)
    usual = blur(median(sizes, seen, np.full_like(sizes[0], np.inf)).clip(0, sizes.max(axis=0)), _RIM)
    return np.multiply(sizes / (_VEILED * (usual + np.float32(spread))), seen & (seen.sum(axis=0) > 2))


def differences(first: Sequence[Patch], second: Sequence[Patch]) -> Doubles:
    """Return, for each band, how much two aligned frames usually differ, haze aside; NaN if they share no pixel."""
    found = []
    for band in range(len(first[0].pixels)):
        pooled = []
        for one, other in zip(first, second, strict=True):
            mask = one.band_validity[band] & other.band_validity[band]
            cover = mask.astype(np.float32)
            difference = np.where(mask, one.pixels[band], 0) - np.where(mask, other.pixels[band], 0)
            pooled.append(np.abs(smoothed(difference, cover, _NEAR) - smoothed(difference, cover, _HAZE))[mask])
        values = np.concatenate(pooled)
        values = values[values > 0] if values.any() else values  # saturated areas hold no noise
        found.append(MAD * np.median(values) if len(values) else np.nan)
    return np.array(found, float)


def noise_behind(difference: float) -> float:
    """Return the white noise in each of two frames that would make them differ by this much."""
    point = np.pad(np.ones((1, 1), np.float32), HALO)
    return difference / float(np.sqrt(2) * np.linalg.norm(blur(point, _NEAR) - blur(point, _HAZE)))


def smoothed(weighted: Image, weight: Image, sigma: tuple[float, float], prior: float = 0.01) -> Image:
    """Return a local weighted mean, drawn toward 0 by the weight ``prior``."""
    return np.divide(blur(weighted, sigma), blur(weight, sigma) + np.float32(prior))


def tukey(share: Image | Doubles) -> Image:
    return np.square(1 - np.square(np.minimum(np.abs(share), 1)), dtype=np.float32)
