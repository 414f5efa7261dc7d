"""Reused work arrays. A fresh array costs a page fault every 4 KiB, more than most kernels do."""

import math
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64


@dataclass(eq=False)
class _Buffer:
    memory: memoryview
    borrower: "weakref.ref[NDArray[Any]]"


class _Pool(threading.local):
    def __init__(self) -> None:
        self.buffers: list[_Buffer] = []


_pool = _Pool()


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Like ``np.empty``, but the memory returns to this thread's pool when its last view is dropped."""
    count = math.prod(shape)
    memory = _take(count * np.dtype(dtype).itemsize)
    # Every view of an array made from a memoryview keeps that array alive, so one weak reference
    # tells whether the memory is still in use.
    array = np.frombuffer(memory, dtype, count)
    _pool.buffers.append(_Buffer(memory, weakref.ref(array)))
    return array.reshape(shape)


def copy(array: NDArray[Any]) -> NDArray[np.float32]:
    """Return a contiguous float32 copy."""
    out = empty(array.shape)
    np.copyto(out, array, casting="unsafe")
    return out


def release() -> None:
    """Give this thread's buffers back to the system."""
    _pool.buffers.clear()


def _take(size: int) -> memoryview:
    idle = [buffer for buffer in _pool.buffers if buffer.borrower() is None]
    # A small array must not tie up a large buffer, or the large array gets a second one.
    fitting = [buffer for buffer in idle if size <= len(buffer.memory) <= 4 * size + _CACHE_LINE]
    if fitting:
        chosen = fitting[-1]  # the last one lent is the likeliest to be in cache
        _pool.buffers.remove(chosen)
        return chosen.memory
    outgrown = [buffer for buffer in idle if size / 4 <= len(buffer.memory) < size]
    if outgrown:
        _pool.buffers.remove(outgrown[0])
    raw = np.empty(size + size // 16 + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :].data
