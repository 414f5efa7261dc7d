"""The one way in which kernels are compiled, and the array types that they take.

Kernels take C-contiguous float32 arrays. Inner loops run over row slices from index 0: an index with
an offset might be negative, and numba's check for that stops the loop from vectorising.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds, but no reordering: a pixel must get the same value wherever it lies in a tile.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    compiled: Any
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        compiled = numba.njit(**_OPTIONS)(function)
    return compiled
