"""A run's tiles as an array: computed now, or when they are used."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.engine.executor import Executor
from geofuse.engine.lazy import lazy_array
from geofuse.grid import Box
from geofuse.io.output.writer import Compute
from geofuse.ops.encoding import Encoding

Shape = tuple[int, int, int]


def computed_array(
    compute: Compute, tiles: Sequence[Box], encoding: Encoding, shape: Shape, executor: Executor
) -> NDArray[Any]:
    pixels, whole = np.empty(shape, encoding.dtype), Box(0, 0, *shape[1:])

    def place(tile: tuple[Box, NDArray[Any]]) -> None:
        pixels[(..., *tile[0].slices_in(whole))] = tile[1]

    executor.run(lambda box: (box, _encoded(compute, encoding, box)), place, tiles)
    return pixels


def deferred_array(compute: Compute, tiles: Sequence[Box], encoding: Encoding, shape: Shape) -> Any:
    return lazy_array(partial(_encoded, compute, encoding), shape, tiles[0].shape, encoding.dtype)


def _encoded(compute: Compute, encoding: Encoding, box: Box) -> NDArray[Any]:
    tile = compute(box)
    return encoding.encode(tile.pixels, tile.valid).copy()  # out of the thread's scratch memory
