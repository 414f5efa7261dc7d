"""Enlarging the bands and adding the pan's detail to them, a row at a time, so that the row stays in cache."""

from collections.abc import Sequence

import numpy as np

from geofuse.grid import Place
from geofuse.ops import scratch
from geofuse.ops.jit import Image, Indices, kernel
from geofuse.ops.resample import Resampler, four_rows, strip_span

Placed = tuple[Image, Place]  # a fine image, and where in it the result's corner lies


def inject(
    enlarge: Resampler,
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
    rows, (height, width) = enlarge.rows, enlarge.shape
    if extra is None:
        extra, amounts = pan, [0] * len(bands)
    assert rows.weights.shape[2] == 4 and out.shape[1:] == (height, width) and max(bands) < len(out)
    assert len(bases) == len(gains) == len(amounts) == len(bands) and len(low) == rows.source_size
    for image, (top, left) in (pan, extra):
        assert 0 <= top <= len(image) - height and 0 <= left <= image.shape[1] - width
    wide = scratch.empty((1 + 2 * len(bands), len(low), width))
    for image, target in zip((low, *bases, *gains), wide, strict=True):
        enlarge.across(image, target)
    shares, chosen = np.array(amounts, np.float32), np.array(bands, np.intp)
    _inject(wide, pan[0], pan[1], extra[0], extra[1], shares, rows.first, rows.weights, rows.edges, chosen, out)


@kernel
def _inject(
    wide: Image,
    pan: Image,
    in_pan: Place,
    extra: Image,
    in_extra: Place,
    amounts: Image,
    first: Indices,
    weights: Image,
    edges: Indices,
    bands: Indices,
    out: Image,
) -> None:
    count, width = len(bands), out.shape[2]
    missing = np.empty(width, np.float32)
    for y in range(out.shape[1]):
        sharp, added = pan[y + in_pan[0], in_pan[1] :], extra[y + in_extra[0], in_extra[1] :]
        for s in range(len(first)):
            w0, w1, w2, w3 = weights[s, y, 0], weights[s, y, 1], weights[s, y, 2], weights[s, y, 3]
            left, right = strip_span(edges, s, width)
            l0, l1, l2, l3 = four_rows(wide[0], first[s, y])
            for x in range(left, right):
                missing[x] = sharp[x] - (w0 * l0[x] + w1 * l1[x] + w2 * l2[x] + w3 * l3[x])
            for band in range(count):
                target, amount = out[bands[band], y], amounts[band]
                b0, b1, b2, b3 = four_rows(wide[1 + band], first[s, y])
                g0, g1, g2, g3 = four_rows(wide[1 + count + band], first[s, y])
                for x in range(left, right):
                    strength = w0 * g0[x] + w1 * g1[x] + w2 * g2[x] + w3 * g3[x]
                    level = w0 * b0[x] + w1 * b1[x] + w2 * b2[x] + w3 * b3[x]
                    target[x] = level + strength * missing[x] + amount * added[x]
