"""Linear algebra across a stack of images, pixel by pixel. Unlike BLAS, it rounds alike wherever a pixel lies."""

from collections.abc import Sequence

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, kernel
from geofuse.ops.lanes import runs


def mix(weights: Image, images: Image) -> Image:
    """Return an image for each row of ``weights``: the sum of the ``images`` under them."""
    assert weights.shape[1] == len(images)
    out = scratch.empty((len(weights), *images.shape[1:]))
    _mix(np.ascontiguousarray(weights, np.float32), np.ascontiguousarray(images), out)
    return out


def solve_pixels(lower: Sequence[Sequence[Image]], ridge: Image, sides: Sequence[Image]) -> list[Image]:
    """Solve ``(S + ridge I) x = sides`` at each pixel, given the rows of the symmetric ``S`` up to its diagonal."""
    rows, sides = [[*row[:-1], row[-1] + ridge] for row in lower], list(sides)
    for last in reversed(range(1, len(rows))):
        for at in range(last):
            share = rows[last][at] / rows[last][last]
            rows[at] = [own - share * other for own, other in zip(rows[at], rows[last], strict=False)]
            sides[at] = np.subtract(sides[at], share * sides[last])
    solved: list[Image] = []
    for row, side in zip(rows, sides, strict=True):
        for factor, known in zip(row, solved, strict=False):
            side = side - factor * known
        solved.append(side / row[-1])
    return solved


@kernel
def _mix(weights: Image, images: Image, out: Image) -> None:
    for y in range(images.shape[1]):
        for at in range(len(out)):
            for x in runs(0, images.shape[2]):
                total = 0
                for image in range(len(images)):
                    total += weights[at, image] * images[image, y, x]
                out[at, y, x] = total
