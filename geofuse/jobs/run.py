"""The steps that all jobs share: plan the output, keep the warnings and the clock, write the tiles."""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from geofuse import __version__, limits
from geofuse.engine.tiles import run_tiles
from geofuse.errors import GeofuseWarning, InputError
from geofuse.grid import Box, Grid
from geofuse.io import gdal
from geofuse.io.destination import check_destination
from geofuse.io.metadata import Metadata
from geofuse.io.profile import BLOCK_SIZE, creation_options
from geofuse.io.source import Source, open_source
from geofuse.io.writer import Output, open_writer
from geofuse.jobs.options import Options
from geofuse.jobs.result import Result
from geofuse.methods.registry import Method
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding, can_hold
from geofuse.ops.patch import Patch

TAG_FORMAT = 1
_TILE_SIZE = 1024
_TILE_VALUES = 8 * _TILE_SIZE**2


class Run:
    def __init__(self, options: Options, stack: ExitStack) -> None:
        self._options, self._stack = options, stack
        self._warnings: list[str] = []
        self._timings: dict[str, float] = {}
        self._lap_start = time.perf_counter()

    def open(self, files: Sequence[Any]) -> Source:
        return self._stack.enter_context(open_source(files, self._options.nodata))

    def warn(self, message: str) -> None:
        self._warnings.append(message)
        warnings.warn(message, GeofuseWarning, stacklevel=2)

    def plan(self, grid: Grid, sources: Sequence[Source]) -> None:
        """Make the last checks. The output has the bands and the data type of the first source."""
        options, bands = self._options, sources[0]
        self._grid, self._rasters = grid, [raster for source in sources for raster in source.rasters]
        self.dtype = options.dtype or bands.dtype
        self._profile = creation_options(options.creation_options, self.dtype, bands.count, options.threads)
        self._tiles = _plan_tiles(grid, bands, options.tile_size)
        raw_size = grid.box.size * bands.count * np.dtype(self.dtype).itemsize
        inputs = [name for raster in self._rasters for name in (raster.path, *raster.files)]
        check_destination(options.out, inputs, options.overwrite, raw_size * (self._profile["COMPRESS"] == "NONE"))
        for raster in self._rasters:
            if raster.find_collar():
                self.warn(
                    f"{raster.path}: has no nodata value; the zeros at its border are taken as fill. "
                    "Pass --nodata none to keep them as data."
                )
        self._lap("plan")

    def write(
        self,
        compute: Callable[[Box], Patch],
        metadata: Metadata,
        method: Method,
        parameters: dict[str, Any],
        measured: dict[str, Any],
        leaves_gaps: bool = False,
    ) -> Result:
        """Run the tiles. ``leaves_gaps`` says that valid inputs can still give invalid pixels."""
        scratch.release()
        self._lap("survey")
        measured = _rounded(measured)
        tags = {
            "GEOFUSE_FORMAT": str(TAG_FORMAT),
            "GEOFUSE_VERSION": __version__,
            "GEOFUSE_JOB": method.job,
            "GEOFUSE_METHOD": method.name,
            "GEOFUSE_PARAMETERS": json.dumps(parameters),
            "GEOFUSE_MEASURED": json.dumps(measured),
        }
        declared = leaves_gaps or any(raster.declares_invalid for raster in self._rasters)
        may_hold_nan = any(np.dtype(raster.dtype).kind == "f" for raster in self._rasters)
        encoding = Encoding(self.dtype, self._nodata() if declared or may_hold_nan else None)
        metadata = replace(metadata, tags={**metadata.tags, **tags})
        if self._grid.transform is not None:
            metadata = replace(metadata, gcps=None)  # a GeoTIFF holds one or the other
        options = self._options
        with open_writer(Output(options.out, self._grid, encoding, metadata, self._profile, declared)) as writer:
            run_tiles(compute, writer.write, self._tiles, options.threads, options.progress)
        self._lap("tiles")
        return Result(
            path=options.out,
            method=method.name,
            parameters=parameters,
            measured=measured,
            warnings=self._warnings,
            timings=_rounded(self._timings | {"total": sum(self._timings.values())}),
        )

    def _nodata(self) -> float:
        """The value that the bands use, else one that cannot be mistaken for a measurement."""
        fills = [raster.fill_value for raster in self._rasters]
        own = len(fills) - 1 or 1  # the pan, which comes last, counts in other units: only its 0 carries over
        for value in (*fills[:own], *(fill for fill in fills[own:] if fill == 0)):
            if value is not None and can_hold(self.dtype, value):
                return value
        return math.nan if np.dtype(self.dtype).kind == "f" else max(np.iinfo(self.dtype).min, -(2**31))

    def _lap(self, step: str) -> None:
        now = time.perf_counter()
        self._timings[step], self._lap_start = now - self._lap_start, now


@contextmanager
def start(options: Options) -> Iterator[Run]:
    with gdal.session(), ExitStack() as stack:
        stack.callback(scratch.release)
        yield Run(options, stack)


def _plan_tiles(grid: Grid, bands: Source, size: int | None) -> list[Box]:
    if size is None:
        fitting = math.isqrt(_TILE_VALUES // bands.count) // BLOCK_SIZE * BLOCK_SIZE
        size = min(max(fitting, BLOCK_SIZE), _TILE_SIZE)
    if math.prod(min(side, size) for side in grid.shape) * bands.count > limits.MAX_TILE_VALUES:
        raise InputError(f"{bands.name}: a tile of {size} pixels a side is too large. Pass a smaller --tile-size.")
    if math.prod(-(-side // size) for side in grid.shape) > limits.MAX_TILES:
        raise InputError(f"{bands.name}: makes over {limits.MAX_TILES} tiles. Pass a larger --tile-size.")
    return list(grid.box.tiles(size, size))


def _rounded(value: Any) -> Any:
    """Return plain JSON values, with no more digits than a measurement has."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value
