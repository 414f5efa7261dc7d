"""The files that hold compiled kernels. A file's name is a hash of all that went into it, so none is ever stale."""

import logging
import os
import stat
import sys
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

_CHECK = sha256().digest_size
_PUBLIC = stat.S_ISVTX | stat.S_IWOTH  # the mode of /tmp


def name_for(kernel: str, platform: str, source: str) -> str:
    return f"{_digest(platform)}-{kernel.strip('_<>')}-{_digest(source)}.kernel"


def read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if sha256(code := stored[_CHECK:]).digest() == stored[:_CHECK]:  # a power cut may leave part of a file
                return code
    return None


def write(name: str, code: bytes) -> bool:
    """Store it in the first folder that takes it, and return whether one did."""
    for folder in _folders():
        # Not through ``tempfile``, which on Windows goes on for hours in a folder that is forbidden.
        draft = folder / f"{os.urandom(8).hex()}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(sha256(code).digest() + code)
            draft.replace(folder / name)
            return True
        except OSError:
            with suppress(OSError):
                draft.unlink()
    return False


def announce(name: str) -> None:
    """Explain the long wait of an install's first run. What other jobs add later takes only a few seconds."""
    installed = Path(__file__).stat().st_mtime_ns
    if read(mark := f"{name.partition('-')[0]}-{installed}.announced") is None:
        kept = write(mark, b"")
        later = "Later runs start faster." if kept else "To keep the result, set NUMBA_CACHE_DIR to a folder."
        logging.getLogger("geofuse.compile").info("Compiling for this machine. %s", later)


def _folders() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    first = Path(chosen, "geofuse") if chosen else Path(__file__).with_name("__pycache__")
    return [folder for folder in (first, *_personal()) if not _is_a_strangers(folder)]


def _is_a_strangers(folder: Path) -> bool:
    """Whether another user made it in a place such as /tmp. What it holds would run as this user."""
    with suppress(OSError):
        if folder.stat().st_uid not in _trusted_users():
            return any(above.stat().st_mode & _PUBLIC == _PUBLIC for above in folder.absolute().parents)
    return False


def _trusted_users() -> set[int]:
    """Root, whoever owns this code, and whoever runs it. Windows tells no owners."""
    return {0, Path(__file__).stat().st_uid, 0 if sys.platform == "win32" else os.geteuid()}


def _personal() -> list[Path]:
    """The user's own cache, for an install that is read-only. A service's account may have none."""
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return [Path(named, "geofuse")]
    with suppress(RuntimeError):
        return [Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "geofuse"]
    return []


def _digest(text: str) -> str:
    return sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
