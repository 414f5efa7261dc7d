"""Putting pixels back that each saw the ground a little way off, one axis at a time (Catmull and Smith, 1980)."""

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, Indices, kernel
from geofuse.ops.warp import lanczos_weights

RADIUS = 3  # of the Lanczos window
MOST_SHIFT = 6
_MARGIN = MOST_SHIFT + RADIUS + 1
_PHASES = 256
# Rounded, so that a shift of 0 takes exactly nothing from the neighbours.
_TABLE = np.round(lanczos_weights(RADIUS, np.arange(_PHASES + 2) / _PHASES), 12).astype(np.float32)


def unshift(images: Image, shifts: Image) -> Image:
    """Return the images as seen from their pixel centres, given that they were seen from those plus ``shifts``.

    Edge pixels repeat, and a pixel without a shift keeps its value.
    """
    assert shifts.shape == (2, *images.shape[1:]) and -MOST_SHIFT <= shifts.min() <= shifts.max() <= MOST_SHIFT
    out = scratch.empty(images.shape)
    _unshift(images, shifts, _TABLE, out)
    return out


@kernel
def _unshift(images: Image, shifts: Image, table: Image, out: Image) -> None:
    """A run of pixels whose taps start alike is one loop that vectorises, and a smooth field has long runs."""
    count, height, width = images.shape
    rows, weights = np.empty((count, width + 2 * _MARGIN), np.float32), np.empty((2 * RADIUS, width), np.float32)
    firsts, sideways = np.empty(width + 1, np.intp), np.empty(width, np.float32)
    firsts[width], margin = 2**31, np.uint64(_MARGIN)
    for y in range(height):
        for x in range(width):
            # The source is the pixel whose own shift brings it here.
            whole = np.floor(-shifts[0, y, x])
            near = shifts[0, min(max(y + int(whole), 0), height - 1), x]
            far = shifts[0, min(max(y + int(whole) + 1, 0), height - 1), x]
            firsts[x] = _weigh(-near + (shifts[0, y, x] + whole) * (far - near), table, weights, x)
            sideways[x] = shifts[1, min(max(y + firsts[x], 0), height - 1), x]
        start = 0
        while start < width:
            stop, first = _run_end(firsts, start), y + firsts[start] + 1 - RADIUS
            for band in range(count):
                for x in range(np.uint64(start), np.uint64(stop)):
                    total = np.float32(0)
                    for tap in range(2 * RADIUS):
                        total += weights[tap, x] * images[band, min(max(first + tap, 0), height - 1), x]
                    rows[band, x + margin] = total
            start = stop
        for band in range(count):
            for x in range(_MARGIN):
                rows[band, x], rows[band, _MARGIN + width + x] = rows[band, _MARGIN], rows[band, _MARGIN + width - 1]
        for x in range(width):
            whole = np.floor(-sideways[x])
            near = sideways[min(max(x + int(whole), 0), width - 1)]
            far = sideways[min(max(x + int(whole) + 1, 0), width - 1)]
            firsts[x] = _weigh(-near + (sideways[x] + whole) * (far - near), table, weights, x)
        start = 0
        while start < width:
            stop, skip = _run_end(firsts, start), np.uint64(_MARGIN + firsts[start] + 1 - RADIUS)
            for band in range(count):
                for x in range(np.uint64(start), np.uint64(stop)):
                    total = np.float32(0)
                    for tap in range(2 * RADIUS):
                        total += weights[tap, x] * rows[band, x + skip + np.uint64(tap)]
                    out[band, y, x] = total
            start = stop


@kernel
def _weigh(step: np.float32, table: Image, weights: Image, x: int) -> int:
    """Set a pixel's weights for a source this far away, and return the whole part of that."""
    whole = np.floor(step)
    place = (step - whole) * np.float32(_PHASES)
    phase, part, at = np.uint64(place), place - np.floor(place), np.uint64(x)
    for tap in range(2 * RADIUS):  # interpolated, so that a shift's last digit cannot tip a pixel
        weights[tap, at] = table[phase, tap] + part * (table[phase + np.uint64(1), tap] - table[phase, tap])
    return int(whole)


@kernel
def _run_end(firsts: Indices, start: int) -> int:
    stop = start + 1
    while firsts[stop] == firsts[start]:
        stop += 1
    return stop
