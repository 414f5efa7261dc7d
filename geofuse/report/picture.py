"""Pictures of patches. Those that are to be compared share one stretch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch

Picture = NDArray[np.uint8]  # grey or RGB, then rows and columns

_GAP = 8
_GAMMA = 0.7
_BLANK = 255


@dataclass(frozen=True, eq=False)
class Stretch:
    low: Doubles  # for each band
    span: Doubles

    @classmethod
    def of(cls, patch: Patch) -> "Stretch":
        values = patch.pixels[:, patch.complete] if patch.complete.any() else np.zeros((len(patch.pixels), 1))
        low, high = np.percentile(values.astype(float), [0.5, 99.5], axis=1)
        return cls(low, np.where(high > low, high - low, np.maximum(np.abs(low), 1)))

    def __call__(self, patch: Patch) -> Picture:
        low, span = self.low[:, None, None], self.span[:, None, None]
        shade = ((np.where(patch.complete, patch.pixels, low) - low) / span).clip(0, 1) ** _GAMMA
        return np.where(patch.complete, np.rint(255 * shade), _BLANK).astype(np.uint8)


def tinted(grey: Patch, shares: Doubles, colour: tuple[int, int, int]) -> Picture:
    """Return an RGB picture of one band, which takes on the colour as ``shares`` go from 0 to 1."""
    # Equalised, so that a few clouds do not leave the ground black.
    levels = np.percentile(grey.pixels[0][grey.complete], range(101)) if grey.complete.any() else np.zeros(101)
    shade = np.where(grey.complete, np.interp(grey.pixels, levels, np.linspace(40, 215, 101)), _BLANK)
    share = np.where(grey.complete, shares, 0)
    return np.rint(shade + share * (np.array(colour)[:, None, None] - shade)).astype(np.uint8)


def before_and_after(rows: Sequence[tuple[Patch, Patch]]) -> Picture:
    """Return an RGB picture of grey or RGB patches of one size, a pair a row."""
    height, width = rows[0][0].box.shape
    picture = np.full((3, len(rows) * (height + _GAP) - _GAP, 2 * width + _GAP), _BLANK, np.uint8)
    for row, pair in enumerate(rows):
        stretch = Stretch.of(pair[1])
        for col, patch in enumerate(pair):
            top, left = row * (height + _GAP), col * (width + _GAP)
            picture[:, top : top + height, left : left + width] = stretch(patch)
    return picture
