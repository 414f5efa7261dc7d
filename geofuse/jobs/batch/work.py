"""One scene, from its lock to its record. It may run on a worker of a cluster."""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, cast

from geofuse import __version__
from geofuse.credentials import without_credentials
from geofuse.errors import GeofuseError, InputError, OptionError, OutputError, WarningLog, spelled
from geofuse.inputs.framing import files_named
from geofuse.inputs.open import opening
from geofuse.io import gdal
from geofuse.io.files.fingerprint import Fingerprint, fingerprints
from geofuse.io.files.retry import contact
from geofuse.io.files.urls import shown
from geofuse.io.sources.raster import tags_of
from geofuse.jobs.batch.early import EarlySteps
from geofuse.jobs.batch.records import Record, Records, has_output
from geofuse.jobs.batch.task import Task
from geofuse.jobs.pansharpen import PansharpenJob
from geofuse.jobs.restore import RestoreJob
from geofuse.methods import registry
from geofuse.options import FILE_OPTIONS, Options, Progress
from geofuse.run.result import SceneOutcome, rounded
from geofuse.run.steps import execute

JOBS: dict[str, type[PansharpenJob | RestoreJob]] = {"pansharpen": PansharpenJob, "restore": RestoreJob}
_SPEED_ONLY = "threads", "tile_size"


@dataclass(frozen=True)
class HeadStart:
    """What was done of a scene before its turn."""

    wanted: Record
    steps: EarlySteps
    seconds: float


