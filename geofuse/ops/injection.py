"""Upsampling the bands and adding the pan's detail to them, a row at a time, so that the row stays in cache."""

from collections.abc import Sequence

import numpy as np

from geofuse.grid import Place
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Indices, kernel
from geofuse.ops.lanes import LANES, padded, runs
from geofuse.ops.resample import Resampler
from geofuse.ops.ring import Ring, ring_for, slot_of

Placed = tuple[Image, Place]  # a fine image, and where in it the result's corner lies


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
    ring, shares, chosen = ring_for(upsample, len(coarse)), np.array(amounts, np.float32), np.array(bands, np.intp)
    _inject(coarse, ring, (rows.first, rows.weights, rows.edges), pan, extra, shares, chosen, out)


@kernel
def _inject(
    coarse: Image,
    ring: Ring,
    row_taps: tuple[Indices, Image, Indices],
    pan: Placed,
    extra: Placed,
    amounts: Image,
    bands: Indices,
    out: Image,
) -> None:
    (first, weights, edges), count, wide = row_taps, len(bands), ring.rows
    (sharp, (sharp_top, sharp_left)), (added, (added_top, added_left)) = pan, extra
    missing = np.empty(out.shape[2] + LANES, np.float32)
    for y in range(out.shape[1]):
        for s in range(len(first)):
            i, j = slot_of(coarse, first[s, y], ring), slot_of(coarse, first[s, y] + 1, ring)
            k, m = slot_of(coarse, first[s, y] + 2, ring), slot_of(coarse, first[s, y] + 3, ring)
            w0, w1, w2, w3 = weights[s, y, 0], weights[s, y, 1], weights[s, y, 2], weights[s, y, 3]
            left, right = edges[s], min(edges[s + 1], out.shape[2])
            for x in runs(left, right):
                at = padded(x)
                low = w0 * wide[i, 0, at] + w1 * wide[j, 0, at] + w2 * wide[k, 0, at] + w3 * wide[m, 0, at]
                missing[at] = sharp[y + sharp_top, x + sharp_left] - low
            for band in range(count):
                b, g, target, amount = 1 + band, 1 + count + band, bands[band], amounts[band]
                for x in runs(left, right):
                    at = padded(x)
                    level = w0 * wide[i, b, at] + w1 * wide[j, b, at] + w2 * wide[k, b, at] + w3 * wide[m, b, at]
                    gain = w0 * wide[i, g, at] + w1 * wide[j, g, at] + w2 * wide[k, g, at] + w3 * wide[m, g, at]
                    out[target, y, x] = level + gain * missing[at] + amount * added[y + added_top, x + added_left]
