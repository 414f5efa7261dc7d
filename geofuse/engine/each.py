"""A few independent calls on threads, with their results in order."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from geofuse.engine.tiles import Progress, run_tiles

Item = TypeVar("Item")
Computed = TypeVar("Computed")


def map_each(
    compute: Callable[[Item], Computed], items: Sequence[Item], threads: int, progress: Progress | None = None
) -> list[Computed]:
    results: dict[int, Computed] = {}
    run_tiles(lambda at: {at: compute(items[at])}, results.update, range(len(items)), threads, progress)
    return [results[at] for at in range(len(items))]
