"""One input file: checked when opened, then read by windows from any thread."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError

from geofuse import limits
from geofuse.errors import InputError
from geofuse.grid import Box, Grid
from geofuse.io import gdal
from geofuse.io.blocks import last_blocks_are_present
from geofuse.io.metadata import Metadata
from geofuse.ops import scratch
from geofuse.ops.encoding import can_hold
from geofuse.ops.jit import Image, Mask

_REMEDY = "Copy or download it again."


class Raster:
    def __init__(self, given: Any, assumed_nodata: float | None) -> None:
        self.path = _path_of(given)
        self._handles: dict[int, Any] = {}
        try:
            with self._reading() as dataset:
                self._check(dataset, given)
                self._describe(dataset)
            self._choose_nodata(assumed_nodata)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self._handles:
            self._handles.popitem()[1].close()

    @property
    def declares_invalid(self) -> bool:
        return any(value is not None for value in self.nodata) or self._masked or self._alpha is not None

    def read(self, box: Box, out: Image) -> Mask | None:
        """Fill ``out`` with the bands over ``box``. Return where they are valid, or None if everywhere."""
        stored = self._stored(box)
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out, stored, casting="unsafe")
        valid = None
        for mask in self._masks(box, stored, out):
            if not mask.all():
                valid = np.broadcast_to(mask, out.shape) if valid is None else valid & mask
        return valid

    def _masks(self, box: Box, stored: NDArray[Any], values: Image) -> Iterator[Mask]:
        if any(value is not None for value in self.nodata):
            mask = np.ones(stored.shape, bool)
            for band, value, target in zip(stored, self.nodata, mask, strict=True):
                if value is not None:
                    np.not_equal(band, band.dtype.type(value), out=target)
            yield mask
        if stored.dtype.kind == "f":
            yield (values > -limits.MAX_MAGNITUDE) & (values < limits.MAX_MAGNITUDE)  # false of NaN too
        if self._masked or self._alpha:
            with self._reading() as dataset:
                window = gdal.window(box)
                if self._alpha:
                    marks = dataset.read(self._alpha, window=window)
                else:
                    marks = dataset.read_masks(self._indexes, window=window)
            yield marks != 0

    def _stored(self, box: Box) -> NDArray[Any]:
        assert box & self.grid.box == box  # rasterio would silently resample an overhanging window
        out = scratch.empty((len(self._indexes), *box.shape), self.dtype)
        with self._reading() as dataset:
            if len(set(dataset.dtypes)) == 1:
                return dataset.read(self._indexes, window=gdal.window(box), out=out)
            for index, band in zip(self._indexes, out, strict=True):  # a VRT may mix types
                dataset.read(index, window=gdal.window(box), out=band)
        return out

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        """Lend this thread's handle: a shared one gives wrong pixels."""
        with gdal.thread_settings():
            thread = threading.get_ident()
            if thread not in self._handles:
                self._handles[thread] = self._open()
            try:
                yield self._handles[thread]
            except RasterioError as error:
                raise InputError(f"{self.path}: is damaged or incomplete ({gdal.reason(error)}). {_REMEDY}") from error

    def _open(self) -> Any:
        try:
            return rasterio.open(self.path)
        except (RasterioError, UnicodeError) as error:
            local = Path(self.path)
            if isinstance(error, UnicodeError):
                cause = "its name is not valid UTF-8. Rename it."
            elif local.is_dir():
                cause = "is a folder. Give the image files in it."
            elif not local.exists():
                cause = "no such file. Check the path."
            elif not os.access(local, os.R_OK):
                cause = "may not be read. Check its permissions."
            else:
                cause = "is not a raster that GDAL can read, or is cut short. Give a whole image, such as a GeoTIFF."
            raise InputError(f"{self.path}: {cause}") from error

    def _check(self, dataset: Any, given: Any) -> None:
        if not dataset.count:
            cause = "holds no bands of its own. Give one of the subdatasets that gdalinfo lists."
        elif max(dataset.shape) > limits.MAX_SIDE:
            size = f"{dataset.width} x {dataset.height}"
            cause = f"is {size} pixels; the limit is {limits.MAX_SIDE} a side. Cut it into parts."
        elif dataset.count > limits.MAX_BANDS:
            cause = f"has {dataset.count} bands; the limit is {limits.MAX_BANDS}. Split it by band."
        elif any("complex" in dtype for dtype in dataset.dtypes):
            cause = "holds complex numbers. Give an image of counts or reflectance."
        elif _has_colour_table(dataset):
            cause = "holds indexes into a colour table. Expand it with gdal_translate -expand rgb."
        elif dataset.transform.is_degenerate or not all(map(math.isfinite, dataset.transform)):
            cause = "has a geotransform with no area. Correct it with gdal_edit."
        elif dataset.driver == "GTiff" and not last_blocks_are_present(dataset):
            cause = f"is cut short: its last pixels lie past the end of the file. {_REMEDY}"
        elif getattr(given, "shape", dataset.shape) != dataset.shape:
            cause = "is open at another size than the file has. Save that view, and give its path."
        else:
            return
        raise InputError(f"{self.path}: {cause}")

    def _describe(self, dataset: Any) -> None:
        transform = None if dataset.transform.is_identity else dataset.transform
        self.grid = Grid(dataset.shape, transform, dataset.crs)
        self.files: set[str] = _files_behind(dataset, {self.path})
        self._alpha = _true_alpha(dataset)
        self._indexes = [index for index in dataset.indexes if index != self._alpha]
        self.dtype = np.result_type(*(dataset.dtypes[index - 1] for index in self._indexes)).name
        self.metadata = Metadata.read(dataset, self._indexes)
        self.nodata: list[float | None] = [dataset.nodatavals[index - 1] for index in self._indexes]
        implied = {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha}
        self._masked = any(implied.isdisjoint(flags) for flags in dataset.mask_flag_enums)

    def _choose_nodata(self, assumed: float | None) -> None:
        if assumed is not None:
            self.nodata = [assumed if value is None else value for value in self.nodata]
        self.nodata = [value if value is not None and can_hold(self.dtype, value) else None for value in self.nodata]


