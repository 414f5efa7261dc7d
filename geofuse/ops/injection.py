"""Upsampling the bands and adding the pan's detail to them, a row at a time, so that the row stays in cache."""

from collections.abc import Sequence

import numpy as np

from geofuse.grid import Place
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Indices, kernel
from geofuse.ops.resample import Cubic, Resampler, cubic_row, strip_span

Placed = tuple[Image, Place]  # a fine image, and where in it the result's corner lies

_PADDING = 48


def inject(
    upsample: Resampler,
    bases: Sequence[Image],
    gains: Sequence[Image],
    low: Image,
    pan: Placed,
    extra: Placed | None,
    amounts: Sequence[float],
    out: Image,
    bands: Sequence[int],
) -> None:
    """Set these ``bands`` of ``out`` to ``C(base) + C(gain) * (pan - C(low)) + amount * extra``, for a cubic ``C``."""
    rows, (height, width) = upsample.rows, upsample.shape
    if extra is None:
        extra, amounts = pan, [0] * len(bands)
    assert rows.weights.shape[2] == 4 and out.shape[1:] == (height, width) and max(bands) < len(out)
    assert len(bases) == len(gains) == len(amounts) == len(bands)
    assert low.shape == (rows.source_size, upsample.cols.source_size)
    for image, (top, left) in (pan, extra):
        assert 0 <= top <= len(image) - height and 0 <= left <= image.shape[1] - width
    coarse = np.stack([low, *bases, *gains], out=scratch.empty((1 + 2 * len(bands), *low.shape)))
    # Upsampled rows are kept in a ring, only while they are needed. Its odd width keeps them on different cache sets.
    ring = scratch.empty((len(coarse), 4 + int(np.ptp(rows.first, axis=0).max()), width + _PADDING))
    shares, chosen = np.array(amounts, np.float32), np.array(bands, np.intp)
    _inject(coarse, upsample.cols.cubic, (rows.first, rows.weights, rows.edges), ring, pan, extra, shares, chosen, out)


@kernel
def _inject(
    coarse: Image,
    col_taps: Cubic,
    row_taps: tuple[Indices, Image, Indices],
    ring: Image,
    pan: Placed,
    extra: Placed,
    amounts: Image,
    bands: Indices,
    out: Image,
) -> None:
    (first, weights, edges), count, width = row_taps, len(bands), out.shape[2]
    missing, spread = np.empty(width, np.float32), np.empty(col_taps.sources.shape[2], np.float32)
    held, slots = np.empty(ring.shape[1], np.intp), np.empty(4, np.intp)
    for slot in range(len(held)):
        held[slot] = -1
    for y in range(out.shape[1]):
        sharp, added = pan[0][y + pan[1][0], pan[1][1] :], extra[0][y + extra[1][0], extra[1][1] :]
        for s in range(len(first)):
            for tap in range(4):
                row = min(max(first[s, y] + tap, 0), coarse.shape[1] - 1)
                slots[tap] = slot = row % len(held)
                if held[slot] != row:
                    held[slot] = row
                    for image in range(len(coarse)):
                        cubic_row(coarse[image], row, col_taps, spread, ring[image, slot])
            i, j, k, m = slots[0], slots[1], slots[2], slots[3]
            w0, w1, w2, w3 = weights[s, y, 0], weights[s, y, 1], weights[s, y, 2], weights[s, y, 3]
            left, right = strip_span(edges, s, width)
            l0, l1, l2, l3 = ring[0, i], ring[0, j], ring[0, k], ring[0, m]
            for x in range(left, right):
                missing[x] = sharp[x] - (w0 * l0[x] + w1 * l1[x] + w2 * l2[x] + w3 * l3[x])
            for band in range(count):
                target, amount, b, g = out[bands[band], y], amounts[band], 1 + band, 1 + count + band
                b0, b1, b2, b3 = ring[b, i], ring[b, j], ring[b, k], ring[b, m]
                g0, g1, g2, g3 = ring[g, i], ring[g, j], ring[g, k], ring[g, m]
                for x in range(left, right):
                    strength = w0 * g0[x] + w1 * g1[x] + w2 * g2[x] + w3 * g3[x]
                    level = w0 * b0[x] + w1 * b1[x] + w2 * b2[x] + w3 * b3[x]
                    target[x] = level + strength * missing[x] + amount * added[x]
