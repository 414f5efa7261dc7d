"""Reading that outlasts a bad connection.

GDAL repeats a request that gets no answer, but takes an answer that stops halfway for the end of the file, and keeps
it. So whatever fails on a remote file is done again on a new dataset, after GDAL has been made to forget the file.
"""

import re
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, NoReturn

import rasterio
from rasterio.errors import RasterioError

from geofuse.credentials import secrets
from geofuse.errors import InputError
from geofuse.io import gdal
from geofuse.io.files.handles import Handles, Value
from geofuse.io.files.urls import for_gdal, has_no_sidecars, is_remote, shown

PAUSES = 0, 0.1, 0.3, 1, 2, 4  # seconds before each further attempt
_NETWORK = "/vsicurl:/vsis3:/vsigs:/vsiaz:/vsiadls:/vsioss:/vsiswift:/vsiwebhdfs"
_DOMAINS = None, "IMD", "IMAGERY", "RPC"
_SILENCE = "timed out|Timeout was|too slow"
# Opening survives these, without the tag that was being read: the CRS, say, or the nodata value.
_LOST_TAG = re.compile(r"IO error|Read error|Cannot read|Can ?not read|Failed to read", re.I)
# GDAL's own words are never shown: they quote pieces of the URL. With each goes the number of attempts that it is
# worth before the file has ever opened; after that, every failure is worth them all.
_FAILURES = {
    r"code\W+404|NoSuch(Key|Bucket)|(Object|Bucket)NotFound": (1, "no such file on the server. Check the address."),
    r"code\W+40[13]|Access ?Denied|Signature ?DoesNotMatch|Access ?Key ?Id|token has expired": (
        1,
        "the server refuses access. Check the credentials, and that a signed URL has not expired.",
    ),
    r"InvalidCredentials|SECRET_ACCESS_KEY": (
        1,
        "there are no credentials for it. Set them as for GDAL, or AWS_NO_SIGN_REQUEST=YES for a public bucket.",
    ),
    r"Range downloading not supported": (1, "the server does not send parts of files. Download it."),
    r"certificate": (1, "the server's certificate is not trusted. Check the address, or set CURL_CA_BUNDLE."),
    rf"resolve host|connect to|{_SILENCE}": (
        1,  # GDAL has tried several times
        "the server cannot be reached. Check the address and the network.",
    ),
    r"code\W+(429|5\d\d)": (2, "the server is busy or failing. Try again later."),
    r"does not exist|No such file": (3, "no such file on the server. Check the address."),
    r"trusted format": (
        4,
        "is no GeoTIFF, JPEG 2000 or NITF, as an item's asset must be. Check whether it needs a login.",
    ),
    r"not recognized as": (4, "is not a raster that GDAL can read. Give the address of an image, not of a folder."),
    r"": (len(PAUSES) + 1, "the connection keeps failing, or the file is damaged. Try again, or download it."),
}


def open_handles(path: str, name: str, with_sidecars: bool = True) -> Handles:
    """Return plain handles, unless the file is remote or a VRT of remote files."""
    if is_remote(path):
        return Retrying(path, name, with_sidecars)
    plain = Handles(path, name, with_sidecars)
    if not (sources := plain.use(lambda dataset: _remote_files(plain, dataset) if dataset.driver == "VRT" else ())):
        return plain
    plain.close()
    return Retrying(path, name, with_sidecars, sources)


