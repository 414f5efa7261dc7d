"""A lock that ends with its process, however that ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


@contextmanager
def locked(path: Path) -> Iterator[bool | None]:
    """Yield whether this process now holds the file's lock, or None on a file system that has no locks."""
    with path.open("a+b") as file:
        held: bool | None
        try:
            _lock(file)
            held = os.path.samestat(os.fstat(file.fileno()), path.stat())  # its last holder may have removed it
        except (BlockingIOError, PermissionError, FileNotFoundError):
            held = False
        except OSError:
            held = None
        yield held


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
