"""The records in a batch's folder. Each holds a name for its scene, and says what became of it."""

import hashlib
import json
import re
import sys
import time
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geofuse.errors import OutputError, Warn
from geofuse.io.output.destination import write_whole
from geofuse.io.output.locks import locked
from geofuse.jobs.batch.task import Task

Record = dict[str, Any]

VERSION = 1
FOLDER = "geofuse-records"
_LONGEST_NAME = 160  # bytes; GDAL and QGIS add endings to it
_PAUSE = 0.1  # seconds
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.I)


@dataclass(frozen=True)
class Records:
    out: Path
    job: str

    def output(self, name: str) -> Path:
        return self.out / f"{name}.tif"

    def path(self, name: str) -> Path:
        return self.out / FOLDER / f"{name}.json"

    def read(self, name: str) -> Record | None:
        """Return None if there is none, or if it is damaged."""
        try:
            record = json.loads(self.path(name).read_bytes())
        except (FileNotFoundError, ValueError, RecursionError):
            return None
        except OSError as error:
            raise OutputError(f"{self.path(name)}: cannot be read ({error.strerror}). Check the folder.") from None
        if not isinstance(record, dict):
            return None
        if record.get("version", VERSION) != VERSION:
            raise OutputError(
                f"{self.path(name)}: is a record of version {record['version']}, and this geofuse reads version "
                f"{VERSION}. Upgrade geofuse, or choose another folder."
            )
        return record if all(isinstance(record.get(key), str) for key in ("job", "source", "status")) else None

    def read_all(self) -> dict[str, Record]:
        names = (path.stem for path in sorted((self.out / FOLDER).glob("*.json")))
        return {name: record for name in names if (record := self.read(name))}

    def write(self, name: str, task: Task, status: str, **fields: Any) -> None:
        """Call it under the lock of the scene, or of the names for a new one."""
        record = {"version": VERSION, "name": name, "job": self.job, "source": task.source, "status": status, **fields}
        # Thousands of waiting records are written at once, and no output depends on them yet.
        write_whole(self.path(name), (json.dumps(record, indent=2, default=str) + "\n").encode(), status != "waiting")

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[bool]:
        """Yield whether this batch may go ahead. On a file system without locks it always may."""
        while True:
            with locked(self._locks / f"{name}.lock") as held:
                if held is not False or not wait:
                    yield held is not False
                    return
            time.sleep(_PAUSE)

    @property
    def _locks(self) -> Path:
        return self.out / FOLDER / ".locks"

    def reserve(self, tasks: Sequence[Task], warn: Warn) -> tuple[list[str], dict[str, Record]]:
        """Return a name for each task that no other batch will take, and the records as they were."""
        try:
            self._locks.mkdir(parents=True, exist_ok=True)
            with self.lock(".names", wait=True):
                known = self.read_all()
                names = self.names(tasks, known, warn)
                for name, task in zip(names, tasks, strict=True):
                    if known.get(name, {}).get("source") != task.source:
                        self.write(name, task, "waiting")
        except OSError as error:
            raise OutputError(f"{self.out}: cannot be written ({error.strerror}). Choose another folder.") from None
        return names, known

    def names(self, tasks: Sequence[Task], known: Mapping[str, Record], warn: Warn) -> list[str]:
        """A scene keeps the name that it has. A new one takes its first that differs in more than letter case."""
        own = {record["source"]: name for name, record in known.items() if record["job"] == self.job}
        sources = {task.source for task in tasks}
        inputs = {path.stem for task in tasks for path in map(Path, task.files) if path.parent == self.out}
        taken = {_folded(name) for name in (*known, *inputs)}
        wishes = Counter(
            wish for task in tasks if task.source not in own for wish in {_folded(_safe(name)) for name in task.names}
        )
        chosen = {}
        for task in sorted(tasks, key=lambda task: not task.named):
            if not (name := own.get(task.source) or _mended(task, own, known, sources)):
                options = [_safe(name) for name in task.names]
                options = [name for name in options if task.named or wishes[_folded(name)] == 1]
                digest = hashlib.sha256(json.dumps([self.job, task.source]).encode()).hexdigest()
                options += [f"{_safe(task.names[0])}-{digest[:length]}" for length in range(8, 65)]
                name = next(name for name in options if _folded(name) not in taken)
                if task.named and name != task.names[0]:
                    warn(f"{task.names[0]}: is taken, or no name for a file. This scene is written as {name}.tif.")
            taken.add(_folded(name))
            chosen[task.source] = name
        return [chosen[task.source] for task in tasks]


def has_output(record: Record) -> bool:
    """Whether a file under the record's name is the batch's own. A run may have been killed just after writing it."""
    return record.get("status") == "started" or record.get("bytes") is not None


def _mended(task: Task, own: dict[str, str], known: Mapping[str, Record], sources: Collection[str]) -> str | None:
    """Hand on the name of a folder that held no scene, now that it holds this one."""
    for folder in map(str, Path(task.source).parents):
        name = own.get(folder)
        if name and folder not in sources and not known[name].get("files") and not task.named:
            return own.pop(folder) if name.endswith(_safe(task.names[0])) else None
    return None


def _safe(name: str) -> str:
    """Return a name that every system takes for a file."""
    encoding = sys.getfilesystemencoding()
    name = unicodedata.normalize("NFC", name).encode(encoding, "replace").decode(encoding)
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f\x7f]', "_", name)
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip(". ") or "scene"
    return f"_{name}" if _DEVICES.match(name) or name.startswith("-") else name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name.upper().casefold())