class Retrying(Handles):
    def __init__(self, path: str, name: str, with_sidecars: bool, sources: tuple[str, ...] = ()) -> None:
        """``sources`` are the remote files behind a local VRT."""
        super().__init__(path, name, with_sidecars and not has_no_sidecars(path))
        self._sources, self._has_opened = sources, bool(sources)
        self._header: str | None = None

    def use(self, action: Callable[[Any], Value]) -> Value:
        for attempt, pause in enumerate((*PAUSES, None), start=1):
            try:
                with gdal.hiding(secrets(self._remote)):
                    return super().use(action)
            except InputError as error:
                if error.__cause__ is None:
                    raise
                cause = _causes(error.__cause__)
            self._forget()
            worth, message = failure(cause)
            if pause is None or (attempt >= worth and not self._has_opened):
                break
            time.sleep(pause)
        source = f" from {shown(self._sources[0])}" if self._sources and not is_remote(self._path) else ""
        raise InputError(f"{self._name}{source}: {message}")

    @property
    def _remote(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self._path, *self._sources))) if is_remote(self._path) else self._sources

    def _open(self) -> Any:
        if not is_remote(self._path):
            return super()._open()
        dataset, header = self._open_watched()
        # A sidecar that was cut short raises nothing, so its facts count once they have been read twice.
        if header != self._header and (sidecars := self._sidecars(dataset)):
            dataset.close()
            for path in sidecars:
                refresh(path)
            dataset, again = self._open_watched()
            if again != header:
                self._abandon(dataset, "two readings differ")
        self._header, self._has_opened = header, True
        return dataset

    def _open_watched(self) -> tuple[Any, str]:
        """Return the dataset, and what it says of itself. GDAL reads some of that only when asked."""
        with gdal.Log() as log, log.listening():
            dataset, header = super()._open(), ""
            with suppress(*gdal.ERRORS):  # rasterio raises a sidecar's error at the next call, once
                _ = self.files_of(dataset), dataset.colorinterp
            try:
                self._sources = _remote_files(self, dataset)
                tags = [dataset.tags(band, domain) for band in (0, *dataset.indexes) for domain in _DOMAINS]
                header = repr((dataset.meta, dataset.nodatavals, dataset.descriptions, dataset.mask_flag_enums, tags))
            except gdal.ERRORS as error:
                self._abandon(dataset, gdal.reason(error))
        if lost := next(filter(_LOST_TAG.search, log.errors + log.warnings), None):
            self._abandon(dataset, lost)
        return dataset, header

    def _sidecars(self, dataset: Any) -> list[str]:
        """A VRT's other files are images."""
        return [] if dataset.driver == "VRT" else self.files_of(dataset)[1:]

    def _abandon(self, dataset: Any, cause: str) -> NoReturn:
        dataset.close()
        raise InputError(self._name) from RasterioError(cause)

    def _forget(self) -> None:
        with self._lock if self.shared else nullcontext(), gdal.hiding(secrets(self._remote)), gdal.thread_settings():
            if dataset := self._datasets.pop(self._opener if self.shared else threading.get_ident(), None):
                dataset.close()
            for path in self._remote:
                refresh(path)


def failure(cause: str) -> tuple[int, str]:
    """Return the number of attempts that a complaint of GDAL's is worth, and what to tell the user."""
    return next(told for sign, told in _FAILURES.items() if re.search(sign, cause, re.I))


def contact(path: str) -> None:
    """Begin a job on a file. If it is remote, it may have changed since an earlier job, or its server may be silent.

    GDAL would wait out each of its many requests to a silent server, and each retry of those.
    """
    if all(re.search(_SILENCE, refresh(path), re.I) for _ in range(2)):
        raise InputError(f"{shown(path)}: the server does not answer. Check the address and the network.")


def refresh(path: str) -> str:
    """Empty GDAL's cache of a remote file, and return any complaint. It forgets one that it is told not to cache."""
    if is_remote(path := for_gdal(path)):
        uncached = {"CPL_VSIL_CURL_NON_CACHED": _NETWORK, "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
        try:
            with gdal.hiding(secrets([path])), rasterio.Env(GDAL_HTTP_MAX_RETRY=0, **uncached):
                rasterio.open(path, driver="MEM").close()
        except gdal.ERRORS as error:
            return _causes(error)
    return ""


def files_behind(handles: Handles, dataset: Any) -> set[str]:
    """Return the dataset's files, and those of any VRT among them."""
    return _add_files(dataset, set()) if dataset.driver == "VRT" else set(handles.files_of(dataset))


def _add_files(dataset: Any, found: set[str]) -> set[str]:
    for name in set(dataset.files) - found:
        found.add(name)
        if dataset.driver == "VRT" and name != dataset.name and name.lower().endswith(".vrt"):
            alone = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if has_no_sidecars(name) else {}
            with suppress(RasterioError), rasterio.Env(**alone), rasterio.open(name) as inner:  # reading reports it
                _add_files(inner, found)
    return found


def _remote_files(handles: Handles, dataset: Any) -> tuple[str, ...]:
    return tuple(filter(is_remote, files_behind(handles, dataset)))


def _causes(error: BaseException | None) -> str:
    """Return the words of a chain of exceptions, without the paths in them, which might be mistaken for causes."""
    if error is None:
        return ""
    words = re.sub(r"\S*/\S*", "", str(error))
    return f"{type(error).__name__} {words} {_causes(error.__cause__ or error.__context__)}"
