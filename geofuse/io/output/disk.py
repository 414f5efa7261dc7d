"""Large reads and writes of the files in a checkpoint."""

import errno
import os
from contextlib import suppress
from typing import Any, BinaryIO

_CACHED_BYTES = 32 * 2**20


def read_into(file: Any, start: int, buffer: Any) -> None:
    file.seek(start)
    if file.readinto(buffer) != len(buffer):
        raise OSError(errno.EIO, "its checkpoint was cut short")


def pass_to_disk(file: BinaryIO, end: int) -> None:
    """Start writing the latest blocks out, and drop those that are out from the system's cache.

    A large output then reuses the same few pages. Fresh ones cost more than the computing, and evict the inputs.
    """
    if end > _CACHED_BYTES:
        uncache(file, max(end - 8 * _CACHED_BYTES, 0))


def uncache(file: BinaryIO, start: int, length: int = 0) -> None:
    """Without a length, it runs to the file's end."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_DONTNEED)
