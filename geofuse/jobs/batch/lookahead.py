"""Surveying the next scene beside the tiles of this one. By itself a survey leaves all cores but one idle."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial

from geofuse.io import gdal
from geofuse.io.files.handles import stopped_by
from geofuse.jobs.batch.work import HeadStart, Work
from geofuse.ops import scratch

_POLL_SECONDS = 0.1  # on Windows, Ctrl-C ends no wait


class Lookahead:
    """It holds one scene at most, and no lock: what it has made may always be thrown away."""

    def __init__(self, pool: ThreadPoolExecutor, stop: threading.Event) -> None:
        self._pool, self._stop = pool, stop
        self._coming: Future[HeadStart | None] | None = None

    def begin(self, work: Work) -> None:
        """Do nothing if a scene is under way already."""
        self._coming = self._coming or self._pool.submit(gdal.beside(partial(self._prepare, work)))

    def take(self) -> HeadStart | None:
        """Wait for the scene that was begun, if any. The caller closes it."""
        if not (coming := self._coming):
            return None
        while not wait([coming], _POLL_SECONDS).done:
            pass
        self._coming = None
        if (start := coming.result()) and start.steps.are_stale:
            start.steps.close()
            return None
        return start

    def abandon(self) -> None:
        self._stop.set()
        if self._coming:
            self._coming.add_done_callback(_close)

    def _prepare(self, work: Work) -> HeadStart | None:
        try:
            with stopped_by(self._stop):
                return work.head_start()
        finally:
            scratch.release()


@contextmanager
def looking_ahead() -> Iterator[Lookahead]:
    """One session spans the scenes, since a survey outlasts that of the scene before."""
    with gdal.session(), ThreadPoolExecutor(1, thread_name_prefix="geofuse-survey") as pool:
        lookahead = Lookahead(pool, threading.Event())
        try:
            yield lookahead
        finally:
            lookahead.abandon()


def _close(coming: Future[HeadStart | None]) -> None:
    if start := coming.result():
        start.steps.close()
