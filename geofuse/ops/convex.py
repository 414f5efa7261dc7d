"""Steps onto the convex sets that a restored image should lie in (Papa, 2005). All work in place."""

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.filters import mirror
from geofuse.ops.jit import Image, kernel
from geofuse.ops.problem import Problem

# The dual iteration converges for steps below 1/4 (Chambolle, 2004).
_DUAL_STEP = 0.24


def excesses(estimate: Image, problem: Problem, tolerance: float) -> list[Image]:
    """Return how far each observation lies outside its slab, ``|observed - predicted| <= tolerance``."""
    residuals = problem.residuals(estimate)
    for residual in residuals:
        residual -= np.clip(residual, -tolerance, tolerance, out=scratch.empty(residual.shape))
    return residuals


def project_data(estimate: Image, problem: Problem, tolerance: float) -> None:
    """Step toward all the slabs at once."""
    estimate += problem.correction(excesses(estimate, problem, tolerance))


def project_rows(estimate: Image, problem: Problem, relaxation: float) -> None:
    """Step toward the hyperplane of each pixel of a single image in turn.

    Pixels a kernel apart do not interact, so they go together, in an order that the scene's grid fixes.
    """
    taps = problem.views[0].psf.taps[::-1, ::-1].copy()
    step = np.float32(relaxation / np.square(taps).sum())
    _sweep(estimate, problem.views[0].observed, taps, step, problem.box.top, problem.box.left)


def project_amplitude(estimate: Image, observed: Image, low: float, high: float) -> None:
    """Clip to the sensor's range. A pixel that was observed outside it keeps that much room."""
    bound = scratch.empty(estimate.shape)
    np.maximum(estimate, np.minimum(observed, np.float32(low), out=bound), out=estimate)
    np.minimum(estimate, np.maximum(observed, np.float32(high), out=bound), out=estimate)


def project_smoothness(estimate: Image, weight: float, steps: int) -> None:
    """Step toward a set of bounded total variation. Each step needs a halo of one pixel.

    The projection minimises ``|x - estimate|^2 / 2 + weight * TV(x)`` for some weight. Fixing the
    weight, in DN, instead of the bound keeps the result independent of the tile.
    """
    if weight > 0:
        dual = scratch.empty((2, estimate.shape[0] + 1, estimate.shape[1] + 1))
        dual.fill(0)
        _dual_ascent(scratch.copy(estimate), np.float32(weight), steps, dual[0], dual[1], estimate)


@kernel
def _dual_ascent(start: Image, weight: np.float32, steps: int, dual_y: Image, dual_x: Image, out: Image) -> None:
    """``dual_y`` and ``dual_x`` hold the dual field over ``weight``, behind a row and a column of zeros."""
    height, width = start.shape
    step, one = np.float32(_DUAL_STEP) / weight, np.float32(1)
    beside = np.empty(width, np.float32)
    for _ in range(steps):
        for y in range(height):
            row, below, ahead = out[y], out[min(y + 1, height - 1)], out[y, 1:]
            for x in range(width - 1):
                beside[x] = ahead[x]
            beside[width - 1] = row[width - 1]
            py, px = dual_y[y + 1, 1:], dual_x[y + 1, 1:]
            for x in range(width):
                qy, qx = py[x] + step * (below[x] - row[x]), px[x] + step * (beside[x] - row[x])
                shrink = one / np.sqrt(max(qy * qy + qx * qx, one))
                py[x], px[x] = qy * shrink, qx * shrink
        for y in range(height):
            py, above, px, behind = dual_y[y + 1, 1:], dual_y[y, 1:], dual_x[y + 1, 1:], dual_x[y + 1]
            row, target = start[y], out[y]
            for x in range(width):
                target[x] = row[x] + weight * (py[x] - above[x] + px[x] - behind[x])


@kernel
def _sweep(estimate: Image, observed: Image, taps: Image, step: np.float32, top: int, left: int) -> None:
    (height, width), (tall, wide) = estimate.shape, taps.shape
    rows, cols = np.empty(height + tall, np.uint64), np.empty(width + wide, np.uint64)
    for y in range(len(rows)):
        rows[y] = mirror(y - tall // 2, height)
    for x in range(len(cols)):
        cols[x] = mirror(x - wide // 2, width)
    for row_colour in range(tall):
        for y in range((row_colour - top) % tall, height, tall):
            # A kernel folded over an edge is heavier, by at most the number of its layers.
            under, layers = rows[y:], 1 if tall // 2 <= y < height - tall // 2 else tall // height + 2
            for col_colour in range(wide):
                for x in range((col_colour - left) % wide, width, wide):
                    beside, error = cols[x:], observed[y, x]
                    for j in range(tall):
                        seen = np.float32(0)
                        for i in range(wide):
                            seen += taps[j, i] * estimate[under[j], beside[i]]
                        error -= seen
                    error *= step / np.float32(
                        layers * (1 if wide // 2 <= x < width - wide // 2 else wide // width + 2)
                    )
                    for j in range(tall):
                        for i in range(wide):
                            estimate[under[j], beside[i]] += error * taps[j, i]
