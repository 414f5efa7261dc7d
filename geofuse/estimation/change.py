"""Places where the pan and the bands do not show the same ground, and so must not sway a fit. In MS pixels."""

from collections.abc import Sequence

import numpy as np

from geofuse.ops.filters import MaskedDetail, blur, dilate
from geofuse.ops.jit import Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair, pool

_DETAIL, _WINDOW = (1.3, 1.3), (1.5, 1.5)
_AGREES = 0.5  # a correlation
_LOUD = 2  # times the typical power of detail where the two agree
_FRINGE = 2
_STRONG = 90  # a percentile of the contrast


def changed_ground(samples: Sequence[Pair], optics: Optics) -> list[Mask]:
    """Return where the pan's detail and the bands' differ, with contrast enough to sway a fit. Calm water has not."""
    masks = [pair.comparable(optics) for pair in samples]
    details = [
        MaskedDetail(mask, _DETAIL).each([*pair.ms.pixels, pair.observe(optics)])
        for pair, mask in zip(samples, masks, strict=True)
    ]
    pooled = pool(details, masks).astype(float)
    unit = np.sqrt(np.square(pooled).mean(axis=1)) + 1e-30
    pooled /= unit[:, None]
    # No pixel counts for more than a strong edge does, or one cloud would set the weights.
    contrast = np.square(pooled).mean(axis=0)
    even = pooled / np.sqrt(contrast + np.percentile(contrast, _STRONG) + 1e-6)
    normal = even[:-1] @ even[:-1].T
    ridge = (1e-3 * normal.diagonal().mean() + 1e-30) * np.eye(len(normal))
    weights = np.linalg.solve(normal + ridge, even[:-1] @ even[-1])
    mix = np.append(weights / unit[:-1], 0).astype(np.float32)
    powers, agreeing = [], []
    for own in details:
        pan, predicted = own[-1] / np.float32(unit[-1]), np.tensordot(mix, own, 1)
        in_pan, in_bands, shared = (blur(one, _WINDOW) for one in (pan * pan, predicted * predicted, pan * predicted))
        powers.append(np.stack([in_pan, in_bands]))
        agreeing.append(shared > _AGREES * np.sqrt(in_pan * in_bands))
    if not (typical := pool(powers, map(np.logical_and, agreeing, masks))).size:
        return [np.zeros_like(mask) for mask in masks]
    loud = _LOUD * np.median(typical[:, ::3], axis=1)[:, None, None]
    return [
        dilate((power > loud).any(axis=0) & ~agrees, _FRINGE) for power, agrees in zip(powers, agreeing, strict=True)
    ]
