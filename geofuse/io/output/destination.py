"""Where an output goes, checked before any work."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from geofuse.errors import OutputError
from geofuse.io.output.staging import parts_of, remove_abandoned, sidecars, staged_bytes, staging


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
            return "already exists. Choose another name, or pass --overwrite."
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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a fresh name on the same disk as ``path``; move that file there if the block succeeds."""
    with staging(path) as checkpoint:
        (file := checkpoint.folder / "file").touch()
        yield file
        checkpoint.publish(file)
