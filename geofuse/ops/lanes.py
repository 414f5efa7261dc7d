"""Kernels that work on a run of pixels at a time, in the processor's vector registers.

::

    for x in runs(0, width):
        out[y, x] = greater(image[y, x] + image[y, x + 1], 0)

In Python ``x`` is an array of indices, and the functions here say what happens. Compiled, by `lanes_compiler`, it is a
start and a length, and ``image[y, x]`` is one load. So a long formula stays in registers, and short rows cost no more
a pixel than long ones. numba's own vectoriser gives up on most such loops.

A run indexes the last axis of a C-contiguous array of float32 or bool, and no index may be negative. A number that
meets lanes becomes float32. The lanes beyond the end of a short run are read as 0, and are not stored.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

LANES = 16
Run = Any  # it may be moved by a whole number, and for reading multiplied by a constant: ``2 * x + 1``
Lanes = Any  # float32 values, or the truths that comparing them gives


def runs(start: int, stop: int) -> Iterator[Run]:
    return (run(at, stop) for at in range(start, stop, LANES))


def run(start: int, stop: int) -> Run:
    """Return the first of the `runs`."""
    return np.arange(start, min(start + LANES, stop))


def padded(at: Run) -> Run:
    """Return the run at full length, which saves a check in a work array that has room for that."""
    return at[0] + np.arange(LANES)


def start_of(at: Run) -> int:
    return int(at[0])


def where(condition: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.asarray(np.where(condition, chosen, other), np.float32)


def lesser(first: Any, second: Any) -> Any:
    """For numbers too. One instruction, where ``min`` takes four to pass NaN on."""
    return np.where(first < second, first, second)[()]


def greater(first: Any, second: Any) -> Any:
    return np.where(first > second, first, second)[()]


def floor(values: Lanes) -> Lanes:
    return np.floor(values)


def anywhere(condition: Lanes) -> bool:
    return bool(np.any(condition))


def extremes(values: Lanes) -> tuple[int, int]:
    """Return the least and the greatest of lanes that hold whole numbers."""
    return int(values.min()), int(values.max())


def transpose(source: Any, top: int, left: int, target: Any, row: int, col: int) -> None:
    """Copy a square of ``LANES`` from one corner to the other, with its axes swapped, and 0 beyond the source."""
    square, place = source[top : top + LANES, left : left + LANES].T, target[row : row + LANES, col : col + LANES]
    height, width = np.minimum(square.shape, place.shape)
    place[:] = 0
    place[:height, :width] = square[:height, :width]
