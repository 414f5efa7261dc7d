"""Holding fused pixels between a floor and a ceiling, and giving the light that this adds or takes back to the pixels
nearby. The first pass runs a row at a time, with the coarse images enlarged into a ring, as in `injection`.
"""

from typing import NamedTuple

import numpy as np

from geofuse.grid import AxisMap, Box, GridMap
from geofuse.ops import scratch
from geofuse.ops.filters import filter_both_ways
from geofuse.ops.injection import Placed
from geofuse.ops.jit import Image, Indices, Mask, kernel
from geofuse.ops.resample import Cubic, Resampler, cubic_row, strip_span

_SPREAD = np.array([0.5, 0.25], np.float32)
_GATHER = np.array([0.42, 0.29], np.float32)  # about that spread and the interpolation together
_CELL_REACH = 3
_MOST_CHANGE = np.float32(0.5)  # of a pixel's height over black
_PADDING = 48


class Levels(NamedTuple):
    """All but the pan's are by band."""

    black: Image
    dark: Image  # no pixel falls under this, unless the MS there does
    ceiling: Image
    largest: Image  # that the type holds, where the ceiling does not apply
    unit: Image  # the size of the values, so that their squares fit
    pan_black: np.float32


def frame_for(tile: Box, cell: int) -> Box:
    """Return the pixels that decide a tile: whole cells of a lattice on the pan's grid."""
    lattice = GridMap(AxisMap(cell), AxisMap(cell))
    return lattice.touching(lattice.behind(tile).padded(_CELL_REACH))


