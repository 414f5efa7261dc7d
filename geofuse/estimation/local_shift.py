"""The shift of each small cell of the MS beyond the scene's, by Lucas and Kanade's (1981) steps from a search.

Cells lie on a lattice of the whole MS grid and hear only from near neighbours, so any box that holds `HALO` around
a pixel gives it the same shift. Lengths are in MS pixels.
"""

import numpy as np

from geofuse.estimation.cell_search import CELL, SEARCH, WINDOW, search_cells
from geofuse.grid import Box, Place
from geofuse.ops import scratch
from geofuse.ops.binning import Bins
from geofuse.ops.filters import filter_both_ways
from geofuse.ops.jit import Image, kernel
from geofuse.ops.lanes import LANES, floor, greater, lesser, padded, run, runs, start_of, transpose, where
from geofuse.ops.observation import Optics, upsampling
from geofuse.ops.sampling import spline_slopes, spline_weights
from geofuse.ops.spline_grid import MARGIN, MAX_SHIFT, SplineGrid

CELLS = Bins((CELL, CELL))
_POLISHES = 2  # each gives back some of the detail that pooling cells took from the field
HALO = CELL * (WINDOW + 2 + _POLISHES + 1)  # the search, two steps, their polish, and the way from cells to pixels
_EXPECTED, _EXPECTED_DETAIL = 0.3, 0.15  # the spread of the shifts, and of what a polish adds
_DOUBT = 0.08  # how strongly what a window leaves unexplained pulls its shift back
_NEIGHBOUR = 0.33  # the weight of the cell beside
_SAME_LAYER = 1.5  # a neighbour whose shift differs by more lies across a seam, or on a cloud
_WILD = 0.3  # how far a neighbour loses its say for fitting worse than the cell itself
_MOST_POWER = 1e15
_NEGLIGIBLE = 0.05
_FALSE_SHIFT = 5  # where the bands predict the pan poorly, shadows and colours pass for a shift
_WORTHLESS, _WORTHWHILE = 0.08, 0.13  # the share of the difference that the shifts remove nearby
_GATE_TAPS = (np.array([4, 3, 1]) / 12).astype(np.float32)


def measure_cells(pan: SplineGrid, seen: Image, predicted: Image, noise: float) -> Image:
    """Return each cell's row and column shift; exactly 0 where undoing it would gain nothing.

    ``predicted`` is the pan's view by the bands, NaN where they are invalid; ``seen`` is the pan's ``at_centres``.
    """
    spare = MARGIN - 1 - SEARCH
    start, far = search_cells(scratch.copy(seen[spare:-spare, spare:-spare]), predicted, noise)
    fits = scratch.empty((6, *start.shape[1:]))

    def step(places: Image, guess: Image, anchor: Image, spread: float, whole: bool) -> Image:
        out = np.empty_like(places)
        _solve(fits, places, guess, anchor, np.float32(_DOUBT / spread**2), whole, out)
        return out

    _fit_cells(pan.nodes, predicted, start, 1 / noise, fits)
    rough = step(start, start, far, _EXPECTED, True)
    _fit_cells(pan.nodes, predicted, rough, 1 / noise, fits)
    if not (gate := _gate(fits, rough)).any():
        return np.zeros_like(rough)
    shifts = step(rough, rough, far, _EXPECTED, True)
    for _ in range(_POLISHES):
        shifts = step(rough, shifts, shifts, _EXPECTED_DETAIL, False)
    return shifts * gate


def by_pixel(shifts: Image, corner: Place, shape: tuple[int, int]) -> Image:
    """Interpolate between the cells' centres, over a box whose corner is counted from that of the first cell."""
    out, box = scratch.empty((2, *shape)), Box(0, 0, *shape).moved(*corner)
    upsample = upsampling(CELLS.blocks, Optics((0, 0), (0, 0)), Box(0, 0, *shifts.shape[1:]), box, linear=True)
    for cells, target in zip(shifts, out, strict=True):
        upsample.forward(cells, target)
    return out


