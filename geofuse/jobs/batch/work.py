"""One scene, from its lock to its record. It may run on a worker of a cluster."""

import inspect
import json
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from geofuse import __version__
from geofuse.engine.tiles import Progress
from geofuse.errors import GeofuseError, InputError, OutputError, without_credentials
from geofuse.inputs.bands import checked_bands, names_among
from geofuse.inputs.bounds import checked_bounds, cut
from geofuse.inputs.find import find_image, find_pair
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene
from geofuse.io import gdal
from geofuse.io.files.fingerprint import fingerprints
from geofuse.io.files.retry import contact
from geofuse.io.output.cog import cog_options
from geofuse.io.output.profile import creation_options
from geofuse.jobs.batch.records import Record, Records, has_output
from geofuse.jobs.batch.task import Task
from geofuse.jobs.pansharpen import pansharpen
from geofuse.jobs.restore import restore
from geofuse.run.options import checked_nodata
from geofuse.run.result import Result
from geofuse.run.steps import Notes, rounded, session
from geofuse.sensors.sensor_file import load_catalogue

Outcome = dict[str, Any]  # an item of the result's "scenes"

JOBS: dict[str, Callable[..., Result]] = {"pansharpen": pansharpen, "restore": restore}
_SPEED_ONLY = "threads", "tile_size"
_SPELLINGS: dict[str, Callable[[Any], Any]] = {
    "bands": checked_bands,
    "bounds": checked_bounds,
    "nodata": checked_nodata,
    "creation_options": lambda given: {str(key).upper(): str(value).upper() for key, value in given.items()},
    "parameters": lambda given: {str(key): str(value).lower() for key, value in given.items()},
}


