"""A dask array of the tiles, each computed only when something needs it."""

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import Box

Compute = Callable[[Box], NDArray[Any]]


def lazy_array(compute: Compute, shape: tuple[int, int, int], tile: tuple[int, int], dtype: str) -> Any:
    """Return one of (bands, rows, columns), with all the bands in each chunk."""
    import dask.array
    from dask.delayed import delayed

    name = uuid.uuid4().hex
    # One node of the graph holds the job, so that a cluster is sent it once.
    job = delayed(compute, name=f"geofuse-job-{name}", traverse=False)
    chunks = dask.array.core.normalize_chunks((shape[0], *tile), shape)
    meta = np.empty((0, 0, 0), dtype)
    return dask.array.map_blocks(_tile, job, *tile, *shape[1:], chunks=chunks, meta=meta, name=f"geofuse-{name}")


def _tile(compute: Compute, height: int, width: int, rows: int, cols: int, block_id: Any = None) -> NDArray[Any]:
    _, row, col = block_id
    return compute(Box(0, 0, height, width).moved(row * height, col * width) & Box(0, 0, rows, cols))
