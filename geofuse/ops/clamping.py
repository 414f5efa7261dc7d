"""Clamping fused pixels between a floor and the saturation level, and giving the light that this adds or takes back to
the pixels nearby. The first pass runs a row at a time, with the coarse images upsampled into a ring, as in `injection`.
"""

from typing import NamedTuple

import numpy as np

from geofuse.grid import Box, Place
from geofuse.ops import scratch
from geofuse.ops.binning import Bins
from geofuse.ops.filters import filter_both_ways
from geofuse.ops.injection import Placed
from geofuse.ops.jit import Image, Indices, Mask, greater, kernel, lesser
from geofuse.ops.observation import Optics, upsampling
from geofuse.ops.resample import Cubic, Resampler, cubic_row, strip_span

_SPREAD = np.array([0.5, 0.25], np.float32)
_GATHER = np.array([0.42, 0.29], np.float32)  # about that spread and the interpolation together
_CELL_HALO = 3
_MOST_CHANGE = np.float32(0.5)  # of a pixel's height over black
_MOST_LIGHT = np.float32(8)
_UNDER = np.float32(0.4)  # how far a pixel may lie under an MS that is itself under the dark level
_ZERO, _TINY, _ONE = np.float32(0), np.float32(1e-30), np.float32(1)
_PADDING = 48
_Taps = tuple[int, int, np.float32, np.float32]  # two rows of the ring, and their weights
_Span = tuple[np.uint64, np.uint64]


class Levels(NamedTuple):
    """All but the pan's are by band."""

    black: Image
    dark: Image  # no pixel falls under this, unless the MS there does
    saturation: Image
    largest: Image  # that the type holds, where the saturation level does not apply
    unit: Image  # the size of the values, so that their squares fit
    pan_black: np.float32


def frame_for(tile: Box, cell: int) -> Box:
    """Return the pixels that decide a tile: whole cells of a lattice on the pan's grid."""
    return Bins((cell, cell)).covering(tile, _CELL_HALO)


