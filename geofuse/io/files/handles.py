"""The open datasets of one file. A dataset that two threads use at once gives wrong pixels."""

import itertools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio.errors import RasterioError

from geofuse.errors import InputError
from geofuse.io import gdal
from geofuse.io.files.checks import REMEDY
from geofuse.io.files.urls import Untrusted

Value = TypeVar("Value")

# The local file in a path: all of it, or the archive that GDAL is to look into.
_LOCAL_PART = re.compile(r"(/vsi(?:zip|tar)/\{|/vsisubfile/\w+,(?:/vsigzip/)?|)(.*?)(\}/.*|)", re.S)
_FEW_OPENINGS = 64  # which even macOS's default of 256 open files allows
_WANTED_FILES = 2**16, 10_240  # older versions of macOS grant no more than the second
_openings = itertools.count()
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


@contextmanager
def stopped_by(event: threading.Event) -> Iterator[None]:
    """The files opened in this block refuse to be read once ``event`` is set. Ctrl-C reaches only the main thread."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


class Handles:
    """One that threads take in turn, and whose decoded blocks they share; or, if not ``shared``, one a thread."""

    def __init__(self, path: str, name: str, with_sidecars: bool) -> None:
        self._path, self._name, self._with_sidecars = path, name, with_sidecars and not isinstance(path, Untrusted)
        self._datasets: dict[int, Any] = {}
        self._lock, self._opener = threading.RLock(), threading.get_ident()
        self.shared, self._stop = True, _stop.get()

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens the file again, in a process that may have another working folder."""
        return {**vars(self), "_path": _anchored(self._path), "_datasets": {}, "_lock": None, "_stop": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def close(self) -> None:
        while self._datasets:
            self._datasets.popitem()[1].close()

    def use(self, action: Callable[[Any], Value]) -> Value:
        """Return what ``action`` makes of the dataset."""
        if self._stop and self._stop.is_set():
            raise CancelledError
        with self._lock if self.shared else nullcontext(), gdal.thread_settings():
            thread = self._opener if self.shared else threading.get_ident()
            if thread not in self._datasets:
                self._datasets[thread] = self._open()
            try:
                return action(self._datasets[thread])
            except gdal.ERRORS as error:
                raise InputError(f"{self._name}: is damaged or incomplete ({gdal.reason(error)}). {REMEDY}") from error

    def files_of(self, dataset: Any) -> list[str]:
        """Its own comes first. To list a GeoTIFF's, GDAL 3.12 asks for a ``.vat.dbf`` even where sidecars are off."""
        return dataset.files if self._with_sidecars or dataset.driver != "GTiff" else [dataset.name]

    def _open(self) -> Any:
        if next(_openings) == _FEW_OPENINGS:
            _allow_many_files()
        settings = {} if self._with_sidecars else {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
        try:
            with rasterio.Env(**settings):
                dataset = (
                    _open_untrusted(self._path) if isinstance(self._path, Untrusted) else rasterio.open(self._path)
                )
            if not (_is_raw_and_tiled(dataset) and os.path.isfile(self._path)):
                return dataset
            # Its pixels can skip GDAL's cache, in a third of the time. For strips, that way reports no short read.
            dataset.close()
            with rasterio.Env(**settings, GTIFF_DIRECT_IO="YES"):
                return rasterio.open(self._path)
        except (*gdal.ERRORS, UnicodeError) as error:
            raise InputError(f"{self._name}: {self._why_closed(error)}") from error

    def _why_closed(self, error: Exception) -> str:
        local = Path(self._path)
        if isinstance(error, UnicodeError):
            return "its name is not valid UTF-8. Rename it."
        if "Too many open files" in str(error):
            return "cannot be opened beside so many other files. Raise the limit with ulimit -n, or give fewer."
        if not self._path.startswith("/vsi") and "://" not in self._path:
            if not os.path.exists(local):
                return "no such file. Check the path."
            if not os.access(local, os.R_OK):
                return "may not be read. Check its permissions."
        return "is not a raster that GDAL can read, or is cut short. Give a whole image, such as a GeoTIFF."


def _open_untrusted(path: Untrusted) -> Any:
    for driver in path.DRIVERS:
        try:
            return rasterio.open(path, driver=driver)
        except gdal.ERRORS as error:
            if "not recognized" not in str(error):
                raise
    raise RasterioError("not in a trusted format")


def _is_raw_and_tiled(dataset: Any) -> bool:
    structure = dataset.tags(ns="IMAGE_STRUCTURE") if dataset.driver == "GTiff" else {"COMPRESSION": "unknown"}
    return "COMPRESSION" not in structure and dataset.block_shapes[0][1] < dataset.width


def _allow_many_files() -> None:
    """Raise this process's soft limit, which is commonly 1024: too few for 512 frames with their masks."""
    if sys.platform != "win32":  # where GDAL has no such limit
        import resource

        for wanted in _WANTED_FILES:
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            granted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            if 0 <= soft < granted:
                with suppress(ValueError, OSError):
                    resource.setrlimit(resource.RLIMIT_NOFILE, (granted, hard))


def _anchored(path: str) -> str:
    before, local, after = parts.groups() if (parts := _LOCAL_PART.fullmatch(path)) else ("", path, "")
    return f"{before}{Path(local).absolute()}{after}" if os.path.exists(local) else path
