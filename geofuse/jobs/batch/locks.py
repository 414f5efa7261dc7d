"""Locks between processes. The system lets go of one when its holder dies, so none is ever stale."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_PAUSE = 0.1  # seconds


@contextmanager
def locked(path: Path, wait: bool) -> Iterator[bool]:
    """Yield whether the lock of this file is now held. The file stays: removing it would let two hold it."""
    with path.open("ab") as file:
        while not (held := _take(file.fileno())) and wait:
            time.sleep(_PAUSE)
        yield held


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error is a file system without locks
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
