"""A scene's plan and survey, made before its run and then handed to it."""

import copy
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from geofuse.errors import InputError, Warn
from geofuse.inputs.open import Opener, opening
from geofuse.io import gdal
from geofuse.io.files.watch import Watch
from geofuse.options import Options
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import rounded
from geofuse.run.steps import Job


class EarlySteps:
    """They write nothing, and keep their warnings for the run. The scene's files stay open until ``close``."""

    def __init__(self) -> None:
        self._files, self._watch = ExitStack(), Watch()
        self._plan: Plan | None = None
        self._of_plan: list[str] = []
        self._warn: Warn = self._of_plan.append
        self._seconds: Counter[str] = Counter()

    def close(self) -> None:
        self._plan = None
        with gdal.thread_settings():
            self._files.close()

    def plan(self, job: Job, given: Sequence[Any]) -> Plan:
        """Make it on the first call only."""
        if self._plan is None:
            clock = time.perf_counter()
            with opening(job.options, lambda message: self._warn(message)) as opener:
                self._plan = job.plan(given, opener)
                opener.watch.add(self._plan.files)
                self._watch = copy.copy(opener.watch)  # the opener's own ends with this block
                self._files.push(opener.stack.pop_all())
                self._files.push(opener.stack)  # for what the survey opens
            self._count("plan", clock)
        return self._plan

    def survey(self, plan: Plan) -> None:
        """Leave it for the run if two scenes would push each other out of the cache."""
        clock, warnings = time.perf_counter(), list[str]()
        with gdal.session():
            self._watch.add_remote(plan.files)  # in any case, since the plan has read their headers
            if not gdal.holds_twice(2 * plan.cache_bytes):
                return
            self._warn = warnings.append
            plan.opener.find_collars(plan.computed.members)
            fitted = plan.survey()

        def as_if_now() -> Fitted:
            for message in warnings:
                self._warn(message)
            return fitted

        plan.survey = as_if_now
        self._count("survey", clock)

    @property
    def are_stale(self) -> bool:
        """Whether a file on a disk has changed since it was opened."""
        try:
            self._watch.check()
        except InputError:
            return True
        return False

    def continued_by(self, job: Job) -> Job:
        """``job`` may differ from the one that was planned only in how it writes and reports."""
        if (plan := self._plan) is None:
            return job

        def hand_over(_given: Sequence[Any], opener: Opener) -> Plan:
            plan.options, self._warn = job.options, opener.warn
            opener.watch.take_over(self._watch)
            for message in self._of_plan:
                opener.warn(message)
            return plan

        return _Planned(job.options, hand_over)

    def added_to(self, timings: dict[str, float]) -> dict[str, float]:
        return rounded({step: seconds + self._seconds[step] for step, seconds in timings.items()})

    def _count(self, step: str, since: float) -> None:
        self._seconds.update(dict.fromkeys((step, "total"), time.perf_counter() - since))


@dataclass(frozen=True)
class _Planned:
    options: Options
    hand_over: Callable[[Sequence[Any], Opener], Plan]

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan:
        return self.hand_over(given, opener)
