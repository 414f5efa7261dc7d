"""The hidden folder in which a run builds its output. Each run has its own, locked for as long as it lives."""

import hashlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from geofuse.errors import OutputError
from geofuse.io.output.journal import Journal
from geofuse.io.output.locks import locked

FORMAT = 1
PARTS_TAG = "GEOFUSE_PARTS"

# After a replacement these would supply the old file's statistics, overviews and mask.
_SIDECARS = ".aux.xml", ".ovr", ".msk", ".msk.ovr", ".ovr.aux.xml"
_TOKEN = "[0-9a-f]{8}"
_VRT_HEAD_BYTES = 2**25  # its tags come before its bands
_LOCK, _STATE, _JOURNAL, _REPLACES, _PUBLISHING = "lock", "state.json", "journal.jsonl", "replaces", "publishing"


@dataclass(frozen=True)
class Draft:
    path: Path  # of the output, as it was given
    folder: Path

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

    def publish(self, file: Path) -> None:
        """Move a file of the draft to the output's place."""
        (self.folder / _REPLACES).write_text(_parts_token(self.path) or "")
        (self.folder / _PUBLISHING).write_text(file.name)
        file.replace(self.path.resolve())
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

    def _clear(self) -> None:
        """Finish what a killed ``publish`` began. Then remove all but the lock, and the parts that no VRT needs."""
        with suppress(OSError, ValueError):
            if not (file := self.folder / Path((self.folder / _PUBLISHING).read_text()).name).exists():
                self._replace_sidecars(file)
        tokens = {self.token}
        with suppress(OSError, ValueError):
            tokens |= set(re.findall(_TOKEN, (self.folder / _REPLACES).read_text()))
        with suppress(OSError):
            (self.folder / _STATE).unlink(missing_ok=True)  # first, so that no run takes up a half-cleared draft
            for token in tokens - {_parts_token(self.path)}:
                shutil.rmtree(_parts_folder(self.path, token), ignore_errors=True)
            for item in self.folder.iterdir():
                if item.name != _LOCK:
                    item.unlink()


@contextmanager
def drafting(
    path: Path, fingerprint: str = "", resume: bool = False, warn: Callable[[str], None] = lambda _: None
) -> Iterator[Draft]:
    """Yield a new draft, or with ``resume`` one that an earlier run with this fingerprint left.

    It is removed afterwards, unless a run that is to be resumed fails with some of its work done.
    """
    try:
        with ExitStack() as stack:
            adopted = _adopt(path, fingerprint, stack, warn) if resume else None
            remove_abandoned(path, adopted)
            draft = adopted or _create(path, stack)
            try:
                if not adopted:
                    (draft.folder / _STATE).write_text(json.dumps({"format": FORMAT, "fingerprint": fingerprint}))
                yield draft
            except BaseException:
                if not (resume and (draft.folder / _JOURNAL).exists()):
                    draft._clear()
                raise
            draft._clear()
    except OSError as error:
        cause = error.strerror or error
        raise OutputError(f"{path}: cannot be written ({cause}). Check the folder, and close the file.") from error


def remove_abandoned(path: Path, but: Draft | None = None) -> None:
    """A run that was killed outright leaves its draft, but not its lock."""
    for draft in (draft for draft in _drafts(path) if draft != but):
        with suppress(OSError), _claimed(draft) as ours:
            if ours:
                draft._clear()


def drafted_bytes(path: Path) -> int:
    total = 0
    for draft in _drafts(path):
        with suppress(OSError):
            total += sum(file.stat().st_size for folder in (draft.folder, draft.parts) for file in folder.glob("*"))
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


def _adopt(path: Path, fingerprint: str, stack: ExitStack, warn: Callable[[str], None]) -> Draft | None:
    hindrance = None
    for draft in _drafts(path):
        with suppress(OSError), ExitStack() as claim:
            if not (ours := claim.enter_context(_claimed(draft))):
                hindrance = "another run is writing it" if ours is False else "its file system has no locks"
            elif draft._holds(fingerprint):
                stack.enter_context(claim.pop_all())
                return draft
            elif (draft.folder / _JOURNAL).exists():
                hindrance = "the inputs, the options or geofuse have changed since the unfinished run"
    if hindrance:
        warn(f"{path}: is started afresh, because {hindrance}.")
    return None


def _create(path: Path, stack: ExitStack) -> Draft:
    target = path.resolve()
    while True:  # another run may take the new folder for abandoned, in the moment before it is locked
        draft = Draft(path, target.with_name(f"{_prefix(target)}{secrets.token_hex(4)}.part"))
        draft.folder.mkdir()
        with suppress(FileNotFoundError), ExitStack() as claim:
            if claim.enter_context(_claimed(draft)) is not False:
                stack.enter_context(claim.pop_all())
                return draft


@contextmanager
def _claimed(draft: Draft) -> Iterator[bool | None]:
    """Hold the draft's lock. If the draft is cleared meanwhile, its folder goes with the lock."""
    ours: bool | None = False
    try:
        with locked(draft.folder / _LOCK) as ours:
            try:
                yield ours
            finally:
                if ours is not False:
                    _remove_lone_lock(draft.folder)
    finally:
        if ours is not False:
            _remove_lone_lock(draft.folder)  # Windows removes no open file
            with suppress(OSError):
                draft.folder.rmdir()


def _remove_lone_lock(folder: Path) -> None:
    with suppress(OSError):
        if [item.name for item in folder.iterdir()] == [_LOCK]:
            (folder / _LOCK).unlink()


def _drafts(path: Path) -> list[Draft]:
    target = path.resolve()
    folders = sorted(target.parent.glob(f"{_prefix(target)}{'[0-9a-f]' * 8}.part"))
    return [Draft(path, folder) for folder in folders if not folder.is_symlink()]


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
