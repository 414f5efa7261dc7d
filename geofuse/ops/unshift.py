"""Putting pixels back that each saw the ground a little way off, one axis at a time (Catmull and Smith, 1980)."""

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, kernel

RADIUS = 3  # of the Lanczos window
_PHASES = 4096


def _lanczos_table() -> Image:
    distance = np.arange(1 - RADIUS, RADIUS + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    weights = np.sinc(distance) * np.sinc(distance / RADIUS)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_TABLE = _lanczos_table()


def unshift(images: Image, shifts: Image) -> Image:
    """Return the images as seen from their pixel centres, given that they were seen from those plus ``shifts``.

    Edge pixels repeat, and a pixel without a shift keeps its value.
    """
    out = scratch.empty(images.shape)
    _unshift(images, shifts, _TABLE, out)
    return out


@kernel
def _source(line: Image, index: int) -> np.float32:
    """Return how far from ``index`` the pixel lies whose shift along this line brings it there."""
    whole = np.floor(-line[index])
    before, last = index + int(whole), len(line) - 1
    near, far = line[min(max(before, 0), last)], line[min(max(before + 1, 0), last)]
    return -(near + (-line[index] - whole) * (far - near))


@kernel
def _unshift(images: Image, shifts: Image, table: Image, out: Image) -> None:
    count, height, width = images.shape
    rows, sideways = np.empty((count, width), np.float32), np.empty(width, np.float32)
    for y in range(height):
        for x in range(width):
            step = _source(shifts[0, :, x], y) if shifts[0, y, x] else np.float32(0)
            whole = np.floor(step)
            first = y + int(whole)
            sideways[x] = shifts[1, min(max(first, 0), height - 1), x]
            if step == 0:
                for band in range(count):
                    rows[band, x] = images[band, y, x]
                continue
            weights = table[int((step - whole) * _PHASES + 0.5)]
            for band in range(count):
                total = np.float32(0)
                for tap in range(2 * RADIUS):
                    total += weights[tap] * images[band, min(max(first + 1 - RADIUS + tap, 0), height - 1), x]
                rows[band, x] = total
        for x in range(width):
            step = _source(sideways, x) if sideways[x] else np.float32(0)
            if step == 0:
                for band in range(count):
                    out[band, y, x] = rows[band, x]
                continue
            whole = np.floor(step)
            first, weights = x + int(whole), table[int((step - whole) * _PHASES + 0.5)]
            for band in range(count):
                total = np.float32(0)
                for tap in range(2 * RADIUS):
                    total += weights[tap] * rows[band, min(max(first + 1 - RADIUS + tap, 0), width - 1)]
                out[band, y, x] = total