def hold(
    fused: Image,
    frame: Box,
    tile: Box,
    cell: int,
    enlarge: Resampler,
    guides: Image,
    pan: Placed,
    levels: Levels,
    spared: Mask,
    valid: Mask,
) -> Image:
    """Return the tile, in the memory of ``fused``, which holds the frame.

    ``guides`` has the pan's view, the bands, and their floors in full light, all less their black. ``enlarge`` is
    linear. ``spared`` tells by band where the ceiling does not apply. A mask of one row stands for all rows.
    """
    count, rows = len(fused), enlarge.rows
    assert fused.shape[1:] == frame.shape == enlarge.shape and frame.top % cell == frame.left % cell == 0
    assert guides.shape == (1 + 2 * count, rows.source_size, enlarge.cols.source_size) and tile in frame
    assert spared.shape[::2] == fused.shape[::2] and valid.shape[1] == fused.shape[2]
    ring = scratch.empty((len(guides), 2 + int(np.ptp(rows.first, axis=0).max()), frame.shape[1] + _PADDING))
    sums = scratch.empty((count, 2, *(-(-size // cell) for size in frame.shape)))
    down = rows.first, rows.weights, rows.edges
    _clamp(fused, guides, enlarge.cols.cubic, down, ring, pan, levels, spared, valid, cell, sums)
    rates = scratch.empty((count, *sums.shape[2:]))
    for rate, (owed, room) in zip(rates, sums, strict=True):
        rate[:] = filter_both_ways(owed / (filter_both_ways(room, _GATHER) + np.float32(1e-6)), _SPREAD)
    out = fused.reshape(-1)[: count * tile.size].reshape(count, *tile.shape)
    _repay(fused, rates, tile.top - frame.top, tile.left - frame.left, cell, levels, spared, out)
    return out


@kernel
def _room(value: np.float32, black: np.float32, ceiling: np.float32, scale: np.float32) -> np.float32:
    """A pixel's share of what is owed. The brightest take most, since an undershoot is the twin of their overshoot."""
    height = max(value - black, np.float32(0)) * scale
    return height * height * min(max((ceiling - value) * scale, np.float32(0)), np.float32(1))


@kernel
def _clamp(
    fused: Image,
    guides: Image,
    across: Cubic,
    down: tuple[Indices, Image, Indices],
    ring: Image,
    pan: Placed,
    levels: Levels,
    spared: Mask,
    valid: Mask,
    cell: int,
    sums: Image,
) -> None:
    (first, weights, edges), (count, height, width) = down, fused.shape
    zero, one, tiny, spread = (
        np.float32(0),
        np.float32(1),
        np.float32(1e-30),
        np.empty(across.sources.shape[2], np.float32),
    )
    light, pull, counted = np.empty((3, width + _PADDING), np.float32)
    smooth, targets, owed, room = np.zeros((4, count, width + _PADDING), np.float32)
    held = np.full(ring.shape[1], -1, np.intp)
    for y in range(height):
        sharp, usable = pan[0][y + pan[1][0], pan[1][1] :], valid[min(y, len(valid) - 1)]
        for x in range(width):
            pull[x], counted[x] = 0, one if usable[x] else zero
        for s in range(len(first)):
            upper, lower = (
                min(max(first[s, y] + 1, 0), guides.shape[1] - 1),
                min(max(first[s, y] + 2, 0), guides.shape[1] - 1),
            )
            for row in (upper, lower):
                if held[row % len(held)] != row:
                    held[row % len(held)] = row
                    for image in range(len(guides)):
                        cubic_row(guides[image], row, across, spread, ring[image, row % len(held)])
            i, j, w0, w1 = upper % len(held), lower % len(held), weights[s, y, 1], weights[s, y, 2]
            left, right = strip_span(edges, s, width)
            p0, p1, pan_black = ring[0, i], ring[0, j], levels.pan_black
            for x in range(left, right):
                seen = w0 * p0[x] + w1 * p1[x]
                light[x] = min(max(sharp[x] - pan_black, zero) / seen, np.float32(8)) if seen > 0 else one
            for band in range(count):
                own, level, target, black = fused[band, y], smooth[band], targets[band], levels.black[band]
                m0, m1, f0, f1 = (
                    ring[1 + band, i],
                    ring[1 + band, j],
                    ring[1 + count + band, i],
                    ring[1 + count + band, j],
                )
                for x in range(left, right):
                    level[x] = w0 * m0[x] + w1 * m1[x]
                for x in range(left, right):
                    floor = w0 * f0[x] + w1 * f1[x]
                    target[x] = min(floor, floor * light[x])
                for x in range(left, right):
                    floor, height_now = target[x], own[x] - black
                    target[x] = gap = max(level[x] * light[x], floor) - height_now
                    pull[x] = max(pull[x], max(floor - height_now, zero) / max(gap, tiny))
        for band in range(count):
            own, level, target, free = (
                fused[band, y],
                smooth[band],
                targets[band],
                spared[band, min(y, spared.shape[1] - 1)],
            )
            black, dark, scale = levels.black[band], levels.dark[band], one / levels.unit[band]
            ceiling, largest, debts, rooms = levels.ceiling[band], levels.largest[band], owed[band], room[band]
            for x in range(width):
                coarse = level[x] + black
                least = min(dark, max(coarse + coarse - dark, coarse - np.float32(0.4) * abs(coarse)))
                most = largest if free[x] else ceiling
                value = min(max(own[x] + min(pull[x], one) * target[x], least), most)
                target[x], level[x], own[x] = (own[x] - value) * scale, _room(value, black, most, scale), value
            for x in range(width):
                debts[x] += target[x] if counted[x] else zero
                rooms[x] += level[x] if counted[x] else zero
            if y % cell == cell - 1 or y == height - 1:
                _sum_cells(debts, cell, sums[band, 0, y // cell])
                _sum_cells(rooms, cell, sums[band, 1, y // cell])


@kernel
def _sum_cells(line: Image, cell: int, out: Image) -> None:
    """Add up runs of the line, and clear it."""
    step = np.uint64(cell)
    for x in range(len(out)):
        total, start = np.float32(0), np.uint64(x) * step
        for at in range(start, start + step):
            total += line[at]
        out[x] = total
    for x in range(len(line)):
        line[x] = 0


@kernel
def _repay(
    fused: Image, rates: Image, top: int, left: int, cell: int, levels: Levels, spared: Mask, out: Image
) -> None:
    (count, height, width), (_, rows, cols) = out.shape, rates.shape
    lines, done = np.empty((2, width), np.float32), np.empty(width, np.float32)
    before, after, parts = np.empty(width, np.uint32), np.empty(width, np.uint32), np.empty(width, np.float32)
    for x in range(width):
        col, part = divmod(2 * (x + left) + 1 - cell, 2 * cell)
        before[x], after[x], parts[x] = max(col, 0), min(col + 1, cols - 1), part / (2 * cell)
    for band in range(count):
        black, dark, unit, newest = levels.black[band], levels.dark[band], levels.unit[band], -2
        ceiling, largest, scale = levels.ceiling[band], levels.largest[band], np.float32(1) / levels.unit[band]
        for y in range(height):
            row, part = divmod(2 * (y + top) + 1 - cell, 2 * cell)
            for wanted in range(max(newest + 1, row), row + 2):
                rate, line, newest = rates[band, min(max(wanted, 0), rows - 1)], lines[wanted % 2], wanted
                for x in range(width):
                    line[x] = rate[before[x]] + parts[x] * (rate[after[x]] - rate[before[x]])
            above, below, weight = lines[row % 2], lines[(row + 1) % 2], np.float32(part / (2 * cell))
            own, free = fused[band, y + top, left:], spared[band, min(y + top, spared.shape[1] - 1), left:]
            for x in range(width):
                value, most = own[x], largest if free[x] else ceiling
                change = (above[x] + weight * (below[x] - above[x])) * _room(value, black, most, scale) * unit
                limit = _MOST_CHANGE * max(value - dark, np.float32(0))
                done[x] = min(value + min(max(change, -limit), limit), most)
            target = out[band, y]
            for x in range(width):
                target[x] = done[x]
