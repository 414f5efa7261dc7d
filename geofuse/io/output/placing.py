"""Giving a finished file its name, and saying why a write failed."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geofuse.errors import OutputError, OutputTakenError
from geofuse.interrupts import unbroken

_NOT_ALLOWED = "Check the folder's permissions, and close the file in other programs."
_GONE = "Check that the folder is still there."
_REMEDIES = {
    errno.ENOSPC: "Check the free space on that disk.",
    errno.EDQUOT: "Make room within your quota, or choose another disk.",
    errno.EFBIG: "Raise ulimit -f, or choose a disk that takes larger files; FAT32 ends at 4 GB.",
    errno.EACCES: _NOT_ALLOWED,
    errno.EPERM: _NOT_ALLOWED,
    errno.EROFS: "Choose a disk that may be written to.",
    errno.ENOENT: _GONE,
    errno.ENOTDIR: _GONE,
    errno.ESTALE: _GONE,
    errno.EISDIR: "Choose another name.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EMFILE: "Raise the limit on open files with ulimit -n.",
    errno.EIO: "Check that the disk is sound and still connected.",
}


def in_words(path: Path, error: OSError) -> str:
    remedy = _REMEDIES.get(error.errno or 0, "Run again, or choose another folder.")
    return f"{path}: could not be written ({error.strerror or error}). {remedy}"


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Raise a failure of the system in words, as one to write the output at this path."""
    try:
        yield
    except OSError as error:
        raise OutputError(in_words(path, error)) from error


@unbroken
def try_writing(folder: Path, size: int = 0) -> None:
    """Raise OSError unless the folder takes a file of this size. Permissions do not tell of quotas or network shares.

    On Windows, ``tempfile`` takes a refusal for a name that is in use, and tries two thousand million others.
    """
    try:
        with (folder / f".geofuse-{secrets.token_hex(8)}.trial").open("xb") as file:
            file.truncate(size)
    finally:
        for trial in folder.glob(".geofuse-*.trial"):  # with that of any run that was killed here
            with suppress(OSError):
                trial.unlink()


def move_if_free(file: Path, target: Path) -> bool:
    """Rename a file, unless the name is taken. Taking it is one step, so no other file can slip in."""
    try:
        if os.name == "nt":
            file.rename(target)  # there, it replaces nothing
            return True
        try:
            os.link(file, target)
        except FileExistsError:
            return file.samefile(target) if target.exists() else False  # NFS may refuse its own repeated request
        except OSError:  # FAT and some shares have no links
            target.touch(exist_ok=False)
            file.replace(target)
    except FileExistsError:
        return False
    with suppress(OSError):
        file.unlink()
    return True


def aside(target: Path, token: str) -> Path:
    """Where an output goes whose name has been taken."""
    return target.with_suffix(f".{token}{target.suffix}")


def taken(path: Path, ours: Path) -> OutputTakenError:
    shown = path.with_name(ours.name) if path.parent.resolve() == ours.parent else ours
    return OutputTakenError(f"{path}: appeared during the run, and is left as it is. This run's output is {shown}.")
