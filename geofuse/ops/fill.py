"""Stand-in values for invalid pixels, so that nodata never enters a filter."""

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.jit import Image, Mask, kernel


def fill(image: Image, valid: Mask, halo: int) -> None:
    """Grow the valid area by ``halo`` rings, in place; pixels further out become 0.

    Each pixel takes the mean of its neighbours in earlier rings. It depends only on pixels within
    ``halo``, so every tile that holds those gives it the same value.
    """
    np.copyto(image, 0, where=~valid)
    rings = scratch.empty(valid.shape, np.int32)
    queue = scratch.empty((valid.size,), np.int32)
    _grow(image, valid, halo, rings, queue)


@kernel
def _grow(image: Image, valid: Mask, halo: int, rings: NDArray[np.int32], queue: NDArray[np.int32]) -> None:
    height, width = valid.shape
    unreached = halo + 1
    queued = 0
    for y in range(height):
        for x in range(width):
            rings[y, x] = 0 if valid[y, x] else unreached
    for y in range(height):
        above, row, below = valid[max(y - 1, 0)], valid[y], valid[min(y + 1, height - 1)]
        for x in range(width):
            if not row[x]:
                for i in (max(x - 1, 0), x, min(x + 1, width - 1)):
                    if above[i] or row[i] or below[i]:
                        rings[y, x], queue[queued] = 1, y * width + x
                        queued += 1
                        break
    done = 0
    while done < queued:
        y, x = divmod(queue[done], width)
        done += 1
        ring, known = rings[y, x], 0
        for j in range(max(y - 1, 0), min(y + 2, height)):
            for i in range(max(x - 1, 0), min(x + 2, width)):
                if rings[j, i] < ring:
                    known += 1
                    image[y, x] += image[j, i]
                elif rings[j, i] == unreached and ring < halo:
                    rings[j, i], queue[queued] = ring + 1, j * width + i
                    queued += 1
        image[y, x] /= known
