"""Two images of one place, band-passed and evened out in contrast, and how far each part of them agrees.

So treated, they differ in neither gain nor offset, and ground counts by its area: a bright cloud cannot outvote it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.ops.filters import blur, dilate
from geofuse.ops.jit import Image, Mask

_WIDER = 3  # the band's long end, and the window of the local statistics, over its short end
_FAINT = 0.03  # of the typical power; fainter detail is not raised to full contrast
_BEST_MISFIT = 0.02  # one less a local correlation; aliasing leaves about this much
_PIXELS_A_SAMPLE = 14  # neighbouring pixels of band-passed detail are not independent
_CHANCE = 5  # standard deviations that the best of all shifts may reach between unrelated images


@dataclass(frozen=True, eq=False)
class Texture:
    levelled: Image  # 0 outside the mask
    power: Image  # before levelling

    @classmethod
    def of(cls, image: Image, mask: Mask, sigma: float) -> "Texture":
        if not mask.any():
            return cls(np.zeros_like(image), np.zeros_like(image))
        near, far, cover = (sigma, sigma), (_WIDER * sigma,) * 2, mask.astype(np.float32)
        near_cover, far_cover = (np.maximum(blur(cover, window), np.float32(1e-6)) for window in (near, far))
        centred = np.where(mask, image - image.flat[mask.argmax()], np.float32(0))  # a flat image stays exactly flat
        unit = np.float32(max(np.abs(centred).max(), 1e-30))
        centred /= unit
        band = (blur(centred, near) / near_cover - blur(centred, far) / far_cover) * cover
        power = blur(np.square(band), far) / far_cover
        faint = _FAINT * np.median(power[mask][::7]) + 1e-10
        return cls(np.divide(band, np.sqrt(power + np.float32(faint))), np.multiply(power, unit**2))


@dataclass(frozen=True, eq=False)
class Agreement:
    fixed: Texture
    moving: Texture
    weight: Image  # about the inverse variance of their difference; 0 where they show different things
    mask: Mask

    @classmethod
    def of(cls, fixed: Image, moving: Image, mask: Mask, sigma: float) -> "Agreement":
        textures, window = (Texture.of(fixed, mask, sigma), Texture.of(moving, mask, sigma)), (_WIDER * sigma,) * 2
        a, b = (texture.levelled for texture in textures)
        correlation = (2 * blur(a * b, window) / (blur(a * a + b * b, window) + np.float32(1e-3))).clip(0, 1)
        weight = np.square(np.square(correlation)) / (1 + np.float32(_BEST_MISFIT) - correlation)
        weight[dilate(~mask, 1)] = weight[[0, -1]] = weight[:, [0, -1]] = 0  # no slope can be taken there
        return cls(*textures, weight, mask)

    @property
    def difference(self) -> Image:
        return self.fixed.levelled - self.moving.levelled

    @property
    def slopes(self) -> Image:
        """In y and x. Sampling the moving image further on by ``step`` adds ``slopes . step`` to it."""
        if min(self.mask.shape) < 2:
            return np.zeros((2, *self.mask.shape), np.float32)
        return np.array(np.gradient((self.fixed.levelled + self.moving.levelled) / 2))


def directions(levelled: Image, mask: Mask, sigma: float) -> Image:
    """Return the cosine and sine of twice the angle of each slope, which are the same whichever side is brighter."""
    if min(mask.shape) < 2:
        return np.zeros((2, *mask.shape), np.float32)
    down, across = np.gradient(levelled)
    inner = ~dilate(~mask, 1)
    scale = inner / (down * down + across * across + np.float32(0.2 / sigma**2))
    parts = (down * down - across * across) * scale, 2 * down * across * scale
    # Less their local means, or any two towns whose streets run one way would agree.
    return np.array([(part - blur(part, (_WIDER * sigma,) * 2)) * inner for part in parts])


def by_chance(pixels: Any, sigma: float) -> Any:
    """Return the correlation that this many pixels of unrelated detail may reach at the best of all shifts."""
    return np.tanh(_CHANCE / np.sqrt(np.maximum(pixels / (_PIXELS_A_SAMPLE * sigma**2), 1)))
