"""A first shift for each small cell of the MS: the best of all whole-pixel shifts nearby. Lengths are in MS pixels."""

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, kernel

CELL = 4  # pixels a side
SEARCH = 4
WINDOW = 2  # cells each way that vote on a cell's shift
_LAGS = 2 * SEARCH + 1
_MATCHED = 0.5  # the most that a match may cost, over the mean of all shifts
_BETTER = 0.7  # and over no shift
_LEAST_GAIN = 0.03
_NEARER = 0.02  # the extra cost of a shift, for each pixel squared; along a straight edge all fit alike


def search_cells(seen: Image, predicted: Image, noise: float) -> tuple[Image, Image]:
    """Return each cell's shift down and across, and the part of it that is beyond doubt far from 0.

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


@kernel
def _by_phase(image: Image, top: int, left: int, unit: np.float32, out: Image) -> None:
    """Lay a row of cells out by pixel, then by cell, each cell less its mean. The last row gets their powers."""
    count, power = (image.shape[1] - left) // CELL, out[CELL * CELL]
    for at in range(CELL * CELL):
        row, target = image[top + at // CELL, left + at % CELL :], out[at]
        for x in range(count):
            target[x] = row[CELL * x] * unit
    mean = np.zeros(count, np.float32)
    for at in range(CELL * CELL):
        target = out[at]
        for x in range(count):
            mean[x] += target[x] * np.float32(1 / CELL**2)
    power[:] = 0
    for at in range(CELL * CELL):
        target = out[at]
        for x in range(count):
            target[x] = target[x] - mean[x] if mean[x] == mean[x] else 0
            power[x] += target[x] * target[x]


@kernel
def _costs(seen: Image, predicted: Image, unit: np.float32, costs: Image) -> None:
    """The squared difference over the summed powers: 0 for a match and 1 for none, however strong the contrast."""
    rows, _, count = costs.shape
    size, spare = CELL * CELL, 2 * SEARCH // CELL
    own, pans = np.empty((3, size + 1, count), np.float32), np.empty((size + 1, count + spare), np.float32)
    cross, floor = np.empty(count, np.float32), np.float32(4 * size)
    for top in range(CELL * (rows - 1) + _LAGS):
        if top % CELL == 0 and top < CELL * rows:
            _by_phase(predicted, top, 0, unit, own[top // CELL % 3])
        for phase in range(CELL):
            _by_phase(seen, top, phase, unit, pans)
            for down in range(top % CELL, _LAGS, CELL):
                row = (top - down) // CELL
                if row < 0 or row >= rows:
                    continue
                bands = own[row % 3]
                for across in range(phase, _LAGS, CELL):
                    skip, target = across // CELL, costs[row, down * _LAGS + across]
                    cross[:] = 0
                    for at in range(0, size, 4):
                        a, b, c, d = bands[at], bands[at + 1], bands[at + 2], bands[at + 3]
                        e, f, g, h = pans[at, skip:], pans[at + 1, skip:], pans[at + 2, skip:], pans[at + 3, skip:]
                        for x in range(count):
                            cross[x] = cross[x] + a[x] * e[x] + b[x] * f[x] + c[x] * g[x] + d[x] * h[x]
                    a, e = bands[size], pans[size, skip:]
                    for x in range(count):
                        target[x] = (a[x] + e[x] - cross[x] - cross[x]) / (a[x] + e[x] + floor) if a[x] else 0


@kernel
def _vertex(before: float, least: float, after: float) -> float:
    bend = before + after - 2 * least
    return min(max(0.5 * (before - after) / bend, -0.5), 0.5) if bend > 0.05 * (before + after) else 0.0


@kernel
def _choose(costs: Image, start: Image, far: Image) -> None:
    rows, lags, count = costs.shape
    taps = np.array([1, 3, 4, 3, 1], np.float32) / np.float32(12)
    line, pooled = np.zeros(count + 2 * WINDOW, np.float32), np.empty((lags, count), np.float32)
    least, best, mean = np.empty((3, count), np.float32)
    for row in range(rows):
        least[:], best[:], mean[:] = np.inf, 0, 0
        for lag in range(lags):
            middle, target = line[WINDOW:], pooled[lag]
            line[:] = 0
            for other in range(max(row - WINDOW, 0), min(row + WINDOW + 1, rows)):
                cost, weight = costs[other, lag], taps[other - row + WINDOW]
                for x in range(count):
                    middle[x] += weight * cost[x]
            for x in range(count):
                target[x] = (
                    taps[0] * (line[x] + line[x + 4]) + taps[1] * (line[x + 1] + line[x + 3]) + taps[2] * middle[x]
                )
            toll = np.float32(1 + _NEARER * ((lag // _LAGS - SEARCH) ** 2 + (lag % _LAGS - SEARCH) ** 2))
            for x in range(count):
                mean[x] += target[x]
                best[x] = lag if toll * target[x] < least[x] else best[x]
                least[x] = min(toll * target[x], least[x])
        for x in range(count):
            lag, still = int(best[x]), pooled[lags // 2, x]
            if not pooled[lag, x] < _MATCHED * mean[x] / lags:
                continue
            moved = pooled[lag, x] < min(_BETTER * still, still - _LEAST_GAIN)
            lag = lag if moved else lags // 2
            for axis, (place, step) in enumerate(((lag // _LAGS, _LAGS), (lag % _LAGS, 1))):
                shift = place - SEARCH
                if 0 < place < _LAGS - 1:
                    shift += _vertex(pooled[lag - step, x], pooled[lag, x], pooled[lag + step, x])
                start[axis, row, x], far[axis, row, x] = shift, shift * moved
