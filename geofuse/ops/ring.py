"""Upsampling across only the few rows that a kernel is about to need, so that they stay in cache."""

from typing import NamedTuple

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image, Indices, inline, kernel
from geofuse.ops.lanes import LANES, padded, run
from geofuse.ops.resample import Resampler, within


class Ring(NamedTuple):
    rows: Image  # by slot and image
    held: Indices  # the row in each slot
    # For each strip and run of results, the few pixels that it comes from, and the weights of each of those.
    # That needs no gather, which costs as much as a plain loop.
    starts: Indices
    weights: Image
    edges: Indices


def ring_for(upsample: Resampler, count: int) -> Ring:
    """Return room for the rows of so many images that one row of the result needs."""
    rows, cols, width = upsample.rows.first, upsample.cols, upsample.shape[1]
    starts = np.empty((len(cols.first), -(-width // LANES)), np.intp)
    weights = scratch.empty((*starts.shape, _find_bands(cols.first, cols.weights, cols.source_size, starts), LANES))
    _fill_bands(cols.first, cols.weights, cols.source_size, starts, weights)
    slots = 1 << (3 + int((rows.max(axis=0) - rows.min(axis=0)).max())).bit_length()
    # With room for a padded run. An odd number of cache lines keeps the rows in different sets of the cache.
    held = scratch.empty((slots, count, LANES * (width // LANES + 2 | 1)))
    return Ring(held, np.full(slots, -1, np.intp), starts, weights, cols.edges)


@inline
def slot_of(images: Image, row: int, ring: Ring) -> int:
    """Return where the ring holds this row of the images, which must be finite."""
    row = within(row, images.shape[1])
    slot = row & (len(ring.held) - 1)
    if ring.held[slot] != row:
        ring.held[slot] = row
        _upsample_row(images, row, ring, slot)
    return slot


@inline
def _upsample_row(images: Image, y: int, ring: Ring, slot: int) -> None:
    (out, _, starts, weights, edges), s, lanes, last = ring, 0, padded(run(0, LANES)), len(images) - 1
    while edges[s + 1] <= y:
        s += 1
    for i in range(0, len(images), 3):  # several sums at once, or each step would wait for the last
        j, k = min(i + 1, last), min(i + 2, last)
        for block in range(starts.shape[1]):
            a = b = c = 0
            for tap in range(weights.shape[2]):
                weight, at = weights[s, block, tap, lanes], np.uint64(starts[s, block] + tap)
                a, b, c = a + weight * images[i, y, at], b + weight * images[j, y, at], c + weight * images[k, y, at]
            x = lanes + block * LANES
            out[slot, i, x], out[slot, j, x], out[slot, k, x] = a, b, c


@kernel
def _find_bands(first: Indices, weights: Image, size: int, starts: Indices) -> int:
    """Return the most pixels that a run comes from."""
    span, last = 1, weights.shape[2] - 1
    for s in range(len(first)):
        for block in range(starts.shape[1]):
            least, most = size, 0
            for x in range(block * LANES, min((block + 1) * LANES, first.shape[1])):
                # Linear weights leave out the first tap and the last.
                least = min(least, first[s, x] + (weights[s, x, 0] == 0))
                most = max(most, first[s, x] + last - (weights[s, x, last] == 0))
            starts[s, block] = within(least, size)
            span = max(span, within(most, size) - starts[s, block] + 1)
    return span


@kernel
def _fill_bands(first: Indices, weights: Image, size: int, starts: Indices, out: Image) -> None:
    for s in range(len(first)):
        for block in range(starts.shape[1]):
            starts[s, block] = start = min(starts[s, block], size - out.shape[2])
            for tap in range(out.shape[2]):
                out[s, block, tap, padded(run(0, LANES))] = 0
            for x in range(block * LANES, min((block + 1) * LANES, first.shape[1])):
                for k in range(weights.shape[2]):
                    if weights[s, x, k] != 0:
                        out[s, block, within(first[s, x] + k, size) - start, x - block * LANES] += weights[s, x, k]
