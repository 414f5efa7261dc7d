"""Reused work arrays. A fresh array costs a page fault every 4 KiB, more than most kernels do."""

import ctypes
import math
import sys
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_SMALL = 2**17  # bytes; malloc reuses these well, and one that is kept must not keep a whole slab
_SLAB = 2**27  # bytes of addresses; only those that have been used take memory
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class _Slab:
    """Lends the lowest addresses that are free. So arrays of all sizes take turns in the same memory."""

    def __init__(self, size: int) -> None:
        raw = np.empty(size + _CACHE_LINE, np.uint8)
        self._memory = raw[-raw.ctypes.data % _CACHE_LINE :][:size].data
        self._loans: list[tuple[int, int, weakref.ref[NDArray[Any]]]] = []  # start, stop and array, in their order

    @property
    def is_in_use(self) -> bool:
        return any(array() is not None for *_, array in self._loans)

    def lend(self, size: int, dtype: DTypeLike) -> NDArray[Any] | None:
        self._loans = loans = [loan for loan in self._loans if loan[2]() is not None]
        start = at = 0
        while at < len(loans) and start + size > loans[at][0]:
            start, at = loans[at][1], at + 1
        if start + size > len(self._memory):
            return None
        # Every view of an array made from a memoryview keeps that array alive, so one weak reference
        # tells when the memory is free again.
        array = np.frombuffer(self._memory[start : start + size], dtype)
        loans.insert(at, (start, start + size + -size % _CACHE_LINE, weakref.ref(array)))
        return array


class _Pool(threading.local):
    def __init__(self) -> None:
        self.slabs: list[_Slab] = []


_pool = _Pool()


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Like ``np.empty``, but the memory returns to this thread's pool when its last view is dropped."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) < _SMALL:
        return np.empty(shape, dtype)
    for slab in _pool.slabs:
        if (array := slab.lend(size, dtype)) is not None:
            return array.reshape(shape)
    _pool.slabs = [slab for slab in _pool.slabs if slab.is_in_use]  # the idle ones are outgrown
    _pool.slabs.append(_Slab(max(size + size // 4, _SLAB)))
    return empty(shape, dtype)


def copy(array: NDArray[Any]) -> NDArray[np.float32]:
    """Return a contiguous float32 copy."""
    out = empty(array.shape)
    np.copyto(out, array, casting="unsafe")
    return out


def release() -> None:
    """Give this thread's pool back to the system."""
    _pool.slabs.clear()
    trim()


def trim() -> None:
    """Give the system what any thread has freed. glibc would keep it for that thread alone."""
    if _malloc_trim:
        _malloc_trim(0)
