"""GDAL's settings for a run, and the messages that it logs instead of raising."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, getenv, setenv
from rasterio.errors import NotGeoreferencedWarning, RasterioError, TransformWarning
from rasterio.windows import Window

from geofuse.grid import Box
from geofuse.interrupts import handling

Value = TypeVar("Value")

ERRORS = RasterioError, CPLE_BaseError  # rasterio lets some of GDAL's through, in a class that it does not export
CACHE_BYTES = 96 * 2**20
_SPARE_BYTES = 32 * 2**20  # for the writer
_MOST_CACHE_BYTES = 2**30 + _SPARE_BYTES
_SETTINGS = {
    "GDAL_TIFF_INTERNAL_MASK": "YES",
    "GDAL_TIFF_ENDIANNESS": "NATIVE",  # as the blocks that the writer packs itself are
    # Without these, a truncated JPEG or PNG reads as if it were whole.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # or reading a .tar.gz leaves a file beside it
}
# For remote files; GDAL's own variables override these. Code 0 is a request that got no answer.
_NETWORK = {
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "0.1",  # seconds; it doubles
    "GDAL_HTTP_RETRY_CODES": "0,408,429,500,502,503,504",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",  # bytes a second, for
    "GDAL_HTTP_LOW_SPEED_TIME": "15",  # so many seconds
}
# Some files are opened under other values of these, and what the main thread sets holds for all that set nothing.
_USUAL_OPENING = {"GDAL_DISABLE_READDIR_ON_OPEN": "NO", "GTIFF_DIRECT_IO": "NO"}
_is_guest = ContextVar("is_guest", default=False)
_hidden: ContextVar[Sequence[str]] = ContextVar("hidden", default=())


@contextmanager
def session() -> Iterator[None]:
    """Enter once around a job. The block cache and the warning filters are process-wide."""
    if _is_guest.get():
        with thread_settings():
            yield
        return
    with handling(), warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, **_settings()):
        warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", category=TransformWarning)  # points without a place are not finite
        warnings.filterwarnings("ignore", category=PendingDeprecationWarning, module="rasterio")
        yield


def beside(action: Callable[[], Value]) -> Callable[[], Value]:
    """Within a session, return ``action`` for another thread. It leaves alone what the whole process shares."""
    settings = {key: get_gdal_config(key, normalize=False) or usual for key, usual in _USUAL_OPENING.items()}
    settings |= {key: value for key, value in getenv().items() if key != "GDAL_CACHEMAX"}

    def as_guest() -> Value:
        _is_guest.set(True)
        with rasterio.Env():
            setenv(**settings)  # an Env takes no credentials as settings
            return action()

    return partial(copy_context().run, as_guest)


def cache_for(input_bytes: int, enough: int | None = None) -> rasterio.Env:
    """Enter within a session, to make room for the decoded blocks that tiles share.

    GDAL fills all the room that it has. So it has less than usual where less is known to be ``enough``.
    """
    least = CACHE_BYTES if enough is None else min(enough, CACHE_BYTES)
    return rasterio.Env(GDAL_CACHEMAX=min(max(input_bytes + _SPARE_BYTES, least), _MOST_CACHE_BYTES))


def empty_cache() -> None:
    with rasterio.Env(GDAL_CACHEMAX=0):
        pass


def holds_twice(input_bytes: int) -> bool:
    """Whether the least cache has room for the blocks of two rows of tiles."""
    return 2 * input_bytes < CACHE_BYTES


def thread_settings() -> rasterio.Env:
    """Enter around each read or write: rasterio's environment belongs to one thread."""
    return rasterio.Env(**_settings())


def with_vertical_crs() -> rasterio.Env:
    """Enter around the opening of a DEM. By default GDAL hides the vertical datum of old GeoTIFFs, and of DTED."""
    return rasterio.Env(GTIFF_REPORT_COMPD_CS="YES", REPORT_COMPD_CS="YES")


def _settings() -> dict[str, str]:
    return _SETTINGS | {key: text for key, text in _NETWORK.items() if get_gdal_config(key) is None}


@contextmanager
def hiding(secrets: Sequence[str]) -> Iterator[None]:
    """Keep these texts out of what GDAL logs in this thread, which an application's handlers may store."""
    token = _hidden.set(secrets)
    try:
        yield
    finally:
        _hidden.reset(token)


def _without_secrets(record: logging.LogRecord) -> bool:
    def clean(item: object) -> object:
        text = str(item)
        for secret in _hidden.get():
            text = text.replace(secret, "")
        return item if text == str(item) else text

    if _hidden.get() and isinstance(record.args, tuple):
        record.msg, record.args = clean(record.msg), tuple(map(clean, record.args))
    return True


for _module in ("", "._base", "._env", "._err", "._io", ".env"):
    logging.getLogger(f"rasterio{_module}").addFilter(_without_secrets)


def window(box: Box) -> Window:
    return Window(box.left, box.top, box.shape[1], box.shape[0])


def reason(error: BaseException) -> str:
    """Return GDAL's own words, from the bottom of rasterio's chain of exceptions."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


class Log(logging.Handler):
    """Collects the errors and warnings that GDAL signals in threads that are inside ``listening``."""

    _logger = logging.getLogger("rasterio")
    _lock = threading.Lock()
    _users = 0
    _level_before = logging.NOTSET

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.errors: list[str] = []
        self.warnings: list[str] = []
        self._threads: set[int] = set()

    def __enter__(self) -> "Log":
        with Log._lock:
            if not Log._users:
                Log._level_before = self._logger.level
                # rasterio logs GDAL's errors at INFO level.
                self._logger.setLevel(min(self._logger.getEffectiveLevel(), logging.INFO))
            Log._users += 1
        self._logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._logger.removeHandler(self)
        with Log._lock:
            Log._users -= 1
            if not Log._users:
                self._logger.setLevel(Log._level_before)

    @contextmanager
    def listening(self) -> Iterator[None]:
        self._threads.add(threading.get_ident())
        try:
            with thread_settings():
                yield
        finally:
            self._threads.discard(threading.get_ident())

    def emit(self, record: logging.LogRecord) -> None:
        if threading.get_ident() not in self._threads:
            return
        text = str(record.args[-1]) if isinstance(record.args, tuple) and record.args else record.getMessage()
        if "GDAL signalled an error" in str(record.msg):
            self.errors.append(text)
        elif record.levelno >= logging.WARNING:
            self.warnings.append(text)
