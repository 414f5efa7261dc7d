"""The noise of an image, and its colour, from its flattest ground.

The floor of the whole image's spectrum is texture if the image is sharp, and next to nothing if it was resampled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.grid import YX
from geofuse.ops.jit import Doubles, Image, Mask

_SIDE = 8  # of a block; its cosine of order k has k / 16 cycles per pixel
_FLATTEST, _ORDINARY = 0.1, (0.3, 0.8)  # shares of the blocks, from the flattest
_FEWEST_BLOCKS = 100
_MOST_POWER = 22  # times the median, which Gaussian noise exceeds once in 600
_PLATEAU, _LEVEL = (3, 20), 1.15  # percentiles of the powers, and their ratio beyond chance
_STEEPEST = 3
_ORDERS = np.arange(_SIDE)
_SUMS, _RADII = np.add.outer(_ORDERS, _ORDERS), np.hypot.outer(_ORDERS, _ORDERS)
_LOW, _MID = ((start < _RADII) & (start + 1.5 >= _RADII) for start in (1.5, 3))


@dataclass(frozen=True, eq=False)
class Grain:
    """Power by frequency, in DN squared."""

    table: Doubles  # by the orders of the cosines

    @property
    def finest(self) -> float:
        """The mean power at the highest frequencies, which owes the least to the ground."""
        return float(self.table[_RADII > 6].mean())

    @property
    def correlation(self) -> YX:
        """Of neighbours in a column, and in a row."""
        waves, total = np.cos(np.pi * (_ORDERS + 0.5) / _SIDE), self.table.sum() + 1e-60
        return float(waves @ self.table.sum(axis=1) / total), float(waves @ self.table.sum(axis=0) / total)

    def __call__(self, fy: Doubles, fx: Doubles) -> Doubles:
        """``fy`` is a column and ``fx`` a row, in cycles per pixel."""
        places = (np.minimum(2 * _SIDE * np.abs(f - np.round(f)).reshape(-1, 1), _SIDE - 1) for f in (fy, fx))
        rows, cols = (np.maximum(1 - np.abs(at - _ORDERS), 0) for at in places)
        return np.asarray(rows @ self.table @ cols.T)


def measure_grain(samples: Sequence[tuple[Image, Mask]]) -> Grain | None:
    """Return what flat ground holds beyond its share of the scene's texture; None if there is too little ground.

    Texture grows from flat blocks to ordinary ones, and noise does not. So the line through those two is followed
    down to ground with no relief at all.
    """
    blocks = np.concatenate([_blocks(image)[_blocks(valid).all(axis=(1, 2))] for image, valid in samples]).astype(float)
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # saturated areas hold no noise
    if (count := len(blocks)) < _FEWEST_BLOCKS:
        return None
    cosines = np.cos(np.pi * np.outer(_ORDERS, _ORDERS + 0.5) / _SIDE)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    powers = np.square(cosines @ blocks @ cosines.T)
    powers[:, 0, 0] = 0
    flat, ordinary = np.zeros((2, _SIDE, _SIDE))
    # Half of the cosines rank the blocks for the other half, or those with the least noise by chance would be chosen.
    for half in (_SUMS % 2 == 0, _SUMS % 2 == 1):
        ranked = powers[:, half][np.argsort(powers[:, ~half].sum(axis=1))]
        least = ranked[: round(_FLATTEST * count)]
        flat[half] = np.minimum(least, _MOST_POWER * np.median(least, axis=0)).mean(axis=0)
        ordinary[half] = ranked[round(_ORDINARY[0] * count) : round(_ORDINARY[1] * count)].mean(axis=0)
    # The lowest frequencies hold at least as much noise as the middle ones. The rest of their power is relief.
    lowest, noise = (_SUMS > 0) & (_SUMS <= 2), flat[_MID].mean()
    relief = np.clip((flat[lowest].mean() - noise) / max(ordinary[lowest].mean() - noise, 1e-60), 0, 0.9)
    table = np.clip((flat - relief * ordinary) / (1 - relief), 0, flat)
    # Noise is white if the power levels off, and no colour of noise climbs as steeply toward low frequencies as ground.
    steep = table[_LOW].mean() > _STEEPEST * table[_MID].mean()
    bottom, middle = np.percentile(flat[_SUMS > 0], _PLATEAU)
    if middle < bottom * (_LEVEL + 3 / math.sqrt(len(least))) or steep:
        table = np.full_like(table, table[(flat <= _LEVEL * middle) & (_SUMS > 0)].mean())
    table[_SUMS <= 2] = table[_LOW].mean()  # where relief hides it
    return Grain(table)


def _blocks(image: Image | Mask) -> Image | Mask:
    rows, cols = (size // _SIDE for size in image.shape)
    return (
        image[: rows * _SIDE, : cols * _SIDE].reshape(rows, _SIDE, cols, _SIDE).swapaxes(1, 2).reshape(-1, _SIDE, _SIDE)
    )