def _gate(fits: Image, shifts: Image) -> Image:
    worth = np.empty(shifts.shape[1:], np.float32)
    _worth(fits, shifts, worth)
    return ((filter_both_ways(worth, _GATE_TAPS) - _WORTHLESS) / (_WORTHWHILE - _WORTHLESS)).clip(0, 1)


@kernel
def _worth(fits: Image, shifts: Image, out: Image) -> None:
    for y in range(len(out)):
        for x in runs(0, out.shape[1]):
            dy, dx, yy, xx, missed = shifts[0, y, x], shifts[1, y, x], fits[0, y, x], fits[2, y, x], fits[5, y, x] + 1
            gained, slopes = yy * dy * dy + 2 * fits[1, y, x] * dy * dx + xx * dx * dx, yy + xx
            left = missed * (1 + _FALSE_SHIFT * missed / (missed + slopes / 3)) + _NEGLIGIBLE**2 * slopes
            out[y, x] = gained / (gained + left)


@kernel
def _fit_cells(nodes: Image, predicted: Image, shifts: Image, unit: float, fits: Image) -> None:
    """Sum, over each cell, products of the pan's slopes at its shift and of what the prediction misses there.

    They are dy², dy dx, dx², dy missed, dx missed and missed², each less the cell's mean, and in units of the noise.
    """
    span, lanes, count = 2 * CELL + 2, padded(run(0, LANES)), fits.shape[2]
    # The spline's values and slopes down the columns of nodes: by cell and column, then by column and cell.
    by_cell, by_column = np.empty((2 * CELL * LANES, LANES), np.float32), np.empty((2 * LANES, LANES), np.float32)
    for row in range(fits.shape[1]):
        for cols in runs(0, count):
            for lane in range(min(LANES, count - start_of(cols))):
                col = start_of(cols) + lane
                down, across = 2 * shifts[0, row, col], 2 * shifts[1, row, col]
                top = 2 * (CELL * row + MARGIN) - 1 + int(np.floor(down))
                left = 2 * (CELL * col + MARGIN) - 1 + int(np.floor(across))
                part, at = np.float32(down - np.floor(down)), run(left, left + span)
                (y0, y1, y2, y3), (v0, v1, v2, v3) = spline_weights(part), spline_slopes(part)
                for i in range(CELL):
                    y, line = top + 2 * i, 2 * i * LANES + lane
                    n0, n1, n2, n3 = nodes[y, at], nodes[y + 1, at], nodes[y + 2, at], nodes[y + 3, at]
                    by_cell[line, lanes] = y0 * n0 + y1 * n1 + y2 * n2 + y3 * n3
                    by_cell[line + LANES, lanes] = v0 * n0 + v1 * n1 + v2 * n2 + v3 * n3
            parts = 2 * shifts[1, row, cols] - floor(2 * shifts[1, row, cols])
            (x0, x1, x2, x3), (h0, h1, h2, h3) = spline_weights(parts), spline_slopes(parts)
            known = sy = sx = sm = yy = yx = xx = ym = xm = mm = 0
            for i in range(CELL):
                for kind in range(2):
                    transpose(by_cell, (2 * i + kind) * LANES, 0, by_column, kind * LANES, 0)
                for j in range(CELL):
                    n0, n1 = by_column[2 * j, lanes], by_column[2 * j + 1, lanes]
                    n2, n3 = by_column[2 * j + 2, lanes], by_column[2 * j + 3, lanes]
                    s0, s1 = by_column[LANES + 2 * j, lanes], by_column[LANES + 2 * j + 1, lanes]
                    s2, s3 = by_column[LANES + 2 * j + 2, lanes], by_column[LANES + 2 * j + 3, lanes]
                    missed = predicted[CELL * row + i, CELL * cols + j] - (x0 * n0 + x1 * n1 + x2 * n2 + x3 * n3)
                    counts = missed == missed
                    dx = where(counts, 2 * unit * (h0 * n0 + h1 * n1 + h2 * n2 + h3 * n3), 0)
                    dy = where(counts, 2 * unit * (x0 * s0 + x1 * s1 + x2 * s2 + x3 * s3), 0)
                    missed = where(counts, missed * unit, 0)
                    known, sy, sx, sm = known + where(counts, 1, 0), sy + dy, sx + dx, sm + missed
                    yy, yx, xx = yy + dy * dy, yx + dy * dx, xx + dx * dx
                    ym, xm, mm = ym + dy * missed, xm + dx * missed, mm + missed * missed
            share, tame = 1 / greater(known, 1), yy + xx + mm <= _MOST_POWER  # a wild pixel's products would overflow
            fits[0, row, cols] = where(tame, greater(yy - sy * sy * share, 0), 0)
            fits[1, row, cols] = where(tame, yx - sy * sx * share, 0)
            fits[2, row, cols] = where(tame, greater(xx - sx * sx * share, 0), 0)
            fits[3, row, cols] = where(tame, ym - sy * sm * share, 0)
            fits[4, row, cols] = where(tame, xm - sx * sm * share, 0)
            fits[5, row, cols] = where(tame, greater(mm - sm * sm * share, 0), 0)