def _path_of(given: Any) -> str:
    if isinstance(given, str | os.PathLike):
        return os.fsdecode(given)
    if not isinstance(given, rasterio.io.DatasetReader):
        name = getattr(given, "name", type(given).__name__)
        raise InputError(f"{name}: is neither a path nor a dataset open for reading. Save it, and give its path.")
    return given.name


def _files_behind(dataset: Any, found: set[str]) -> set[str]:
    """Add to ``found`` the dataset's files, and those of any VRT among them."""
    for name in set(dataset.files) - found:
        found.add(name)
        if dataset.driver == "VRT" and name.lower().endswith(".vrt"):
            with suppress(RasterioError), rasterio.open(name) as inner:  # reading it will report the fault
                _files_behind(inner, found)
    return found


def _has_colour_table(dataset: Any) -> bool:
    """A table that only shows each count as its own grey changes nothing."""
    return dataset.colorinterp[0] == ColorInterp.palette and any(
        colour[:3] != (index,) * 3 for index, colour in dataset.colormap(1).items()
    )


def _true_alpha(dataset: Any) -> int | None:
    """Return the index of the alpha band, unless it holds an image.

    GDAL tags the fourth band of any 8-bit GeoTIFF as alpha by default, and there it is mostly the NIR.
    """
    if dataset.count == 1 or dataset.colorinterp[-1] != ColorInterp.alpha:
        return None
    rows = np.unique(np.linspace(0, dataset.height - 1, 32).astype(int))
    values = np.concatenate([dataset.read(dataset.count, window=((r, r + 1), (0, dataset.width))) for r in rows])
    shown = values[values != 0]
    opaque = (shown == 255) | (shown == 65535)
    return dataset.count if not len(shown) or opaque.mean() > 0.9 else None
