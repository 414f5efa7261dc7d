"""Where an output goes: checked in the plan, and replaced in one step at the end."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from geofuse.errors import OutputError

# After a replacement these would supply the old file's statistics, overviews and mask.
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".msk.ovr")


def check_destination(path: Path, inputs: Iterable[str], overwrite: bool, size: int = 0) -> None:
    """Refuse a path that may not or cannot be written; ``size`` is the bytes known to be needed."""
    try:
        cause = _obstacle(path, inputs, overwrite, size)
    except OSError as error:
        cause = f"cannot be written ({error.strerror}). Choose another name."
    except RuntimeError:
        cause = "is a loop of links. Choose another name."
    except UnicodeError:
        cause = "its path is not valid UTF-8. Choose another name."
    if cause:
        raise OutputError(f"{path}: {cause}")


def _obstacle(path: Path, inputs: Iterable[str], overwrite: bool, size: int) -> str | None:
    folder = path.resolve().parent
    str(folder).encode()  # rasterio takes no other paths
    if path.exists():
        if not path.is_file():
            return "is a folder or a device. Give the name of the GeoTIFF to write."
        if any(Path(name).exists() and path.samefile(name) for name in inputs):
            return "is one of the inputs. Choose another name for the output."
        if not overwrite:
            return "already exists. Choose another name, or pass --overwrite."
    if not folder.is_dir():
        return "its folder does not exist. Create the folder first."
    if not os.access(folder, os.W_OK | os.X_OK):
        return "its folder may not be written to. Choose another folder."
    if size > (free := shutil.disk_usage(folder).free):
        return f"needs {size / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB free. Make room, or compress it."
    return None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a fresh name beside ``path``; move it there if the block succeeds, else remove it."""
    target = path.resolve()
    draft = target.with_name(f".geofuse-{secrets.token_hex(6)}.part")
    drafted_sidecar = Path(f"{draft}.aux.xml")  # GDAL's place for a CRS that GeoTIFF keys cannot hold
    try:
        yield draft
        draft.replace(target)
        for name in {path, target}:
            for suffix in _SIDECARS:
                if Path(f"{name}{suffix}").is_file():
                    Path(f"{name}{suffix}").unlink()
        if drafted_sidecar.exists():
            drafted_sidecar.replace(f"{target}.aux.xml")
    except OSError as error:
        cause = error.strerror or error
        raise OutputError(f"{path}: cannot be written ({cause}). Check the folder, and close the file.") from error
    finally:
        for leftover in (draft, drafted_sidecar):
            if leftover.exists():
                leftover.unlink()
