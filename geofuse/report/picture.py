"""Before and after, side by side."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from geofuse.ops.patch import Patch

_GAP = 8


def before_and_after(rows: Sequence[tuple[Patch, Patch]]) -> NDArray[np.uint8]:
    """Return an RGB picture of grey or RGB patches of one size. Each row shares one stretch."""
    height, width = rows[0][0].box.shape
    picture = np.full((3, len(rows) * (height + _GAP) - _GAP, 2 * width + _GAP), 255, np.uint8)
    for row, pair in enumerate(rows):
        low, high = np.percentile(pair[1].pixels[:, pair[1].complete], [0.5, 99.5])
        for col, patch in enumerate(pair):
            shade = ((patch.pixels - low) / (high - low)).clip(0, 1) ** 0.7
            top, left = row * (height + _GAP), col * (width + _GAP)
            picture[:, top : top + height, left : left + width] = np.where(patch.complete, np.rint(255 * shade), 255)
    return picture
