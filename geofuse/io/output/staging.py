"""The hidden folder in which a run builds its output. Each run has its own, locked for as long as it lives."""

import hashlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from geofuse.errors import InputChangedError, OutputTakenError, Warn, unheard
from geofuse.interrupts import arrived, raise_if_interrupted, unbroken
from geofuse.io.output.journal import Journal
from geofuse.io.output.locks import locked
from geofuse.io.output.placing import aside, explained, move_if_free, taken

FORMAT = 1
PARTS_TAG = "GEOFUSE_PARTS"

# After a replacement these would supply the old file's statistics, overviews and mask.
_SIDECARS = ".aux.xml", ".ovr", ".msk", ".msk.ovr", ".ovr.aux.xml"
_TOKEN = "[0-9a-f]{8}"
_VRT_HEAD_BYTES = 2**25  # its tags come before its bands
_LOCK, _STATE, _JOURNAL, _REPLACES, _PUBLISHING = "lock", "state.json", "journal.jsonl", "replaces", "publishing"


@dataclass(frozen=True)
class Checkpoint:
    path: Path  # of the output, as it was given
    folder: Path
    may_replace: Callable[[], bool] = field(default=lambda: False, compare=False)  # what is at the path by then

    @property
    def token(self) -> str:
        return self.folder.stem.rpartition("-")[2]

    @property
    def journal(self) -> Journal:
        return Journal(self.folder / _JOURNAL)

    @property
    def parts(self) -> Path:
        """Where the parts of a VRT go. They are never moved, so one rename replaces the whole output."""
        return _parts_folder(self.path, self.token)

    @property
    def _aside(self) -> Path:
        return aside(self.path.resolve(), self.token)

    @unbroken
    def publish(self, file: Path) -> None:
        """Move a file of the checkpoint to the output's place, or beside it if that has been taken."""
        raise_if_interrupted()
        target = self.path.resolve()
        replaces = self.may_replace() and not target.is_dir()
        (self.folder / _REPLACES).write_text((replaces and _parts_token(self.path)) or "")
        (self.folder / _PUBLISHING).write_text(file.name)
        if replaces:
            file.replace(target)
        elif not move_if_free(file, target):
            (self.folder / _PUBLISHING).unlink()
            file.replace(self._aside)
            copy_sidecar(file, self._aside)
            raise taken(self.path, self._aside)
        arrived(self.path)
        self._replace_sidecars(file)

    def _replace_sidecars(self, published: Path) -> None:
        for sidecar in sidecars(self.path):
            sidecar.unlink(missing_ok=True)
        copy_sidecar(published, self.path.resolve())
        (self.folder / _PUBLISHING).unlink()

    def _holds(self, fingerprint: str) -> bool:
        with suppress(OSError, ValueError), (self.folder / _STATE).open("rb") as state:
            return json.loads(state.read(4096)) == {"format": FORMAT, "fingerprint": fingerprint}
        return False

    @unbroken
    def _clear(self) -> None:
        """Finish what a killed ``publish`` began. Then remove all but the lock, and the parts that no VRT needs."""
        with suppress(OSError, ValueError):
            file = self.folder / Path((self.folder / _PUBLISHING).read_text()).name
            if not file.exists() or file.samefile(self.path):
                self._replace_sidecars(file)
        tokens = {self.token}
        with suppress(OSError, ValueError):
            tokens |= set(re.findall(_TOKEN, (self.folder / _REPLACES).read_text()))
        with suppress(OSError):
            (self.folder / _STATE).unlink(missing_ok=True)  # first, so that no run takes up a half-cleared checkpoint
            for token in tokens - {_parts_token(self.path), _parts_token(self._aside)}:
                shutil.rmtree(_parts_folder(self.path, token), ignore_errors=True)
            for item in self.folder.iterdir():
                if item.name != _LOCK:
                    item.unlink()


@contextmanager
def staging(
    path: Path, may_replace: Callable[[], bool], fingerprint: str = "", resume: bool = False, warn: Warn = unheard
) -> Iterator[Checkpoint]:
    """Yield a new checkpoint, or with ``resume`` one that an earlier run with this fingerprint left.

    It is removed afterwards, unless a run that is to be resumed fails with some of its work done, and sound.
    """
    with explained(path), ExitStack() as stack:
        adopted = _adopt(path, fingerprint, stack, warn) if resume else None
        remove_abandoned(path, adopted)
        checkpoint = adopted or _create(path, stack)
        try:
            if not adopted:
                (checkpoint.folder / _STATE).write_text(json.dumps({"format": FORMAT, "fingerprint": fingerprint}))
            yield replace(checkpoint, may_replace=may_replace)
            checkpoint._clear()
        except BaseException as error:
            is_spent = isinstance(error, InputChangedError | OutputTakenError)
            if is_spent or not (resume and (checkpoint.folder / _JOURNAL).exists()):
                checkpoint._clear()
            raise


