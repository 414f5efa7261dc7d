"""Resampling at any positions, for grids that are rotated against each other."""

from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import Box
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, intrinsic, kernel

RADIUS = 4  # of the Lanczos window, in source pixels
_TAPS = 2 * RADIUS
_NEAR = range(RADIUS - 2, RADIUS + 2)  # the taps whose range holds a value
_PHASES = 2048
_LANES = 4  # bands that are sampled at once
_RUN = 256  # pixels of a row at a time, so that the next row finds its taps in the cache


def lanczos_weights(radius: int, fractions: Doubles) -> Doubles:
    """Return a row of ``2 * radius`` taps with unit sum for each fraction of a pixel."""
    distance = np.arange(1 - radius, radius + 1) - fractions[:, None]
    weights = np.sinc(distance) * np.sinc(distance / radius)
    return weights / weights.sum(axis=1, keepdims=True)


_TABLE = lanczos_weights(RADIUS, np.linspace(0, 1, _PHASES + 1)).astype(np.float32)


def warp(bands: Image, rows: Doubles, cols: Doubles, out: Image) -> None:
    """Sample the bands at these coordinates, where the first pixel's centre is 0.5. Edge pixels repeat."""
    places = np.stack([rows.clip(0, bands.shape[1]), cols.clip(0, bands.shape[2])], dtype=float)
    warp_part(bands, Box(0, 0, *bands.shape[1:]), places, Box(0, 0, *rows.shape), out, rings=True)


def warp_part(bands: Image, held: Box, places: Doubles, part: Box, out: Image, rings: bool) -> None:
    """As ``warp``, from bands that cover ``held`` into a ``part`` of ``out``. Places outside ``held`` give 0.

    Unless it ``rings``, no value leaves the range of the 4 x 4 pixels around it.
    """
    assert places.shape[1:] == out.shape[1:] and part in Box(0, 0, *out.shape[1:]) and len(bands) == len(out)
    pixels = scratch.empty((*Box(0, 0, *bands.shape[1:]).padded(RADIUS).shape, _LANES))
    for first in range(0, len(bands), _LANES):
        _interleave(np.ascontiguousarray(bands[first : first + _LANES], np.float32), pixels)
        own = out[first : first + _LANES]
        _warp(pixels, held.top, held.left, places[0], places[1], edges(part), rings, _TABLE, own)


def take_nearest(bands: NDArray[Any], held: Box, places: Doubles, part: Box, out: NDArray[Any]) -> None:
    """As ``warp_part``, with the pixel that each place lies in."""
    _nearest(np.array(bands, out.dtype, order="C"), held.top, held.left, places[0], places[1], edges(part), out)


def edges(box: Box) -> tuple[int, int, int, int]:
    return box.top, box.left, box.bottom, box.right


@kernel
def _interleave(bands: Image, out: Image) -> None:
    """Put the bands of each pixel side by side, and repeat the edges. The last band fills any spare lanes."""
    count, height, width = bands.shape
    for y in range(len(out)):
        row, line = min(max(y - RADIUS, 0), height - 1), out[y].reshape(-1)
        a, b = bands[0, row], bands[min(1, count - 1), row]
        c, d = bands[min(2, count - 1), row], bands[count - 1, row]
        inner = line[RADIUS * _LANES :]
        for x in range(width):
            inner[4 * x], inner[4 * x + 1], inner[4 * x + 2], inner[4 * x + 3] = a[x], b[x], c[x], d[x]
        for at in range(RADIUS * _LANES):
            line[at], inner[width * _LANES + at] = inner[at % _LANES], inner[(width - 1) * _LANES + at % _LANES]


