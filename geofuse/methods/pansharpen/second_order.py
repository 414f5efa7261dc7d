"""The second-order term: a band is not quite a straight line in the pan, even within one MS pixel.

Shadow has the colour of the haze and the brightest things are grey, so the gain changes with the pan's level. A
curved copy of the pan has detail that the pan's own does not explain, and each band takes a fixed amount of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.methods.pansharpen.gain import PanView
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, kernel

_POLE = 2.0  # how far below the haze the curve has its pole, in units of the mean level above it
_FLAT = 1e-3  # as in `gain`
_SHRINK = 1.2
_WORTH_IT = 0.005  # the least share of a band's misfit that it must explain, as it costs about as much as a band


@dataclass(frozen=True)
class Curved:
    """The pan through a hyperbola, which is steepest in shadow and bounded at glints."""

    dark: float
    unit: float
    flat: float  # the power of the pan's detail under which a window counts as flat

    @classmethod
    def of(cls, low: Image, detail: Image) -> "Curved | None":
        """Fit to the survey's pixels of the pan's view. Return None if they are all alike."""
        dark, power = float(np.percentile(low, 1)), float(np.mean(np.square(detail, dtype=float)))
        unit = float(low.mean(dtype=float)) - dark
        return cls(dark, unit, _FLAT * power) if unit > 1e-3 * abs(dark) and power > 1e-30 else None

    def __call__(self, pan: Image) -> Image:
        out = scratch.empty(pan.shape)
        _hyperbola(pan.ravel(), np.float32(self.dark), np.float32(self.unit), out.ravel())
        return out

    def slope(self, detail: Image, pan: PanView) -> Image:
        """Return the local regression of the curved pan's detail on the pan's, on the MS grid."""
        slope = pan.smooth(detail * pan.detail)
        slope /= pan.power + np.float32(self.flat)
        return slope


def fit_amounts(extra: Image, misfits: Sequence[Image], weights: Sequence[Image]) -> Doubles:
    """Regress what each band's gain misses on the extra detail. All are zero if that explains too little."""
    amounts, explained = [], []
    for misfit, weight in zip(misfits, weights, strict=True):
        x, y = extra * np.sqrt(weight, dtype=float), misfit * np.sqrt(weight, dtype=float)
        amounts.append(x @ y / (x @ x + 1e-300))
        # On few pixels, some is explained by chance.
        explained.append(amounts[-1] * (x @ y) / (y @ y + 1e-300) - 4 / len(x))
    return np.array(amounts) / _SHRINK * (max(explained) > _WORTH_IT)


@kernel
def _hyperbola(pan: Image, dark: np.float32, unit: np.float32, out: Image) -> None:
    pole, least = np.float32(_POLE) * unit - dark, np.float32(_POLE / 2) * unit
    for i in range(len(pan)):
        out[i] = unit * (unit / max(pan[i] + pole, least))
