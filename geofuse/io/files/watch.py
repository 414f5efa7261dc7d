"""Noticing an input that changes while a job reads it. The result would be a mix of two images."""

import hashlib
import os
import platform
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from geofuse.errors import InputChangedError, InputError
from geofuse.io.files.fingerprint import OF_VIEWERS, remote_stamp
from geofuse.io.files.urls import is_remote, local_file, shown
from geofuse.suffixes import NOT_IMAGES

_SAMPLES, _SAMPLE_BYTES = 16, 4096
_REST = 50  # times as long as a look took, until the next; a mosaic may have thousands of files


@dataclass(frozen=True)
class _Stamp:
    name: str
    content: tuple[int, int]  # size and time of modification
    entry: tuple[int, int]  # inode and time of change; chmod or a backup's link moves these too
    sample: bytes

    @classmethod
    def of(cls, path: str, name: str, earlier: "_Stamp | None" = None) -> "_Stamp":
        with Path(path).open("rb", buffering=0) as file:  # opening it makes NFS ask its server
            status, digest = os.fstat(file.fileno()), hashlib.sha256()
            content, entry = (status.st_size, status.st_mtime_ns), (status.st_ino, status.st_ctime_ns)
            if earlier and (earlier.content, earlier.entry) == (content, entry):
                return earlier
            for at in range(_SAMPLES):  # cp -p and rsync -t write a file and then set its time back
                file.seek(max(status.st_size - _SAMPLE_BYTES, 0) * at // (_SAMPLES - 1))
                digest.update(file.read(_SAMPLE_BYTES))
        return cls(name, content, entry, digest.digest())


class Watch:
    """The files of one job, as they were when it first came to each."""

    def __init__(self) -> None:
        self._local: dict[str, _Stamp] = {}
        self._remote: dict[str, str | None] = {}
        self._due, self._machine = 0.0, platform.node()

    @property
    def files(self) -> list[str]:
        return list(self._local)

    def add(self, names: Iterable[str]) -> None:
        """Watch those that are on a disk, or the archives that they lie in."""
        for name in filter(None, map(local_file, names)):
            if (path := str(Path(name).absolute())) not in self._local and not name.endswith(OF_VIEWERS):
                with suppress(OSError):  # whoever reads it will say why it cannot be read
                    self._local[path] = _Stamp.of(path, name)

    def add_remote(self, names: Iterable[str]) -> None:
        """These cost requests, and are looked at only once more, by ``finish``."""
        images = (name for name in set(names) if is_remote(name) and not shown(name).lower().endswith(NOT_IMAGES))
        self._remote |= {name: remote_stamp(name, afresh=False) for name in images if name not in self._remote}

    def take_over(self, earlier: "Watch") -> None:
        """Go on watching the files that an earlier step has read."""
        self._local |= earlier._local
        self._remote |= earlier._remote

    def glance(self) -> None:
        """Check, unless that was done a moment ago. Another machine may hold copies of another date."""
        if (began := time.monotonic()) >= self._due and platform.node() == self._machine:
            self.check()
            self._due = began + _REST * (time.monotonic() - began)

    def check(self) -> None:
        for path, before in list(self._local.items()):
            try:
                now = _Stamp.of(path, before.name, before)
            except FileNotFoundError:  # its disk may come back, and a checkpoint is then good
                raise InputError(f"{before.name}: was moved or removed during the run. Put it back.") from None
            except OSError:  # such as a limit on open files, which says nothing of this one
                continue
            if (now.content, now.sample) != (before.content, before.sample):
                raise _changed(before.name) from None

    def finish(self) -> None:
        """Check for the last time: all has been read, and what happens to the files now does no harm."""
        self.check()
        for name, before in self._remote.items():
            if before and remote_stamp(name, afresh=True) not in (before, None):
                raise _changed(shown(name))
        self._local, self._remote = {}, {}

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Finish after the block. If it fails, a changed file is the likely cause, whatever the error says."""
        try:
            yield
        except InputChangedError:
            raise
        except Exception:
            try:
                self.check()
            except InputChangedError:
                raise
            except InputError:
                pass
            raise
        self.finish()


def _changed(name: str) -> InputChangedError:
    return InputChangedError(f"{name}: changed while it was being read. Run again once nothing is writing to it.")