@kernel
def _warp(
    pixels: Image,
    top: int,
    left: int,
    rows: Doubles,
    cols: Doubles,
    part: tuple[int, int, int, int],
    rings: bool,
    table: Image,
    out: Image,
) -> None:
    height, width = pixels.shape[0] - _TAPS, pixels.shape[1] - _TAPS
    firsts, downs, acrosses = np.empty(_RUN, np.intp), np.empty(_RUN, np.int32), np.empty(_RUN, np.int32)
    values = np.empty((_RUN, _LANES), np.float32)
    for start in range(part[1], part[3], _RUN):
        stop = min(start + _RUN, part[3])
        for y in range(part[0], part[2]):
            own_rows, own_cols = rows[y, start:stop], cols[y, start:stop]
            for x in range(stop - start):
                row, col = own_rows[x] - top, own_cols[x] - left
                inside = (row >= 0) & (row <= height) & (col >= 0) & (col <= width)
                row, col = row + 0.5 if inside else 0.0, col + 0.5 if inside else 0.0
                j, i = np.int32(row), np.int32(col)
                firsts[x] = j * pixels.shape[1] + i if inside else -1
                downs[x], acrosses[x] = np.int32((row - j) * _PHASES + 0.5), np.int32((col - i) * _PHASES + 0.5)
            for x in range(stop - start):
                if firsts[x] < 0:
                    values[x] = 0
                else:
                    _convolve(pixels, firsts[x], pixels.shape[1], table, downs[x], acrosses[x], rings, values, x)
            for band in range(len(out)):
                line = out[band, y, start:stop]
                for x in range(stop - start):
                    line[x] = values[x, band]


def _convolution(
    _: Any, pixels: Any, first: Any, width: Any, table: Any, down: Any, across: Any, rings: Any, out: Any, at: Any
) -> Any:
    """Set ``out[at]`` to the weighted sum of the pixels from number ``first`` on, under these rows of the table.

    A row of taps is one vector. numba vectorises no loop this short, so this is written in LLVM's own terms.
    """
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, first, width, _, down, across, rings, _, at = arguments
        pixels, table, out = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 3, 7))

        def address(array: Any, row: Any, length: int, count: int) -> Any:
            start = builder.gep(array.data, [builder.mul(row, row.type(length))])
            return builder.bitcast(start, ir.VectorType(ir.FloatType(), count).as_pointer())

        def lanes(values: Any, picked: Any) -> Any:
            indices = ir.Constant(ir.VectorType(ir.IntType(32), len(picked)), list(picked))
            return builder.shuffle_vector(values, values, indices)

        def folded(combine: Any, values: Any) -> Any:
            while (half := values.type.count // 2) >= _LANES:
                values = combine(lanes(values, range(half)), lanes(values, range(half, 2 * half)))
            return values

        def picking(sign: str) -> Any:
            return lambda one, other: builder.select(builder.fcmp_ordered(sign, one, other), one, other)

        add, multiply = partial(builder.fadd, flags=["contract"]), partial(builder.fmul, flags=["contract"])
        lesser, greater, size = picking("<"), picking(">"), _TAPS * _LANES
        starts = (builder.add(first, builder.mul(width, width.type(j))) for j in range(_TAPS))
        lines = [builder.load(address(pixels, start, _LANES, size), align=4) for start in starts]
        by_row, by_col = (builder.load(address(table, row, _TAPS, _TAPS), align=4) for row in (down, across))
        sums = reduce(add, [multiply(line, lanes(by_row, [j] * size)) for j, line in enumerate(lines)])
        value = folded(add, multiply(sums, lanes(by_col, [lane // _LANES for lane in range(size)])))
        near = [lanes(lines[j], range(_NEAR.start * _LANES, _NEAR.stop * _LANES)) for j in _NEAR]
        least, most = (folded(pick, reduce(pick, near)) for pick in (lesser, greater))
        value = builder.select(rings, value, lesser(greater(value, least), most))
        builder.store(value, address(out, at, _LANES, _LANES), align=4)

    whole = types.intp
    return types.void(pixels, whole, whole, table, whole, whole, rings, out, whole), generate


_convolve = intrinsic(_convolution)


@kernel
def _nearest(
    bands: NDArray[Any],
    top: int,
    left: int,
    rows: Doubles,
    cols: Doubles,
    part: tuple[int, int, int, int],
    out: NDArray[Any],
) -> None:
    count, height, width = bands.shape
    for y in range(np.uint64(part[0]), np.uint64(part[2])):
        for x in range(np.uint64(part[1]), np.uint64(part[3])):
            row, col = rows[y, x] - top, cols[y, x] - left
            inside = 0 <= row < height and 0 <= col < width
            for band in range(count):
                out[band, y, x] = bands[band, np.uint64(row), np.uint64(col)] if inside else 0
