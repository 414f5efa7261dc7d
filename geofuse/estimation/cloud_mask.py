"""Clouds and saturation, which follow neither the ground's shift nor the linear model of the optics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.ops.filters import dilate
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair, Patch, area_of, pixels_at

# Lengths are in MS pixels.
_BRIGHT = 4  # above the median, in spreads of the darker half, which clouds do not touch
_CLOUD_CORE, _CLOUD_FRINGE = 1, 3
_BROAD = 3  # how far inside a core its middle must lie
_MUCH = 0.1  # of the cores' area
_SATURATED_FRINGE = 2
_PLATEAU = 16  # pixels at the greatest value, and times as many as at the next
_LEAST_BITS = 8


@dataclass(frozen=True, slots=True)
class Saturation:
    """The level at which a band saturates."""

    level: float
    seen: bool  # False if it is only the largest DN of as many bits as the samples need


def find_saturation(samples: Sequence[Patch]) -> list[Saturation]:
    saturations = []
    for band in range(len(samples[0].pixels)):
        parts = [sample.valid_values(band) for sample in samples]
        top = max(part.max(initial=0) for part in parts)
        seen = is_plateau(parts, top)
        saturations.append(Saturation(float(top) if seen else full_scale(int(top)), seen))
    return saturations


def full_scale(dn: int) -> float:
    """Return the largest DN of as many bits as this one needs."""
    return 2.0 ** max(dn.bit_length(), _LEAST_BITS) - 1


def is_plateau(parts: Sequence[Image], extreme: float, is_high: bool = True) -> bool:
    """Whether far more pixels have the greatest value, or the least, than the next."""
    if (count := area_of(part == extreme for part in parts)) < _PLATEAU:
        return False
    pick, beyond = (np.maximum, -np.inf) if is_high else (np.minimum, np.inf)
    nearest = pick.reduce([pick.reduce(part[part != extreme], initial=beyond) for part in parts])
    return count >= _PLATEAU * area_of(part == nearest for part in parts) > 0


def saturated(samples: Sequence[Pair], optics: Optics) -> list[Mask]:
    """Return, for each sample, the MS pixels at or beside saturation in the pan or in a band."""
    (of_pan, *_), of_bands = find_saturation([p.pan for p in samples]), find_saturation([p.ms for p in samples])
    masks = []
    for pair in samples:
        mask = np.zeros(pair.ms.box.shape, bool)
        if of_pan.seen:
            mask |= pair.observe(optics, (pair.pan.pixels[0] == of_pan.level).astype(np.float32)) > 0.1
        for band, saturation in zip(pair.ms.pixels, of_bands, strict=True):
            mask |= saturation.seen & (band == saturation.level)
        masks.append(dilate(mask, _SATURATED_FRINGE))
    return masks


def bright_patches(samples: Sequence[Pair], optics: Optics) -> tuple[list[Mask], bool]:
    """Return, for each sample, the patches far brighter than the ground, and whether they are as broad as clouds.

    Beside much sea all land is bright. If much of what is bright is far brighter still, only that counts.
    """
    views = [pair.observe(optics)[None] for pair in samples], [pair.ms.pixels for pair in samples]

    def cores_over(ground: Sequence[Mask]) -> list[Mask]:
        in_pan, in_bands = (_bright(images, ground) for images in views)
        cores = (~dilate(~(pan | ms), _CLOUD_CORE) for pan, ms in zip(in_pan, in_bands, strict=True))
        return [core & mask for core, mask in zip(cores, ground, strict=True)]

    cores = cores_over([pair.comparable(optics) for pair in samples])
    if area_of(cores) and area_of(brighter := cores_over(cores)) > _MUCH * area_of(cores):
        cores = brighter
    is_broad = area_of([~dilate(~core, _BROAD) for core in cores]) > _MUCH * area_of(cores)
    return [dilate(core, _CLOUD_CORE + _CLOUD_FRINGE) for core in cores], is_broad


def _bright(images: Sequence[Image], usable: Sequence[Mask]) -> list[Mask]:
    pooled = np.hstack([pixels_at(image, mask)[:, ::3] for image, mask in zip(images, usable, strict=True)])
    dark, middle = np.percentile(pooled, [16, 50], axis=1)[..., None, None]
    return [(image > middle + _BRIGHT * (middle - dark)).mean(axis=0) > 0.5 for image in images]
