"""Where an output goes: checked in the plan, and replaced in one step at the end."""

import hashlib
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from geofuse.errors import OutputError

if sys.platform != "win32":
    import fcntl

# After a replacement these would supply the old file's statistics, overviews and mask.
_SIDECARS = ".aux.xml", ".ovr", ".msk", ".msk.ovr", ".ovr.aux.xml"


def check_destination(path: Path, inputs: Iterable[str], overwrite: bool) -> int:
    """Refuse a path that may not or cannot be written. Return the bytes that are free there."""
    try:
        if not (cause := _obstacle(path, inputs, overwrite)):
            _remove_abandoned_drafts(path.resolve())
            return shutil.disk_usage(path.resolve().parent).free
    except OSError as error:
        cause = f"cannot be written ({error.strerror}). Choose another name or folder."
    except RuntimeError:
        cause = "is a loop of links. Choose another name."
    except UnicodeError:
        cause = "its path is not valid UTF-8. Choose another name."
    raise OutputError(f"{path}: {cause}")


def _obstacle(path: Path, inputs: Iterable[str], overwrite: bool) -> str | None:
    folder = path.resolve().parent
    str(folder).encode()  # rasterio takes no other paths
    kept = [Path(name) for name in set(inputs) if Path(name).exists()]
    if path.exists():
        if not path.is_file():
            return "is a folder or a device. Give the name of the file to write."
        if any(map(path.samefile, kept)):
            return "is one of the inputs. Choose another name for the output."
        if not overwrite:
            return "already exists. Choose another name, or pass --overwrite."
    for sidecar in _sidecars(path):
        if any(map(sidecar.samefile, kept)):
            return f"would take the input {sidecar.name} for its sidecar. Choose another name for the output."
    if not folder.is_dir():
        return "its folder does not exist. Create the folder first."
    if not os.access(folder, os.W_OK | os.X_OK):
        return "its folder may not be written to. Choose another folder."
    tempfile.TemporaryFile(dir=folder).close()  # permissions do not tell of quotas or network shares
    return None


def foreign_rpcs(path: Path) -> str | None:
    """Return the name of another image's sidecar that GDAL would prefer to the RPCs inside this one."""
    names = (f"{path.stem}{ending}" for ending in (".RPB", ".rpb", "_RPC.TXT", "_rpc.txt"))
    return next((name for name in names if os.path.isfile(path.with_name(name))), None)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a fresh name beside ``path``; move it there if the block succeeds, else remove it."""
    target = path.resolve()
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.part")
    try:
        draft.touch(exist_ok=False)
        with _claimed(draft):
            yield draft
            draft.replace(target)
        for sidecar in _sidecars(path):
            sidecar.unlink()
        with suppress(FileNotFoundError):  # GDAL's place for a CRS that GeoTIFF keys cannot hold
            Path(f"{draft}.aux.xml").replace(f"{target}.aux.xml")
    except OSError as error:
        cause = error.strerror or error
        raise OutputError(f"{path}: cannot be written ({cause}). Check the folder, and close the file.") from error
    finally:
        _remove_draft(draft)


def _sidecars(path: Path) -> list[Path]:
    names = {Path(f"{name}{suffix}") for name in (path, path.resolve()) for suffix in _SIDECARS}
    return list({name.parent.resolve() / name.name for name in names if os.path.isfile(name)})


def _draft_prefix(target: Path) -> str:
    return f".geofuse-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}-"


def _remove_draft(draft: Path) -> None:
    # GDAL copies the IMD domain, which the GeoTIFF holds, to a sidecar as well.
    for leftover in (draft, Path(f"{draft}.aux.xml"), draft.with_suffix(".IMD")):
        with suppress(OSError):
            leftover.unlink()


def _remove_abandoned_drafts(target: Path) -> None:
    """A run that was killed outright leaves its draft, but not its claim on it."""
    for draft in target.parent.glob(f"{_draft_prefix(target)}*.part"):
        with suppress(OSError), _claimed(draft) as ours:
            if ours:
                _remove_draft(draft)


@contextmanager
def _claimed(draft: Path) -> Iterator[bool]:
    """Yield whether this process now holds the draft's lock. Windows needs none: it deletes no open file."""
    with ExitStack() as stack:
        ours = True
        if sys.platform != "win32":
            handle = stack.enter_context(draft.open("r+b"))
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:  # held, or a file system without locks
                ours = False
        yield ours
