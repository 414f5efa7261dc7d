"""Getting through the scenes: in turn, or side by side on a cluster."""

import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import zip_longest

from geofuse.engine.cluster import Cluster
from geofuse.errors import GeofuseWarning, spelled
from geofuse.jobs.batch.lookahead import looking_ahead
from geofuse.jobs.batch.work import Work
from geofuse.options import Progress
from geofuse.run.result import SceneOutcome

BatchProgress = Callable[[float, int], None]  # scenes done, with a share of the current one; scenes in all
Attempts = Generator[tuple[Work, SceneOutcome | None], None, None]

_ALMOST = 0.99  # after its last tile, a scene has yet to be checked and recorded


class _Cancelled(BaseException):
    """Carries an exception of the progress callback past the handler of a scene's own errors."""


def dry_run_all(works: Sequence[Work], progress: BatchProgress | None) -> dict[str, SceneOutcome]:
    return _collect(lambda _: map(Work.dry_run, works), len(works), progress)


def run_all(works: Sequence[Work], cluster: Cluster | None, progress: BatchProgress | None) -> dict[str, SceneOutcome]:
    """The scenes that another batch is at are waited for last, so that two batches share the work."""

    def outcomes(report: Progress) -> Iterator[SceneOutcome]:
        pending = works
        for wait in (False, True):
            with closing(_spread(pending, wait, cluster) if cluster else _in_turn(pending, wait, report)) as attempts:
                pending = []
                for work, outcome in attempts:
                    if outcome:
                        yield outcome
                    else:
                        pending.append(work)

    return _collect(outcomes, len(works), progress)


def _in_turn(works: Sequence[Work], wait: bool, progress: Progress) -> Attempts:
    overlaps = not wait

    def report(following: Work | None, done: int, tiles: int) -> None:
        progress(done, tiles)
        if overlaps and following and tiles > 1:  # a single tile is computed on this thread, and soon
            lookahead.begin(following)

    with looking_ahead() as lookahead:
        for work, following in zip_longest(works, works[1:]):
            start = lookahead.take()
            outcome = work.run(wait, partial(report, following if work.has_threads else None), start)
            if start and (not outcome or outcome["status"] == "skipped"):
                overlaps = False  # another batch took the scene, and would take the next as well
            yield work, outcome


def _spread(works: Sequence[Work], wait: bool, cluster: Cluster) -> Attempts:
    for work, outcome in cluster.map(partial(Work.run, wait=wait), works, if_fatal=Work.give_up):
        if outcome:  # the worker knows of no command line
            outcome["error"] = outcome["error"] and spelled(outcome["error"])
            outcome["warnings"] = list(map(spelled, outcome["warnings"]))
            for message in outcome["warnings"]:
                warnings.warn(message, GeofuseWarning, stacklevel=1)
        yield work, outcome


def _collect(
    outcomes: Callable[[Progress], Iterator[SceneOutcome]], total: int, progress: BatchProgress | None
) -> dict[str, SceneOutcome]:
    by_name: dict[str, SceneOutcome] = {}

    def report(tiles_done: int = 0, tiles: int = 1) -> None:
        try:
            if progress:
                progress(len(by_name) + min(tiles_done / tiles, _ALMOST) if tiles_done else len(by_name), total)
        except Exception as error:
            raise _Cancelled(error) from None

    try:
        report()
        for outcome in outcomes(report):
            by_name[outcome["name"]] = outcome
            report()
    except _Cancelled as cancelled:
        raise cancelled.args[0] from None
    return by_name
