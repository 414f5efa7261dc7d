"""The open datasets of one file. A dataset that two threads use at once gives wrong pixels."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from geofuse.errors import InputError
from geofuse.io import gdal
from geofuse.io.checks import REMEDY


class Handles:
    """One that threads take in turn, and whose decoded blocks they share; or, if not ``shared``, one a thread."""

    def __init__(self, path: str, name: str, with_sidecars: bool) -> None:
        self._path, self._name, self._with_sidecars = path, name, with_sidecars
        self._datasets: dict[int, Any] = {}
        self._lock, self._opener = threading.RLock(), threading.get_ident()
        self.shared = True

    def close(self) -> None:
        while self._datasets:
            self._datasets.popitem()[1].close()

    @contextmanager
    def lend(self) -> Iterator[Any]:
        with self._lock if self.shared else nullcontext(), gdal.thread_settings():
            thread = self._opener if self.shared else threading.get_ident()
            if thread not in self._datasets:
                self._datasets[thread] = self._open()
            try:
                yield self._datasets[thread]
            except (RasterioError, CPLE_BaseError) as error:
                raise InputError(f"{self._name}: is damaged or incomplete ({gdal.reason(error)}). {REMEDY}") from error

    def _open(self) -> Any:
        try:
            with nullcontext() if self._with_sidecars else rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
                return rasterio.open(self._path)
        except (RasterioError, CPLE_BaseError, UnicodeError) as error:
            raise InputError(f"{self._name}: {self._why_closed(error)}") from error

    def _why_closed(self, error: Exception) -> str:
        local = Path(self._path)
        if isinstance(error, UnicodeError):
            return "its name is not valid UTF-8. Rename it."
        if self._path == self._name:  # not in an archive
            if not os.path.exists(local):
                return "no such file. Check the path."
            if not os.access(local, os.R_OK):
                return "may not be read. Check its permissions."
        return "is not a raster that GDAL can read, or is cut short. Give a whole image, such as a GeoTIFF."