@dataclass(frozen=True)
class Work:
    records: Records
    name: str
    task: Task
    shared: Mapping[str, Any]
    resume: bool
    overwrite: bool
    earlier: str | None  # when its record said that it finished, as this batch began

    @property
    def has_threads(self) -> bool:
        """Whether it may use more than one."""
        return Options.checked(self.shared, JOBS[self.records.job].takes).thread_count > 1

    def head_start(self) -> HeadStart | None:
        """Return None if the scene may not need to run, or if anything fails: its turn will tell why."""
        clock = time.perf_counter()
        with suppress(Exception), ExitStack() as unless_kept:
            steps = unless_kept.enter_context(closing(EarlySteps()))
            # One that was left unfinished may have brought its process down, and would take another scene with it.
            if (record := self._record()).get("status") == "started":
                return None
            if self._is_finished(record, wanted := self._wanted(steps)):
                return None
            self._check_replaceable(record)
            steps.survey(steps.plan(self._job(), self.task.inputs))
            unless_kept.pop_all()
            return HeadStart(wanted, steps, time.perf_counter() - clock)
        return None

    def run(self, wait: bool, progress: Progress | None = None, start: HeadStart | None = None) -> SceneOutcome | None:
        """Return None if another batch is at this scene, and ``wait`` is false."""
        try:
            with closing(start.steps if start else EarlySteps()) as steps, self.records.lock(self.name, wait) as held:
                return self._run(steps, start, progress) if held else None
        except GeofuseError as error:
            return self.outcome("failed", error=str(error))
        except OSError as error:
            cause = f"{self.records.path(self.name)}: cannot be written ({error.strerror})"
            return self.outcome("failed", error=f"{cause}. Check the disk, and that every worker sees it there.")

    def dry_run(self) -> SceneOutcome:
        """Say what ``run`` would do, and the size of the output before compression."""
        try:
            with closing(EarlySteps()) as steps:
                if self._is_finished(record := self._record(), self._wanted(steps)):
                    return self.outcome("skipped")
                self._check_replaceable(record)
                job, log = steps.continued_by(self._job()), WarningLog()
                with opening(job.options, log.warn) as opener:
                    size = job.plan(self.task.inputs, opener).raw_bytes
            return self.outcome("planned", bytes=size, warnings=log.messages)
        except Exception as error:
            return self.outcome("failed", error=self._in_words(error))

    def give_up(self) -> SceneOutcome:
        """Record a failure that ``run`` did not live to see."""
        message = f"{self.task.source}: several workers died on it. Give them more memory, or run it by itself."
        with suppress(GeofuseError, OSError), self.records.lock(self.name, wait=False) as held:
            if held and (record := self._record()).get("status") != "done":
                self._write("failed", record, finished=_now(), error=message)
        return self.outcome("failed", error=message)

    def outcome(self, status: str, **fields: Any) -> SceneOutcome:
        paths = {"source": self.task.source, "output": str(self.records.output(self.name))}
        unknown: dict[str, Any] = {"seconds": None, "bytes": None, "warnings": [], "error": None}
        return cast(SceneOutcome, {"name": self.name, "status": status, **paths, **unknown, **fields})

    def _in_words(self, error: BaseException) -> str:
        if isinstance(error, GeofuseError):
            return spelled(str(error))
        if isinstance(error, MemoryError):
            return spelled(f"{self.task.source}: out of memory. Pass a smaller `tile_size`, or fewer `threads`.")
        return without_credentials(f"{self.task.source}: {type(error).__name__}: {error}")

    def _run(self, steps: EarlySteps, start: HeadStart | None, progress: Progress | None) -> SceneOutcome:
        record, clock, started = self._record(), time.perf_counter() - (start.seconds if start else 0), _now()
        try:
            wanted = start.wanted if start else self._wanted(steps)
        except Exception as error:
            if record.get("status") != "done":  # an input that is out of reach today leaves its output good
                self._write("failed", record, started=started, finished=_now(), error=self._in_words(error))
            return self.outcome("failed", error=self._in_words(error))
        if self._is_finished(record, wanted):
            return self.outcome("skipped", bytes=record["bytes"])
        try:
            self._check_replaceable(record)
        except OutputError as error:
            if record.get("status") not in ("done", "started"):
                self._write("failed", record, **wanted, started=started, finished=_now(), error=str(error))
            raise
        output = self.records.output(self.name)
        if not (is_there := os.path.lexists(output)):  # so a file that appears there is not the batch's
            record = {**record, "bytes": None}
        fields = {**wanted, "started": started}
        self._write("started", record, **fields)
        try:
            job = self._job(overwrite=self.overwrite or is_there, resume=self.resume, progress=progress)
            result = execute(steps.continued_by(job), self.task.inputs, output)
        except Exception as error:
            status, fields["error"] = "failed", self._in_words(error)
        else:
            status, fields["bytes"] = "done", output.stat().st_size
            fields |= {key: value for key, value in vars(result).items() if key != "path"}
            fields["timings"] = steps.added_to(result.timings)
        fields["seconds"] = rounded(time.perf_counter() - clock)
        self._write(status, record, **fields, finished=_now())
        return self.outcome(
            status, **{key: fields[key] for key in ("seconds", "bytes", "warnings", "error") if key in fields}
        )

    def _record(self) -> Record:
        record = self.records.read(self.name) or {}
        return record if record.get("source") == self.task.source else {}

    def _write(self, status: str, earlier: Record, **fields: Any) -> None:
        kept = {"geofuse": __version__, "output": self.records.output(self.name).name, "bytes": earlier.get("bytes")}
        self.records.write(self.name, self.task, status, **kept | {"error": None} | fields)

    @property
    def _options(self) -> dict[str, Any]:
        return {**self.shared, **self.task.options}

    def _job(self, **running: Any) -> PansharpenJob | RestoreJob:
        return JOBS[self.records.job](self._options | running)

    def _wanted(self, steps: EarlySteps) -> Record:
        """Return what decides the output, as a record holds it."""
        if self.task.problem:
            raise InputError(self.task.problem)
        if foreign := foreign_option(self.records.job, self.task.options):
            raise InputError(f"{self.task.source}: {self.records.job} takes no {foreign}. Clear it in the manifest.")
        options = self._as_recorded(self._options)
        own = [path for key, path in options.items() if key not in FILE_OPTIONS and names_a_file(key, path)]
        checked = Options.checked(self._options, JOBS[self.records.job].takes)
        paths = [*self.task.files, *own, *files_named(checked.dem, checked.geoid, checked.clip)]
        assets, declared = self._of_items(steps) if self.task.has_items else ([], [])
        with gdal.session():
            for path in self.task.files:
                contact(path)
            files = fingerprints([*paths, *(path for path in assets if path not in paths)])
        return {"files": files + declared, "options": options}

    def _of_items(self, steps: EarlySteps) -> tuple[Sequence[str], list[Fingerprint]]:
        """Return the assets that the job reads, and what the items say of them. A new search is no change."""
        plan = steps.plan(self._job(), self.task.inputs)
        bands = [(band.name, band.scale, band.offset, band.unit) for band in plan.metadata.bands]
        said = repr((bands, [source.fill_value for source, _ in plan.sources]))
        return plan.files, [{"path": self.task.source, "digest": hashlib.sha256(said.encode()).hexdigest()[:16]}]

    def _as_recorded(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that decide the output and are not at their defaults, each in one spelling."""
        takes = JOBS[self.records.job].takes
        options = {
            key: value for key, value in Options.checked(given, takes).chosen(takes).items() if key not in _SPEED_ONLY
        }
        if options.get("method") == registry.names(self.records.job)[0]:
            del options["method"]
        options |= {key: shown(options[key]) for key in FILE_OPTIONS if isinstance(options.get(key), str)}
        if "parameters" in options:
            options["parameters"] = {str(key): str(value).lower() for key, value in options["parameters"].items()}
        return json.loads(json.dumps(options, sort_keys=True), parse_constant=str)

    def _is_finished(self, record: Record, wanted: Record) -> bool:
        """Without ``resume``, only what another batch has done meanwhile counts."""
        if record.get("status") != "done" or not (self.resume or record.get("finished") != self.earlier):
            return False
        with suppress(OSError, LookupError, TypeError, OptionError):  # the output is gone, or the record is damaged
            made = {"files": record["files"], "options": self._as_recorded(dict(record["options"]))}
            return made == wanted and self.records.output(self.name).stat().st_size == record["bytes"]
        return False

    def _check_replaceable(self, record: Record) -> None:
        output = self.records.output(self.name)
        # After a run that was killed, the file may be one that appeared meanwhile.
        is_ours = has_output(record) and (record.get("bytes") is not None or "GEOFUSE_JOB" in tags_of(str(output)))
        if os.path.lexists(output) and not self.overwrite and not (is_ours and self.resume):
            remedy = "Pass `resume=True`," if is_ours else "No batch wrote it. Move it,"
            raise OutputError(f"{output}: already exists. {remedy} or pass `overwrite=True`.")


def foreign_option(job: str, given: Mapping[str, Any]) -> str | None:
    return next((name for name in given if name not in JOBS[job].takes.__annotations__), None)


def names_a_file(option: str, value: Any) -> bool:
    """Whether an option's value is a file on a disk, such as a sensor file, a kernel or a DEM."""
    takes_one = option.startswith(("sensor", "psf")) or option in FILE_OPTIONS
    return takes_one and isinstance(value, str | os.PathLike) and os.path.isfile(value)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
