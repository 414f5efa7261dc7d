"""Where an output goes, checked before any work."""

import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from geofuse.errors import OutputError
from geofuse.io.output.staging import parts_of, remove_abandoned, sidecars, staged_bytes

_REPLACE_ATTEMPTS = 20


def check_destination(path: Path, inputs: Iterable[str], overwrite: bool, resume: bool = False) -> int:
    """Refuse a path that may not or cannot be written. Return the bytes that it may take."""
    try:
        if not (cause := _obstacle(path, inputs, overwrite)):
            if not resume:
                remove_abandoned(path)
            return shutil.disk_usage(path.resolve().parent).free + (staged_bytes(path) if resume else 0)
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
        if (parts := parts_of(path)) and any(parts == name.resolve().parent for name in kept):
            return "has one of the inputs among its parts. Choose another name for the output."
        if not overwrite:
            return "already exists. Choose another name, or pass `overwrite=True`."
    for sidecar in sidecars(path):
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


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{folder}: cannot be made a folder ({error.strerror}). Choose another.") from None


def write_whole(path: Path, content: bytes, durable: bool = True) -> None:
    """Replace a small file in one step. If ``durable``, its content is on the disk before its name is."""
    staged = path.resolve().with_name(f".geofuse-{secrets.token_hex(8)}.part")
    try:
        with staged.open("xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        for _ in range(_REPLACE_ATTEMPTS):
            with suppress(PermissionError):  # Windows replaces no file while another program reads it
                staged.replace(path.resolve())
                return
            time.sleep(0.1)
        staged.replace(path.resolve())
    except OSError as error:
        raise OutputError(
            f"{path}: cannot be written ({error.strerror}). Check the disk, and close the file."
        ) from None
    finally:
        with suppress(OSError):
            staged.unlink()