def clamp(
    fused: Image,
    frame: Box,
    tile: Box,
    cell: int,
    upsample: Resampler,
    guides: Image,
    pan: Placed,
    levels: Levels,
    spared: Mask,
    valid: Mask,
) -> Image:
    """Return the tile, in the memory of ``fused``, which holds the frame.

    ``guides`` has the pan's view, the bands, and their floors in full light, all less their black. ``upsample`` is
    linear. ``spared`` tells by band where the saturation level does not apply. A mask of one row stands for all rows.
    """
    count, rows = len(fused), upsample.rows
    assert fused.shape[1:] == frame.shape == upsample.shape and frame.top % cell == frame.left % cell == 0
    assert guides.shape == (1 + 2 * count, rows.source_size, upsample.cols.source_size) and tile in frame
    assert spared.shape[::2] == fused.shape[::2] and valid.shape[1] == fused.shape[2]
    ring = scratch.empty((len(guides), 2 + int(np.ptp(rows.first, axis=0).max()), frame.shape[1] + _PADDING))
    sums = scratch.empty((count, 2, *(-(-size // cell) for size in frame.shape)))
    row_taps = rows.first, rows.weights, rows.edges
    _clamp(fused, guides, upsample.cols.cubic, row_taps, ring, pan, levels, spared, valid, cell, sums)
    rates = scratch.empty((count, *sums.shape[2:]))
    for rate, (owed, room) in zip(rates, sums, strict=True):
        rate[:] = filter_both_ways(owed / (filter_both_ways(room, _GATHER) + np.float32(1e-6)), _SPREAD)
    out = fused.reshape(-1)[: count * tile.size].reshape(count, *tile.shape)
    lattice, corner = Bins((cell, cell)).blocks, (tile.top - frame.top, tile.left - frame.left)
    spread = upsampling(lattice, Optics((0, 0), (0, 0)), lattice.behind(frame), tile, linear=True)
    _repay(fused, rates, spread.cols.cubic, (spread.rows.first, spread.rows.weights), corner, levels, spared, out)
    return out


@kernel
def _room(value: np.float32, black: np.float32, saturation: np.float32, scale: np.float32) -> np.float32:
    """A pixel's share of what is owed. The brightest take most, since an undershoot is the twin of their overshoot."""
    height = greater(value - black, _ZERO) * scale
    return height * height * lesser((saturation - value) * scale, _ONE)


@kernel
def _clamp(
    fused: Image,
    guides: Image,
    col_taps: Cubic,
    row_taps: tuple[Indices, Image, Indices],
    ring: Image,
    pan: Placed,
    levels: Levels,
    spared: Mask,
    valid: Mask,
    cell: int,
    sums: Image,
) -> None:
    (first, weights, edges), (count, height, width), (sharp, (top, start)) = row_taps, fused.shape, pan
    spread, held = np.empty(col_taps.sources.shape[2], np.float32), np.full(ring.shape[1], -1, np.intp)
    # Rows cut from one array may overlap for all that the compiler knows, and their loops would not vectorise.
    line, lines = width + cell, (count, width + cell)
    light, pull, counted = np.empty(line, np.float32), np.empty(line, np.float32), np.empty(line, np.float32)
    smooth, gaps, most = np.empty(lines, np.float32), np.empty(lines, np.float32), np.empty(lines, np.float32)
    owed, room = np.zeros(lines, np.float32), np.zeros(lines, np.float32)
    last, slots = guides.shape[1] - 1, len(held)
    for y in range(height):
        for s in range(len(first)):
            upper, lower = min(max(first[s, y] + 1, 0), last), min(max(first[s, y] + 2, 0), last)
            for row in (upper, lower):
                if held[row % slots] != row:
                    held[row % slots] = row
                    for image in range(len(guides)):
                        cubic_row(guides[image], row, col_taps, spread, ring[image, row % slots])
            taps, span = (upper % slots, lower % slots, weights[s, y, 1], weights[s, y, 2]), strip_span(edges, s, width)
            _light(sharp[y + top, start:], levels.pan_black, ring[0], taps, span, light, pull)
            for band in range(count):
                own, ms, floor = fused[band, y], ring[1 + band], ring[1 + count + band]
                _pull(own, levels.black[band], ms, floor, taps, span, light, smooth[band], gaps[band], pull)
        if y < len(valid):
            _choose(valid[y], _ONE, _ZERO, counted)
        for band in range(count):
            if y < spared.shape[1]:
                _choose(spared[band, y], levels.largest[band], levels.saturation[band], most[band])
            limits = levels.black[band], levels.dark[band], _ONE / levels.unit[band]
            _move(fused[band, y], pull, gaps[band], smooth[band], most[band], limits, counted, owed[band], room[band])
            if y % cell == cell - 1 or y == height - 1:
                _sum_cells(owed[band], cell, sums[band, 0, y // cell])
                _sum_cells(room[band], cell, sums[band, 1, y // cell])


@kernel
def _light(pan: Image, black: np.float32, view: Image, taps: _Taps, span: _Span, light: Image, pull: Image) -> None:
    i, j, w0, w1 = taps
    above, below = view[i], view[j]
    for x in range(span[0], span[1]):
        seen = w0 * above[x] + w1 * below[x]
        ratio = lesser(greater(pan[x] - black, _ZERO) / seen, _MOST_LIGHT)
        light[x], pull[x] = ratio if seen > 0 else _ONE, _ZERO


@kernel
def _pull(
    own: Image,
    black: np.float32,
    ms: Image,
    floors: Image,
    taps: _Taps,
    span: _Span,
    light: Image,
    smooth: Image,
    gaps: Image,
    pull: Image,
) -> None:
    """Find how far a band is from its target, and raise ``pull`` to the share of that which reaches the floor."""
    i, j, w0, w1 = taps
    m0, m1, f0, f1 = ms[i], ms[j], floors[i], floors[j]
    for x in range(span[0], span[1]):
        level, floor, height = w0 * m0[x] + w1 * m1[x], w0 * f0[x] + w1 * f1[x], own[x] - black
        floor = lesser(floor, floor * light[x])
        gap = greater(level * light[x], floor) - height
        smooth[x], gaps[x], pull[x] = level, gap, greater((floor - height) / greater(gap, _TINY), pull[x])


@kernel
def _choose(mask: Mask, yes: np.float32, no: np.float32, out: Image) -> None:
    for x in range(len(mask)):
        out[x] = yes if mask[x] else no


@kernel
def _move(
    own: Image,
    pull: Image,
    gaps: Image,
    smooth: Image,
    most: Image,
    limits: tuple[np.float32, np.float32, np.float32],
    counted: Image,
    owed: Image,
    room: Image,
) -> None:
    black, dark, scale = limits
    for x in range(len(own)):
        coarse, before = smooth[x] + black, own[x]
        least = lesser(dark, greater(coarse + coarse - dark, coarse - _UNDER * abs(coarse)))
        own[x] = value = lesser(greater(before + pull[x] * gaps[x], least), most[x])
        debt, share = (before - value) * scale, _room(value, black, most[x], scale)
        owed[x], room[x] = owed[x] + (debt if counted[x] else _ZERO), room[x] + (share if counted[x] else _ZERO)


@kernel
def _sum_cells(line: Image, cell: int, out: Image) -> None:
    """Add up runs of the line, and clear it."""
    if cell == 4:  # the usual ratio; a fixed stride vectorises
        for x in range(len(out)):
            out[x] = line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3]
    else:
        for x in range(len(out)):
            total = _ZERO
            for at in range(np.uint64(x * cell), np.uint64(x * cell + cell)):
                total += line[at]
            out[x] = total
    for x in range(len(line)):
        line[x] = 0


@kernel
def _repay(
    fused: Image,
    rates: Image,
    col_taps: Cubic,
    row_taps: tuple[Indices, Image],
    corner: Place,
    levels: Levels,
    spared: Mask,
    out: Image,
) -> None:
    (count, height, width), (first, weights), top, left = out.shape, row_taps, corner[0], np.uint64(corner[1])
    lines, done = np.empty((2, width + _PADDING), np.float32), np.empty(width, np.float32)
    spread = np.empty(col_taps.sources.shape[2], np.float32)
    for band in range(count):
        black, dark, unit, newest = levels.black[band], levels.dark[band], levels.unit[band], -2
        saturation, largest, scale = levels.saturation[band], levels.largest[band], _ONE / levels.unit[band]
        for y in range(height):
            row = first[0, y] + 1
            for wanted in range(max(newest + 1, row), row + 2):
                cubic_row(rates[band], min(max(wanted, 0), rates.shape[1] - 1), col_taps, spread, lines[wanted % 2])
                newest = wanted
            i, j, free = row % 2, (row + 1) % 2, min(y + top, spared.shape[1] - 1)
            w0, w1 = weights[0, y, 1] * unit, weights[0, y, 2] * unit
            for x in range(np.uint64(width)):
                value, most = fused[band, y + top, x + left], largest if spared[band, free, x + left] else saturation
                change = (w0 * lines[i, x] + w1 * lines[j, x]) * _room(value, black, most, scale)
                limit = _MOST_CHANGE * greater(value - dark, _ZERO)
                done[x] = lesser(value + lesser(greater(change, -limit), limit), most)
            for x in range(width):  # only now, since the rows share their memory
                out[band, y, x] = done[x]
