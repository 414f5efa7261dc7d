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
from geofuse.ops.jit import Image, Indices, Mask, inline, kernel
from geofuse.ops.lanes import LANES, Lanes, Run, anywhere, greater, lesser, padded, runs, where
from geofuse.ops.observation import Optics, upsampling
from geofuse.ops.resample import Resampler
from geofuse.ops.ring import Ring, ring_for, slot_of

_SPREAD = np.array([0.5, 0.25], np.float32)
_GATHER = np.array([0.42, 0.29], np.float32)  # about that spread and the interpolation together
_CELL_HALO = 3
_MOST_CHANGE = 0.5  # of a pixel's height over black
_MOST_LIGHT = 8
_UNDER = 0.4  # how far a pixel may lie under an MS that is itself under the dark level
_TINY = 1e-30
_Rows = tuple[int, int, np.float32, np.float32]  # two slots of the ring, and their weights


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
    cells = Bins((cell, cell)).covering(tile, _CELL_HALO)
    # Kernels are quicker on rows that start with a line of the cache.
    return cells if LANES % cell else Bins((1, LANES)).covering(cells)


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
    sums = scratch.empty((count, 2, *(-(-size // cell) for size in frame.shape)))
    row_taps = rows.first, rows.weights, rows.edges
    _clamp(fused, guides, ring_for(upsample, len(guides)), row_taps, pan, levels, spared, valid, cell, sums)
    rates = scratch.empty((count, *sums.shape[2:]))
    for rate, (owed, room) in zip(rates, sums, strict=True):
        rate[:] = filter_both_ways(owed / (filter_both_ways(room, _GATHER) + np.float32(1e-6)), _SPREAD)
    out = fused.reshape(-1)[: count * tile.size].reshape(count, *tile.shape)
    lattice, corner = Bins((cell, cell)).blocks, (tile.top - frame.top, tile.left - frame.left)
    spread = upsampling(lattice, Optics((0, 0), (0, 0)), lattice.behind(frame), tile, linear=True)
    _repay(fused, rates, ring_for(spread, 1), (spread.rows.first, spread.rows.weights), corner, levels, spared, out)
    return out


@inline
def _room(value: Lanes, black: np.float32, saturation: Lanes, scale: np.float32) -> Lanes:
    """A pixel's share of what is owed. The brightest take most, since an undershoot is the twin of their overshoot."""
    height = greater(value - black, 0) * scale
    return height * height * lesser((saturation - value) * scale, 1)


@inline
def _guide(wide: Image, rows: _Rows, image: int, x: Run) -> Lanes:
    return rows[2] * wide[rows[0], image, padded(x)] + rows[3] * wide[rows[1], image, padded(x)]


@inline
def _floor(wide: Image, rows: _Rows, band: int, x: Run, light: Lanes) -> Lanes:
    in_full_light = _guide(wide, rows, 1 + wide.shape[1] // 2 + band, x)
    return lesser(in_full_light, in_full_light * light)


@inline
def _hold(
    fused: Image,
    y: int,
    x: Run,
    wide: Image,
    rows: _Rows,
    light: Lanes,
    levels: Levels,
    spared: Mask,
    counted: Lanes,
    columns: Image,
) -> None:
    """Move the bands toward their targets together, until all reach their floors, and note the light that is owed."""
    pull, free = 0, min(y, spared.shape[1] - 1)
    for band in range(len(fused)):
        floor, own = _floor(wide, rows, band, x, light), fused[band, y, x] - levels.black[band]
        gap = greater(_guide(wide, rows, 1 + band, x) * light, floor) - own
        pull = greater((floor - own) / greater(gap, _TINY), pull)
    for band in range(len(fused)):
        black, dark, level, before = (
            levels.black[band],
            levels.dark[band],
            _guide(wide, rows, 1 + band, x),
            fused[band, y, x],
        )
        gap, coarse = greater(level * light, _floor(wide, rows, band, x, light)) - (before - black), level + black
        least = lesser(dark, greater(coarse + coarse - dark, coarse - _UNDER * abs(coarse)))
        most = where(spared[band, free, x], levels.largest[band], levels.saturation[band])
        fused[band, y, x] = value = lesser(greater(before + pull * gap, least), most)
        columns[band, 0, padded(x)] += where(counted, (before - value) * (1 / levels.unit[band]), 0)


@kernel
def _clamp(
    fused: Image,
    guides: Image,
    ring: Ring,
    row_taps: tuple[Indices, Image, Indices],
    pan: Placed,
    levels: Levels,
    spared: Mask,
    valid: Mask,
    cell: int,
    sums: Image,
) -> None:
    (first, weights, edges), (count, height, width), (sharp, (top, left)) = row_taps, fused.shape, pan
    wide, line = ring.rows, LANES * ((width + cell) // LANES + 2 | 1)
    light, beyond = np.empty(line, np.float32), np.empty(line, np.float32)
    columns = np.zeros((count, 2, line), np.float32)  # what each is owed, and its room
    for y in range(height):
        free, usable = min(y, spared.shape[1] - 1), min(y, len(valid) - 1)
        for s in range(len(first)):
            i, j = slot_of(guides, first[s, y] + 1, ring), slot_of(guides, first[s, y] + 2, ring)
            rows, start, stop = (i, j, weights[s, y, 1], weights[s, y, 2]), edges[s], min(edges[s + 1], width)
            for x in runs(start, stop):
                seen, lit = _guide(wide, rows, 0, x), greater(sharp[y + top, x + left] - levels.pan_black, 0)
                light[padded(x)], beyond[padded(x)] = where(seen > 0, lesser(lit / seen, _MOST_LIGHT), 1), 0
            # Most pixels are within their bounds, so this pass only finds the others.
            for band in range(count):
                black, dark, saturation = levels.black[band], levels.dark[band], levels.saturation[band]
                for x in runs(start, stop):
                    at, value = padded(x), fused[band, y, x]
                    is_lit = value - black >= _floor(wide, rows, band, x, light[at])
                    beyond[at] = where(is_lit & (value >= dark) & (value <= saturation), beyond[at], 1)
            for x in runs(start, stop):
                if anywhere(beyond[x] > 0):
                    _hold(fused, y, x, wide, rows, light[padded(x)], levels, spared, valid[usable, x], columns)
        for band in range(count):
            black, scale = levels.black[band], np.float32(1) / levels.unit[band]
            largest, saturation = levels.largest[band], levels.saturation[band]
            for x in runs(0, width):
                room = _room(fused[band, y, x], black, where(spared[band, free, x], largest, saturation), scale)
                columns[band, 1, padded(x)] += where(valid[usable, x], room, 0)
        if y % cell == cell - 1 or y == height - 1:
            for band in range(count):
                for kind in range(2):
                    _sum_cells(columns[band, kind], cell, sums[band, kind, y // cell])


@inline
def _sum_cells(line: Image, cell: int, out: Image) -> None:
    """Add up runs of the line, and clear it."""
    if cell == 4:  # the usual ratios; lanes need a fixed stride
        for x in runs(0, len(out)):
            out[x] = line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3]
    elif cell == 2:
        for x in runs(0, len(out)):
            out[x] = line[2 * x] + line[2 * x + 1]
    else:
        for at in range(len(out)):
            total = np.float32(0)
            for col in range(at * cell, at * cell + cell):
                total += line[col]
            out[at] = total
    for x in runs(0, len(line)):
        line[x] = 0


@kernel
def _repay(
    fused: Image,
    rates: Image,
    ring: Ring,
    row_taps: tuple[Indices, Image],
    corner: Place,
    levels: Levels,
    spared: Mask,
    out: Image,
) -> None:
    """``out`` may share the memory of ``fused``, since each pixel only moves toward its start."""
    (count, height, width), (first, weights), (top, left), wide = out.shape, row_taps, corner, ring.rows
    for band in range(count):
        black, dark, unit, own = levels.black[band], levels.dark[band], levels.unit[band], rates[band : band + 1]
        saturation, largest, scale = levels.saturation[band], levels.largest[band], np.float32(1) / unit
        for slot in range(len(ring.held)):
            ring.held[slot] = -1
        for y in range(height):
            i, j = slot_of(own, first[0, y] + 1, ring), slot_of(own, first[0, y] + 2, ring)
            w0, w1, free = weights[0, y, 1] * unit, weights[0, y, 2] * unit, min(y + top, spared.shape[1] - 1)
            for x in runs(0, width):
                value, most = fused[band, y + top, x + left], where(spared[band, free, x + left], largest, saturation)
                change = (w0 * wide[i, 0, padded(x)] + w1 * wide[j, 0, padded(x)]) * _room(value, black, most, scale)
                limit = _MOST_CHANGE * greater(value - dark, 0)
                out[band, y, x] = lesser(value + lesser(greater(change, -limit), limit), most)
