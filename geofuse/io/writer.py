"""The one writer of a run. It takes tiles of any size, from any thread, and writes each block once."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from geofuse.errors import OutputError
from geofuse.grid import AxisMap, Box, Grid, GridMap
from geofuse.io import gdal
from geofuse.io.blocks import all_blocks_are_present
from geofuse.io.destination import replacing
from geofuse.io.metadata import Metadata
from geofuse.io.profile import as_keywords
from geofuse.ops.encoding import Encoding
from geofuse.ops.patch import Patch


@dataclass(frozen=True)
class Output:
    path: Path
    grid: Grid
    encoding: Encoding
    metadata: Metadata
    options: Mapping[str, str]
    # False where nodata is held in reserve, to be declared only if a pixel turns out to need it.
    declare_nodata: bool = True


class Writer:
    def __init__(self, output: Output, dataset: Any, log: gdal.Log) -> None:
        self._output, self._dataset, self._log = output, dataset, log
        self._lock = threading.Lock()
        self._block = dataset.block_shapes[0]
        self._unfinished: dict[Box, tuple[NDArray[Any], int]] = {}  # pixels, and how many are missing
        self.used_nodata = False

    def write(self, tile: Patch) -> None:
        pixels = self._output.encoding.encode(tile.pixels, tile.valid)
        self.used_nodata |= tile.valid is not None and not tile.valid.all()
        height, width = self._block
        span = GridMap(AxisMap(height), AxisMap(width)).behind(tile.box)
        blocks = Box(span.top * height, span.left * width, span.bottom * height, span.right * width)
        blocks &= self._output.grid.box
        with self._lock, _writing(self._output.path, self._log):
            if blocks == tile.box:
                self._dataset.write(pixels, window=gdal.window(blocks))
                return
            # A compressed block that is written in parts is stored again for each part.
            for block in blocks.tiles(height, width):
                part = block & tile.box
                held, missing = self._unfinished.pop(block, None) or (
                    np.empty((len(pixels), *block.shape), pixels.dtype),
                    block.size,
                )
                held[(..., *part.slices_in(block))] = pixels[(..., *part.slices_in(tile.box))]
                if missing > part.size:
                    self._unfinished[block] = held, missing - part.size
                else:
                    self._dataset.write(held, window=gdal.window(block))


@contextmanager
def open_writer(output: Output) -> Iterator[Writer]:
    """Write to a temporary file, which takes the output's place only once it is whole."""
    grid, nodata = output.grid, output.encoding.nodata
    with replacing(output.path) as draft, gdal.Log() as log:
        dataset = None
        try:
            with _writing(output.path, log):
                dataset = rasterio.open(
                    draft,
                    "w",
                    driver="GTiff",
                    height=grid.shape[0],
                    width=grid.shape[1],
                    count=len(output.metadata.bands),
                    dtype=output.encoding.dtype,
                    crs=grid.crs,
                    transform=grid.transform,
                    nodata=nodata if output.declare_nodata else None,
                    # Or closing an abandoned file would first fill in all its missing blocks.
                    sparse_ok=True,
                    write_empty_tiles_synchronously=True,
                    **as_keywords(output.options),
                )
                output.metadata.write(dataset)
            writer = Writer(output, dataset, log)
            yield writer
            with _writing(output.path, log):
                if writer.used_nodata and not output.declare_nodata:
                    dataset.nodata = nodata
                dataset.close()
                with rasterio.open(draft) as written:
                    if not all_blocks_are_present(written):
                        log.errors.append("blocks are missing")
        finally:
            if dataset is not None:
                with suppress(RasterioError, CPLE_BaseError):
                    dataset.close()


@contextmanager
def _writing(path: Path, log: gdal.Log) -> Iterator[None]:
    """Most failed writes raise nothing, and show only in GDAL's log."""
    try:
        with log.listening():
            yield
    except (RasterioError, CPLE_BaseError) as error:
        log.errors.append(gdal.reason(error))
    if log.errors:
        raise OutputError(f"{path}: could not be written ({log.errors[0]}). Check the free space on that disk.")