@dataclass(frozen=True)
class Work:
    records: Records
    name: str
    task: Task
    shared: Mapping[str, Any]
    resume: bool
    overwrite: bool
    earlier: str | None  # when its record said that it finished, as this batch began

    def run(self, wait: bool, progress: Progress | None = None) -> Outcome | None:
        """Return None if another batch is at this scene, and ``wait`` is false."""
        try:
            with self.records.lock(self.name, wait) as held:
                return self._run(progress) if held else None
        except GeofuseError as error:
            return self.outcome("failed", error=str(error))
        except OSError as error:
            cause = f"{self.records.path(self.name)}: cannot be written ({error.strerror})"
            return self.outcome("failed", error=f"{cause}. Check the disk, and that every worker sees it there.")

    def dry_run(self) -> Outcome:
        """Say what ``run`` would do, and the size of the output before compression."""
        try:
            record, wanted = self._record(), self._wanted()
            if self._is_finished(record, wanted):
                return self.outcome("skipped")
            self._check_replaceable(record)
            notes = Notes()
            size = self._size(notes.warn)
            return self.outcome("planned", bytes=size, warnings=notes.warnings)
        except Exception as error:
            return self.outcome("failed", error=self._in_words(error))

    def give_up(self) -> Outcome:
        """Record a failure that ``run`` did not live to see."""
        message = f"{self.task.source}: several workers died on it. Give them more memory, or run it by itself."
        with suppress(GeofuseError, OSError), self.records.lock(self.name, wait=False) as held:
            if held and (record := self._record()).get("status") != "done":
                self._write("failed", record, finished=_now(), error=message)
        return self.outcome("failed", error=message)

    def outcome(self, status: str, **fields: Any) -> Outcome:
        paths = {"source": self.task.source, "output": str(self.records.output(self.name))}
        unknown: Outcome = {"seconds": None, "bytes": None, "warnings": [], "error": None}
        return {"name": self.name, "status": status, **paths, **unknown, **fields}

    def _in_words(self, error: BaseException) -> str:
        if isinstance(error, GeofuseError):
            return str(error)
        if isinstance(error, MemoryError):
            return f"{self.task.source}: out of memory. Pass a smaller --tile-size, or fewer --threads."
        return without_credentials(f"{self.task.source}: {type(error).__name__}: {error}")

    def _run(self, progress: Progress | None) -> Outcome:
        record, clock, started = self._record(), time.perf_counter(), _now()
        try:
            wanted = self._wanted()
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
        fields = {**wanted, "started": started}
        self._write("started", record, **fields)
        try:
            job = JOBS[self.records.job]
            result = job(**self._arguments(), out=output, overwrite=True, resume=self.resume, progress=progress)
        except Exception as error:
            status, fields["error"] = "failed", self._in_words(error)
        else:
            status, fields["bytes"] = "done", output.stat().st_size
            fields |= {key: value for key, value in vars(result).items() if key != "path"}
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

    def _arguments(self) -> dict[str, Any]:
        first, *rest = self.task.inputs
        return self._options | ({"image": first} if self.records.job == "restore" else {"pan": first, "ms": rest})

    def _wanted(self) -> Record:
        """Return what decides the output, as a record holds it."""
        if self.task.problem:
            raise InputError(self.task.problem)
        known = inspect.signature(JOBS[self.records.job]).parameters
        if foreign := next((key for key in self.task.options if key not in known), None):
            raise InputError(f"{self.task.source}: {self.records.job} takes no {foreign}. Clear it in the manifest.")
        options = {
            key: _SPELLINGS[key](value) if key in _SPELLINGS else value
            for key, value in sorted(self._options.items())
            if key not in _SPEED_ONLY and not _is_default(value, known[key].default)
        }
        named = [os.fspath(value) for key, value in options.items() if names_a_file(key, value)]
        with gdal.session():
            for path in self.task.files:
                contact(path)
            files = fingerprints([*self.task.files, *named])
        plain = json.dumps(options, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
        return {"files": files, "options": json.loads(plain, parse_constant=str)}

    def _is_finished(self, record: Record, wanted: Record) -> bool:
        """Without ``resume``, only what another batch has done meanwhile counts."""
        output = self.records.output(self.name)
        return (
            record.get("status") == "done"
            and (self.resume or record.get("finished") != self.earlier)
            and all(record.get(key) == value for key, value in wanted.items())
            and output.is_file()
            and output.stat().st_size == record.get("bytes")
        )

    def _check_replaceable(self, record: Record) -> None:
        output = self.records.output(self.name)
        is_ours = has_output(record)
        if os.path.lexists(output) and not self.overwrite and not (is_ours and self.resume):
            remedy = "Pass --resume, or --overwrite." if is_ours else "No batch wrote it. Move it, or pass --overwrite."
            raise OutputError(f"{output}: already exists. {remedy}")

    def _size(self, warn: Callable[[str], None]) -> int:
        options = self._options
        catalogue, wanted = load_catalogue(options.get("sensor")), checked_bands(options.get("bands"))
        with session() as stack:
            opener = Opener(stack, checked_nodata(options.get("nodata")), warn)
            if self.records.job == "restore":
                placed = bands = opener.open([find_image(self.task.inputs[0], catalogue, warn)])
                area = placed.grid.box
            else:
                layers = find_pair(self.task.inputs, catalogue, names_among(wanted), warn)
                scene = Scene.open(layers, opener, wanted, options.get("same_extent", False))
                placed, bands, area = scene.pan, scene.ms, scene.pairing.area
            area = cut(placed, area, checked_bounds(options.get("bounds")), warn)
        dtype = options.get("dtype") or bands.dtype
        dtype = np.dtype(dtype.lower() if isinstance(dtype, str) else dtype)
        try_options = partial(cog_options, threads=1) if options.get("cog") else creation_options
        try_options(options.get("creation_options") or {}, dtype.name, bands.count)
        size = area.size * bands.count * dtype.itemsize
        return size * 4 // 3 if options.get("cog") else size  # overviews


def names_a_file(option: str, value: Any) -> bool:
    """Whether an option's value is a sensor file or a kernel."""
    return option.startswith(("sensor", "psf")) and isinstance(value, str | os.PathLike) and os.path.isfile(value)


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (type(value) is type(default) and value == default) or (type(value) is dict and not value)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