def remove_abandoned(path: Path, but: Checkpoint | None = None) -> None:
    """A run that was killed outright leaves its checkpoint, but not its lock."""
    for checkpoint in (checkpoint for checkpoint in _checkpoints(path) if checkpoint != but):
        with suppress(OSError), _claimed(checkpoint) as ours:
            if ours:
                checkpoint._clear()


def staged_bytes(path: Path) -> int:
    total = 0
    for checkpoint in _checkpoints(path):
        with suppress(OSError):
            total += sum(
                file.stat().st_size for folder in (checkpoint.folder, checkpoint.parts) for file in folder.glob("*")
            )
    return total


def parts_of(path: Path) -> Path | None:
    """Return the folder of parts, if the file is a VRT that geofuse wrote."""
    return _parts_folder(path, token) if (token := _parts_token(path)) else None


def sidecars(path: Path) -> list[Path]:
    names = {Path(f"{name}{suffix}") for name in (path, path.resolve()) for suffix in _SIDECARS}
    return list({name.parent.resolve() / name.name for name in names if os.path.isfile(name)})


def copy_sidecar(source: Path, target: Path) -> None:
    """Copy GDAL's place for a CRS that GeoTIFF keys cannot hold."""
    with suppress(FileNotFoundError):
        shutil.copyfile(f"{source}.aux.xml", f"{target}.aux.xml")


def _adopt(path: Path, fingerprint: str, stack: ExitStack, warn: Warn) -> Checkpoint | None:
    hindrance = None
    for checkpoint in _checkpoints(path):
        with suppress(OSError), ExitStack() as claim:
            if not (ours := claim.enter_context(_claimed(checkpoint))):
                hindrance = "another run is writing it" if ours is False else "its file system has no locks"
            elif checkpoint._holds(fingerprint):
                stack.enter_context(claim.pop_all())
                return checkpoint
            elif (checkpoint.folder / _JOURNAL).exists():
                hindrance = "the inputs, the options or geofuse have changed since the unfinished run"
    if hindrance:
        warn(f"{path}: is started afresh, because {hindrance}.")
    return None


@unbroken
def _create(path: Path, stack: ExitStack) -> Checkpoint:
    target = path.resolve()
    while True:  # another run may take the new folder for abandoned, in the moment before it is locked
        checkpoint = Checkpoint(path, target.with_name(f"{_prefix(target)}{secrets.token_hex(4)}.part"))
        checkpoint.folder.mkdir()
        with suppress(FileNotFoundError), ExitStack() as claim:
            if claim.enter_context(_claimed(checkpoint)) is not False:
                stack.enter_context(claim.pop_all())
                return checkpoint


@contextmanager
@unbroken
def _claimed(checkpoint: Checkpoint) -> Iterator[bool | None]:
    """Hold the checkpoint's lock. If the checkpoint is cleared meanwhile, its folder goes with the lock."""
    ours: bool | None = False
    try:
        with locked(checkpoint.folder / _LOCK) as ours:
            try:
                yield ours
            finally:
                if ours is not False:
                    _remove_lone_lock(checkpoint.folder)
    finally:
        if ours is not False:
            _remove_lone_lock(checkpoint.folder)  # Windows removes no open file
            with suppress(OSError):
                checkpoint.folder.rmdir()


def _remove_lone_lock(folder: Path) -> None:
    with suppress(OSError):
        if [item.name for item in folder.iterdir()] == [_LOCK]:
            (folder / _LOCK).unlink()


def _checkpoints(path: Path) -> list[Checkpoint]:
    target = path.resolve()
    folders = sorted(target.parent.glob(f"{_prefix(target)}{'[0-9a-f]' * 8}.part"))
    return [Checkpoint(path, folder) for folder in folders if not folder.is_symlink()]


def _prefix(target: Path) -> str:
    return f".geofuse-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}-"


def _parts_folder(path: Path, token: str) -> Path:
    return path.resolve().with_suffix(f".{token}.parts")


def _parts_token(path: Path) -> str | None:
    if path.suffix.lower() != ".vrt" or not path.is_file():
        return None
    with path.open("rb") as vrt:
        found = re.search(f'"{PARTS_TAG}">({_TOKEN})<'.encode(), vrt.read(_VRT_HEAD_BYTES))
    return found[1].decode() if found else None
