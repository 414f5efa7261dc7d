"""One input file: checked when opened, then read by windows from any thread."""

import copy
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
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
from geofuse.io.files import checks
from geofuse.io.files.handles import Handles
from geofuse.io.files.retry import files_behind, open_handles
from geofuse.io.files.urls import is_remote, shown
from geofuse.io.metadata import Metadata
from geofuse.io.sources.source import Source
from geofuse.ops import scratch
from geofuse.ops.encoding import can_hold
from geofuse.ops.jit import Image, Mask

_SMALL_BLOCK = 512  # pixels a side; decoding such blocks again for a neighbour's halo costs little
_SAMPLED_FILES = 16
_RAW = "ENVI", "EHdr", "ERS", "GenBin", "ISCE", "PAux", "RRASTER"  # GDAL reads missing bytes of these as zeros
_EXACT_IN_A_DOUBLE = 2**53


class Raster(Source):
    def __init__(self, handles: Handles, name: str, assumed_nodata: float | None, archived_bytes: int | None) -> None:
        self.name, self._handles, self._reads_ahead = name, handles, False

        def examine(dataset: Any) -> bool:
            with suppress(*gdal.ERRORS):  # rasterio raises a sidecar's error at the next call, once
                _ = handles.files_of(dataset), dataset.colorinterp
            files = files_behind(handles, dataset) | {dataset.name}
            if cause := checks.fault(dataset, files, archived_bytes):
                raise InputError(f"{name}: {cause}")
            self._files = list(map(shown, sorted(files)))
            self._describe(dataset)
            self.hides_gaps = dataset.driver in _RAW and any(map(is_remote, files))
            self._in_strips = dataset.block_shapes[0][1] >= dataset.width and dataset.compression is not None
            # A VRT hides its files' strips, and an archive is slow to seek back in.
            if dataset.driver == "VRT" or (archived_bytes is not None and dataset.driver == "GTiff"):
                self._block_width = dataset.width
            self._shares_blocks = archived_bytes is not None or not _has_small_blocks(dataset)
            return self._shares_blocks or dataset.driver != "GTiff"

        handles.shared = handles.use(examine)
        self._choose_nodata(assumed_nodata)

    def only(self, bands: Sequence[int]) -> "Raster":
        """Return a view of these bands, counted from 0."""
        view = copy.copy(self)
        view._indexes, view.nodata = [self._indexes[at] for at in bands], [self.nodata[at] for at in bands]
        view.metadata = replace(self.metadata, bands=tuple(self.metadata.bands[at] for at in bands))
        return view

    @property
    def fill_value(self) -> float | None:
        return next((value for value in self.nodata if value is not None), None)

    @property
    def marks_invalid(self) -> bool:
        return self.fill_value is not None or self._masked or self._alpha is not None

    def files(self) -> Iterator[str]:
        return iter(self._files)

    @property
    def block_width(self) -> int:
        return self._block_width if self._shares_blocks else 0

    def cache_bytes(self, rows: int) -> int:
        return min(rows + self._block_height, self.grid.shape[0]) * self._row_bytes if self._shares_blocks else 0

    def read_ahead(self) -> None:
        self._reads_ahead = self._in_strips

    def _decode_below(self, box: Box) -> None:
        """Decode this tile's share of the strips under the next row, or all threads would wait for the first there."""
        top, bottom = (box.bottom + box.shape[0] * col // self.grid.shape[1] for col in (box.left, box.right))
        if (share := Box(top, 0, bottom, 1) & self.grid.box).size:
            with suppress(InputError):  # damage there may lie outside the area that is wanted
                self._stored(share)

    def read_into(self, box: Box, out: Image) -> Mask | None:
        stored = self._stored(box)
        if self._reads_ahead:
            self._decode_below(box)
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
        if self._alpha:
            yield self._handles.use(lambda dataset: dataset.read(self._alpha, window=gdal.window(box))) != 0
        elif self._masked:
            yield self._handles.use(lambda dataset: dataset.read_masks(self._indexes, window=gdal.window(box))) != 0

    def _stored(self, box: Box) -> NDArray[Any]:
        assert box & self.grid.box == box  # rasterio would silently resample an overhanging window
        out = scratch.empty((len(self._indexes), *box.shape), self.dtype)

        def read(dataset: Any) -> NDArray[Any]:
            if len(set(dataset.dtypes)) == 1:
                return dataset.read(self._indexes, window=gdal.window(box), out=out)
            for index, band in zip(self._indexes, out, strict=True):  # a VRT may mix types
                dataset.read(index, window=gdal.window(box), out=band)
            return out

        return self._handles.use(read)

    def _describe(self, dataset: Any) -> None:
        transform = None if dataset.transform.is_identity else dataset.transform
        self.grid = Grid(dataset.shape, transform, dataset.crs)
        self._block_height, self._block_width = dataset.block_shapes[0]
        self._row_bytes = dataset.width * checks.pixel_bytes(dataset)
        self._alpha = _true_alpha(dataset)
        self._indexes = [index for index in dataset.indexes if index != self._alpha]
        self.dtype = np.result_type(*(dataset.dtypes[index - 1] for index in self._indexes)).name
        self.metadata = Metadata.read(dataset, self._indexes)
        if self._alpha is None and dataset.colorinterp[-1] == ColorInterp.alpha:
            bands = tuple(replace(band, colour_by_default=True) for band in self.metadata.bands)
            self.metadata = replace(self.metadata, bands=bands)
        self.nodata: list[float | None] = [dataset.nodatavals[index - 1] for index in self._indexes]
        implied = {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha}
        if self.dtype.endswith("int64"):  # rasterio rounds or drops a nodata value that a double cannot hold
            self.nodata = [None if abs(value or 0) >= _EXACT_IN_A_DOUBLE else value for value in self.nodata]
            implied -= {MaskFlags.nodata} if None in self.nodata else set()
        self._masked = any(implied.isdisjoint(flags) for flags in dataset.mask_flag_enums)

    def _choose_nodata(self, assumed: float | None) -> None:
        if assumed is not None:
            self.nodata = [assumed if value is None else value for value in self.nodata]
        self.nodata = [value if value is not None and can_hold(self.dtype, value) else None for value in self.nodata]


def path_of(given: Any) -> str:
    """Return it with any credentials."""
    if isinstance(given, str | os.PathLike):
        return os.fsdecode(given)
    if hasattr(given, "data_vars"):
        raise InputError("An xarray Dataset is no image. Give one of its variables, or all as to_dataarray('band').")
    if not isinstance(given, rasterio.io.DatasetReader):
        name = getattr(given, "name", type(given).__name__)
        raise InputError(f"{name}: is neither a path nor a dataset open for reading. Save it, and give its path.")
    with suppress(RasterioError), rasterio.open(given.name) as whole:
        if whole.shape != given.shape:
            raise InputError(f"{given.name}: is open at another size than the file has. Save that view first.")
    return given.name


def tags_of(path: str) -> dict[str, str]:
    """Return a file's tags, or none if it does not open."""
    with suppress(InputError):
        return read_tags(path, path, None)
    return {}


def read_tags(path: str, name: str, domain: str | None) -> dict[str, str]:
    with closing(open_handles(path, name)) as handles:
        return handles.use(lambda dataset: dataset.tags(ns=domain))


def _has_small_blocks(dataset: Any) -> bool:
    """A VRT has them if a sample of its files has; those on a server are not asked."""
    if dataset.driver != "VRT":
        return dataset.driver == "GTiff" and max(dataset.block_shapes[0]) <= _SMALL_BLOCK
    names = [name for name in dataset.files[1:] if not name.lower().endswith((".ovr", ".xml", ".msk"))]
    for name in names[:: len(names) // _SAMPLED_FILES + 1]:
        if not os.path.isfile(name):
            return False
        try:
            with rasterio.open(name, driver="GTiff") as source:
                if not _has_small_blocks(source):
                    return False
        except gdal.ERRORS:
            return False
    return bool(names)


def _true_alpha(dataset: Any) -> int | None:
    """Return the index of the alpha band, unless it holds an image.

    GDAL tags the fourth band of any 8-bit GeoTIFF as alpha by default, and there it is mostly the NIR.
    """
    if dataset.count == 1 or dataset.colorinterp[-1] != ColorInterp.alpha:
        return None
    rows = np.unique(np.linspace(0, dataset.height - 1, 32).astype(int))
    pieces = [Box(row, 0, row + 1, dataset.width) for row in rows]
    if is_remote(dataset.name) and dataset.block_shapes[0][1] < dataset.width:  # whole rows would fetch most blocks
        cols = (dataset.width * (13 * at % len(rows)) // len(rows) for at in range(len(rows)))
        pieces = [row & Box(0, col, dataset.height, col + 64) for row, col in zip(pieces, cols, strict=True)]
    values = np.concatenate([dataset.read(dataset.count, window=gdal.window(piece)).ravel() for piece in pieces])
    shown = values[values != 0]
    opaque = np.isin(shown, (1, 255) if values.dtype == np.uint8 else shown.max(initial=0))
    return dataset.count if not len(shown) or opaque.mean() > 0.9 else None
