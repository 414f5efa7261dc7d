"""The tile pass: one dask task a tile, each handing its result to the writer."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count

import dask.threaded

from geofuse.grid import Box
from geofuse.ops.patch import Patch

Progress = Callable[[int, int], None]  # tiles done, tiles in all


def run_tiles(
    compute: Callable[[Box], Patch],
    write: Callable[[Patch], None],
    tiles: Sequence[Box],
    threads: int,
    progress: Progress | None = None,
) -> None:
    """Compute and write every tile. No task is still running when this returns or raises."""

    def task(tile: Box) -> None:
        write(compute(tile))

    report = progress or (lambda done, total: None)
    finished = count(1)
    # dask takes independent tasks in the order of their names. Row by row, neighbouring tiles find
    # their input blocks in GDAL's cache, and the writer holds few unfinished blocks.
    graph = {f"tile-{len(tiles) - index:07}": (partial(task, tile),) for index, tile in enumerate(tiles)}
    callbacks = [(None, None, None, lambda *_: report(next(finished), len(tiles)), None)]
    report(0, len(tiles))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="geofuse")
    try:
        dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
    finally:
        _drain(pool)


def _drain(pool: ThreadPoolExecutor) -> None:
    """Wait for running tasks, even through a second Ctrl-C: closing their files would crash them."""
    while True:
        try:
            return pool.shutdown(cancel_futures=True)
        except KeyboardInterrupt:
            continue
