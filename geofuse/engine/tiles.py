"""The tile pass: one task a tile, each handing its result to the writer."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import count, islice
from threading import Event, Lock
from typing import Any, TypeVar

from geofuse.options import Progress

Tile = TypeVar("Tile")
Computed = TypeVar("Computed")

_WAKE_SECONDS = 0.1  # on Windows, Ctrl-C cannot break into a wait


def run_tiles(
    compute: Callable[[Tile], Computed],
    write: Callable[[Computed], None],
    tiles: Sequence[Tile],
    threads: int,
    progress: Progress | None = None,
) -> None:
    """Compute and write every tile. No task is still running when this returns or raises."""

    stopped = Event()

    def task(tile: Tile) -> bool:
        """Return whether the tile was done. None starts after a failure."""
        if stopped.is_set():
            return False
        try:
            write(compute(tile))
        except BaseException:
            stopped.set()
            raise
        return True

    report = progress or (lambda done, total: None)
    report(0, len(tiles))
    if len(tiles) < 2:
        for tile in tiles:
            task(tile)
            report(1, 1)
        return
    # In order: row by row, neighbouring tiles find their input blocks in GDAL's cache, and the writer holds few
    # unfinished blocks. One more than can run is handed out, so that no thread waits for this one.
    pool, waiting, finished = ThreadPoolExecutor(threads, thread_name_prefix="geofuse"), iter(tiles), count(1)
    running: set[Future[bool]] = set()
    try:
        running |= {pool.submit(task, tile) for tile in islice(waiting, threads + 1)}
        while running:
            done, running = wait(running, _WAKE_SECONDS, FIRST_COMPLETED)
            for future in done:
                if future.result():
                    report(next(finished), len(tiles))
            running |= {pool.submit(task, tile) for tile in islice(waiting, len(done))}
    finally:
        stopped.set()
        _drain(pool, running)


def map_tiles(
    compute: Callable[[Tile], Computed], tiles: Sequence[Tile], threads: int, progress: Progress | None = None
) -> list[Computed]:
    """Return what each gives, in their order."""
    results: dict[int, Computed] = {}
    run_tiles(lambda at: {at: compute(tiles[at])}, results.update, range(len(tiles)), threads, progress)
    return [results[at] for at in range(len(tiles))]


def sum_tiles(
    compute: Callable[[Tile], Computed | None], tiles: Sequence[Tile], threads: int, progress: Progress | None = None
) -> Computed | None:
    """Add up what the tiles give, as they finish. Return None if they all do."""
    total: Any = None
    lock = Lock()

    def add(part: Computed | None) -> None:
        nonlocal total
        if part is not None:
            with lock:
                total = part if total is None else total + part

    run_tiles(compute, add, tiles, threads, progress)
    return total


def _drain(pool: ThreadPoolExecutor, running: set[Future[bool]]) -> None:
    """Wait for running tasks, even through a second Ctrl-C: closing their files would crash them.

    The shutdown alone would not do. Before Python 3.13, a thread counts as ended once a wait for it is interrupted.
    """
    while True:
        try:
            if not wait(running, _WAKE_SECONDS).not_done:
                return pool.shutdown(cancel_futures=True)
        except KeyboardInterrupt:
            continue
