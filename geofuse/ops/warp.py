"""Resampling at any positions, for grids that are rotated against each other."""

import numpy as np

from geofuse.ops.jit import Doubles, Image, kernel

RADIUS = 4  # of the Lanczos window, in source pixels
_PHASES = 2048


def lanczos_weights(radius: int, fractions: Doubles) -> Doubles:
    """Return a row of ``2 * radius`` taps with unit sum for each fraction of a pixel."""
    distance = np.arange(1 - radius, radius + 1) - fractions[:, None]
    weights = np.sinc(distance) * np.sinc(distance / radius)
    return weights / weights.sum(axis=1, keepdims=True)


_TABLE = lanczos_weights(RADIUS, np.linspace(0, 1, _PHASES + 1)).astype(np.float32)


def warp(bands: Image, rows: Doubles, cols: Doubles, out: Image) -> None:
    """Sample the bands at these coordinates, where the first pixel's centre is 0.5. Edge pixels repeat."""
    assert rows.shape == cols.shape == out.shape[1:] and len(bands) == len(out)
    padded = np.pad(bands, [(0, 0), (RADIUS, RADIUS), (RADIUS, RADIUS)], "edge")
    _warp(padded, rows.clip(0, bands.shape[1]), cols.clip(0, bands.shape[2]), _TABLE, out)


@kernel
def _warp(padded: Image, rows: Doubles, cols: Doubles, table: Image, out: Image) -> None:
    sums = np.empty(2 * RADIUS, np.float32)
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            row, col = rows[y, x] + 0.5, cols[y, x] + 0.5
            top, left = np.uint64(row), np.uint64(col)
            row_weights, col_weights = table[int((row - top) * _PHASES + 0.5)], table[int((col - left) * _PHASES + 0.5)]
            for band in range(len(out)):
                for i in range(2 * RADIUS):
                    sums[i] = 0
                for j in range(2 * RADIUS):
                    for i in range(2 * RADIUS):
                        sums[i] += row_weights[j] * padded[band, top + np.uint64(j), left + np.uint64(i)]
                total = np.float32(0)
                for i in range(2 * RADIUS):
                    total += col_weights[i] * sums[i]
                out[band, y, x] = total