@kernel
def _solve(fits: Image, places: Image, guess: Image, anchor: Image, doubt: np.float32, whole: bool, out: Image) -> None:
    """Step from ``guess``, by the fits at ``places`` of each cell and its neighbours, and pulled toward ``anchor``.

    If ``whole`` the neighbours are taken to share the cell's shift, and otherwise only its step.
    """
    (_, rows, cols), zero, one, noise = fits.shape, np.float32(0), np.float32(1), np.float32(CELL**2)
    sums, weights = np.empty((6, cols), np.float32), np.empty(cols, np.float32)
    for row in range(rows):
        sums[:] = 0
        for j in range(max(row - 1, 0), min(row + 2, rows)):
            for side in range(-1, 2):
                say = np.float32((1 if j == row else _NEIGHBOUR) * (_NEIGHBOUR if side else 1))
                span, own, other = np.uint64(cols - abs(side)), np.uint64(side < 0), np.uint64(side > 0)
                for x in range(span):
                    dy = guess[0, j, x + other] - guess[0, row, x + own]
                    dx = guess[1, j, x + other] - guess[1, row, x + own]
                    near = greater(one - (dy * dy + dx * dx) * np.float32(_SAME_LAYER**-2), zero)
                    usual = fits[5, row, x + own] + noise
                    weights[x] = say * near * near * usual / (usual + np.float32(_WILD) * fits[5, j, x + other])
                for term in (0, 1, 2, 5):
                    for x in range(span):
                        sums[term, x + own] += weights[x] * fits[term, j, x + other]
                source, start = (row, own) if whole else (j, other)
                for axis in range(2):
                    for x in range(span):
                        dy = guess[0, source, x + start] - places[0, j, x + other]
                        dx = guess[1, source, x + start] - places[1, j, x + other]
                        explained = fits[axis, j, x + other] * dy + fits[axis + 1, j, x + other] * dx
                        sums[3 + axis, x + own] += weights[x] * (fits[3 + axis, j, x + other] - explained)
        for col in range(cols):
            y, x, prior = guess[0, row, col], guess[1, row, col], float(doubt * (sums[5, col] + noise))
            yy, yx, xx = sums[0, col] + prior, float(sums[1, col]), sums[2, col] + prior
            ym, xm = sums[3, col] + prior * (anchor[0, row, col] - y), sums[4, col] + prior * (anchor[1, row, col] - x)
            scale = 1 / (np.float64(yy) * xx - np.float64(yx) * yx)
            for axis, step in enumerate(
                (np.float64(xx) * ym - np.float64(yx) * xm, np.float64(yy) * xm - np.float64(yx) * ym)
            ):
                shift = guess[axis, row, col] + lesser(greater(step * scale, -1.0), 1.0)
                out[axis, row, col] = lesser(greater(shift, -MAX_SHIFT), MAX_SHIFT)
