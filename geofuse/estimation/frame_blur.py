"""The blur of an unknown camera, from the roll-off of its frames' spectrum below a power law.

A scene's own spectrum rolls off too, by an amount that differs from scene to scene. So the usual blur is assumed,
unless no scene could give the measured roll-off under it; then the estimate moves only as far as it must.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads a submodule on first use, so a refusal does not wait for it

from geofuse.estimation.spectrum import periodogram
from geofuse.ops.filters import half_plane
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.observation import sigma_for_mtf

USUAL_SIGMA = sigma_for_mtf(0.4)
_BLOCK = 32
_LOWEST = 0.07  # cycles per pixel
_SCENE_ROLL_OFFS = 0.0, 0.15  # pixels squared: the range of a scene's own roll-off, taken as a blur
_SHARPEST, _SOFTEST = sigma_for_mtf(0.7), sigma_for_mtf(0.2)


def roll_off(samples: Sequence[tuple[Image, Mask]], noise: float) -> float | None:
    """Return the variance of the Gaussian that best explains the aliased spectrum, in pixels squared."""
    power = periodogram(samples, _BLOCK, even=True)
    if power is None or len(power) < _BLOCK:
        return None
    fy, fx = half_plane(_BLOCK)
    used, folds = np.hypot(fy, fx) > _LOWEST, np.arange(-1, 2)
    squares = ((fy[..., None, None] + folds[:, None]) ** 2 + (fx[..., None, None] + folds) ** 2)[used].reshape(-1, 9)
    unit = power[used].mean()
    observed, floor, weights = power[used] / unit, noise**2 / unit, 1 / squares.min(axis=1)  # each octave counts alike

    def cost(v: Doubles) -> float:
        model = np.exp(v[0] - v[1] / 2 * np.log(10 * squares) - 4 * np.pi**2 * v[2] * squares).sum(axis=1) + floor
        return float(np.average(np.log(model) + observed / model, weights=weights))

    return float(scipy.optimize.minimize(cost, [0, 2, 0.2], bounds=[(-20, 20), (0, 5), (-0.1, 1)]).x[2])


def likely_sigma(roll_offs: Sequence[float]) -> float:
    found = float(np.median(roll_offs))
    variance = min(max(USUAL_SIGMA**2, found - _SCENE_ROLL_OFFS[1]), found - _SCENE_ROLL_OFFS[0])
    return round(math.sqrt(min(max(variance, _SHARPEST**2), _SOFTEST**2)), 3)
