"""What tells that an input has changed, without reading it all."""

import hashlib
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from geofuse.errors import InputError
from geofuse.grid import Box
from geofuse.io import gdal
from geofuse.io.files.handles import Handles
from geofuse.io.files.retry import files_behind, open_handles, refresh
from geofuse.io.files.urls import for_gdal, is_virtual, shown
from geofuse.suffixes import NOT_IMAGES

Fingerprint = dict[str, Any]

# A GIS writes these when it merely shows an image. What matters in them is in the header's digest.
OF_VIEWERS = ".aux.xml", ".ovr"
_SAMPLE = 16  # pixels a side


def fingerprints(paths: Sequence[str]) -> list[Fingerprint]:
    """Return one for each file, then for those that GDAL reads with them. A remote one must open."""
    found, behind = [], set()
    for path in paths:
        fingerprint = _on_disk(visible := shown(path))
        if not visible.lower().endswith(NOT_IMAGES) and ("bytes" in fingerprint or is_virtual(path)):
            with suppress(*() if is_virtual(path) else (InputError,)):
                with closing(open_handles(for_gdal(path), visible)) as handles:
                    fingerprint["digest"], files = handles.use(partial(_examine, handles))
                behind |= {name for name in files if not is_virtual(name) and not name.endswith(OF_VIEWERS)}
        found.append(fingerprint)
    return found + [_on_disk(path) for path in sorted(behind - set(paths))]


def remote_stamp(path: str, afresh: bool) -> str | None:
    """Return what a few requests tell of a remote image, or None if they fail."""

    def stamp(dataset: Any) -> str:
        (height, width), (rows, cols) = dataset.shape, dataset.block_shapes[0]
        last = f"BLOCK_OFFSET_{(width - 1) // cols}_{(height - 1) // rows}"
        # Where blocks are compressed, other pixels move the last one.
        if not (dataset.compression and (told := dataset.get_tag_item(last, "TIFF", bidx=dataset.count))):
            middle = Box(0, 0, _SAMPLE, _SAMPLE).moved(height // 2, width // 2) & Box(0, 0, height, width)
            told = dataset.read(dataset.count, window=gdal.window(middle)).tobytes()
        return repr((dataset.shape, dataset.dtypes, told))

    if afresh:
        refresh(path)
    with suppress(InputError), closing(open_handles(for_gdal(path), shown(path), with_sidecars=False)) as handles:
        return handles.use(stamp)
    return None


def _on_disk(path: str) -> Fingerprint:
    with suppress(OSError, ValueError):
        status = Path(path).stat()
        return {"path": path, "bytes": status.st_size, "modified_ns": status.st_mtime_ns}
    return {"path": path}


def _examine(handles: Handles, dataset: Any) -> tuple[str, set[str]]:
    """GDAL does not tell a remote file's size or time, so a few of its blocks stand in for them."""
    header = dataset.shape, dataset.dtypes, dataset.transform[:6], dataset.nodatavals, dataset.scales
    digest = hashlib.sha256(repr((*header, dataset.crs and dataset.crs.to_proj4())).encode())
    files = files_behind(handles, dataset)
    if dataset.count and any(map(is_virtual, files)):
        (height, width), (rows, cols) = dataset.shape, dataset.block_shapes[0]
        last = f"{(width - 1) // cols}_{(height - 1) // rows}"
        for share in (0.25, 0.5, 0.75):
            sample = Box(0, 0, _SAMPLE, _SAMPLE).moved(int(share * height), int(share * width))
            digest.update(dataset.read(dataset.count, window=gdal.window(sample & Box(0, 0, height, width))))
        digest.update(repr(dataset.get_tag_item(f"BLOCK_OFFSET_{last}", "TIFF", bidx=dataset.count)).encode())
    return digest.hexdigest()[:16], files
