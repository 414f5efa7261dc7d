"""A first shift for each small cell of the MS: the best of all whole-pixel shifts nearby. Lengths are in MS pixels."""

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, inline, kernel
from geofuse.ops.lanes import lesser, runs, where

CELL = 4  # pixels a side
SEARCH = 4
WINDOW = 2  # cells each way that vote on a cell's shift
_VOTES = np.float32(1 / 12), np.float32(3 / 12), np.float32(4 / 12)  # from the furthest of those
_LAGS = 2 * SEARCH + 1
_MATCHED = 0.5  # the most that a match may cost, over the mean of all shifts
_BETTER = 0.7  # and over no shift
_LEAST_GAIN = 0.03
_NEARER = 0.02  # the extra cost of a shift, for each pixel squared; along a straight edge all fit alike


def search_cells(seen: Image, predicted: Image, noise: float) -> tuple[Image, Image]:
    """Return each cell's row and column shift, and the part of it that is beyond doubt far from 0.

    ``seen`` is the pan's view, with ``SEARCH`` more pixels all round than its prediction from the bands.
    ``noise`` is the difference between the two that means nothing. A cell with no match has no shift.
    """
    costs = cell_costs(seen, predicted, noise)
    start, far = np.zeros((2, 2, len(costs), costs.shape[2]), np.float32)
    _choose(costs, start, far)
    return start, far


def cell_costs(seen: Image, predicted: Image, noise: float) -> Image:
    """Return, by row of cells, shift and cell, how far the two differ: 0 for a match, 1 for none, 2 for a negative."""
    assert seen.shape == tuple(size + 2 * SEARCH for size in predicted.shape) and not any(n % CELL for n in seen.shape)
    costs = scratch.empty((predicted.shape[0] // CELL, _LAGS**2, predicted.shape[1] // CELL))
    _costs(seen, predicted, np.float32(1 / noise), costs)
    return costs


@inline
def _by_pixel(image: Image, top: int, left: int, unit: np.float32, out: Image, slot: int) -> None:
    """Lay a row of cells out by pixel, then by cell, each cell less its mean. The last row gets their powers."""
    for x in runs(0, (image.shape[1] - left) // CELL):
        total = power = 0
        for at in range(CELL * CELL):
            out[slot, at, x] = value = image[top + at // CELL, CELL * x + left + at % CELL] * unit
            total += value
        for at in range(CELL * CELL):
            value = out[slot, at, x] - total * (1 / CELL**2)
            out[slot, at, x] = value = where(value == value, value, 0)
            power += value * value
        out[slot, CELL * CELL, x] = power


@kernel
def _costs(seen: Image, predicted: Image, unit: np.float32, costs: Image) -> None:
    """The squared difference over the summed powers, so that contrast does not count."""
    (rows, _, count), size = costs.shape, CELL * CELL
    own, pans = np.empty((3, size + 1, count), np.float32), np.empty((1, size + 1, seen.shape[1] // CELL), np.float32)
    for top in range(CELL * (rows - 1) + _LAGS):
        if top % CELL == 0 and top < CELL * rows:
            _by_pixel(predicted, top, 0, unit, own, top // CELL % 3)
        for phase in range(CELL):
            _by_pixel(seen, top, phase, unit, pans, 0)
            for row_lag in range(top % CELL, _LAGS, CELL):
                row = (top - row_lag) // CELL
                if row < 0 or row >= rows:
                    continue
                slot = row % 3
                for col_lag in range(phase, _LAGS, CELL):
                    for x in runs(0, count):
                        cross, there = 0, x + col_lag // CELL
                        for at in range(CELL * CELL):
                            cross += own[slot, at, x] * pans[0, at, there]
                        power = own[slot, size, x] + pans[0, size, there]
                        cost = (power - cross - cross) / (power + 4 * size)
                        costs[row, row_lag * _LAGS + col_lag, x] = where(own[slot, size, x] != 0, cost, 0)


@inline
def _vertex(before: float, least: float, after: float) -> float:
    curvature = before + after - 2 * least
    return min(max(0.5 * (before - after) / curvature, -0.5), 0.5) if curvature > 0.05 * (before + after) else 0.0


@kernel
def _choose(costs: Image, start: Image, far: Image) -> None:
    (rows, lags, count), (edge, side, middle) = costs.shape, _VOTES
    lines, pooled = np.zeros((lags, count + 2 * WINDOW), np.float32), np.empty((lags, count), np.float32)
    least, best, mean = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    for row in range(rows):
        for x in runs(0, count):
            least[x], best[x], mean[x] = np.inf, 0, 0
        a, b, c, d = max(row - 2, 0), max(row - 1, 0), min(row + 1, rows - 1), min(row + 2, rows - 1)
        for lag in range(lags):
            for x in runs(0, count):
                outer, inner = costs[a, lag, x] + costs[d, lag, x], costs[b, lag, x] + costs[c, lag, x]
                lines[lag, x + WINDOW] = edge * outer + side * inner + middle * costs[row, lag, x]
        for lag in range(lags):
            toll = 1 + _NEARER * ((lag // _LAGS - SEARCH) ** 2 + (lag % _LAGS - SEARCH) ** 2)
            for x in runs(0, count):
                outer, inner = lines[lag, x] + lines[lag, x + 4], lines[lag, x + 1] + lines[lag, x + 3]
                pooled[lag, x] = cost = edge * outer + side * inner + middle * lines[lag, x + 2]
                best[x], least[x] = where(toll * cost < least[x], lag, best[x]), lesser(toll * cost, least[x])
                mean[x] += cost
        for cell in range(count):
            lag, still = int(best[cell]), pooled[lags // 2, cell]
            if not pooled[lag, cell] < _MATCHED * mean[cell] / lags:
                continue
            moved = pooled[lag, cell] < min(_BETTER * still, still - _LEAST_GAIN)
            lag = lag if moved else lags // 2
            for axis, (place, step) in enumerate(((lag // _LAGS, _LAGS), (lag % _LAGS, 1))):
                shift = place - SEARCH
                if 0 < place < _LAGS - 1:
                    shift += _vertex(pooled[lag - step, cell], pooled[lag, cell], pooled[lag + step, cell])
                start[axis, row, cell], far[axis, row, cell] = shift, shift * moved
