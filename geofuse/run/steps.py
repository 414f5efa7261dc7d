"""The steps that all jobs share: plan the output, keep the warnings and the clock, write the tiles."""

import json
import math
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from geofuse import __version__
from geofuse.engine.cluster import connect
from geofuse.engine.executor import Executor
from geofuse.engine.survey import sample_windows
from geofuse.errors import GeofuseWarning, OptionError
from geofuse.grid import Box, Grid
from geofuse.inputs.arrays import ArrayOpener, arrays_in, find_image, find_pair
from geofuse.inputs.find import PairLayers
from geofuse.io import gdal
from geofuse.io.metadata import Metadata
from geofuse.io.output.qml import replace_style
from geofuse.io.output.writer import Compute
from geofuse.io.sources.arrays import ArraySource, is_array
from geofuse.io.sources.source import Scaled, Source
from geofuse.methods.method import Method
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding, can_hold, type_range
from geofuse.ops.patch import Patch
from geofuse.run.options import Options
from geofuse.run.plan import plan_tiles
from geofuse.run.result import Result
from geofuse.run.to_array import computed_array, deferred_array
from geofuse.run.to_file import ToFile
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.layers import Layer

TAG_FORMAT = 1


class Notes:
    """The warnings of a job, each given once."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, GeofuseWarning, stacklevel=2)


class Run(Notes):
    def __init__(self, options: Options, stack: ExitStack) -> None:
        super().__init__()
        self._options, self._stack = options, stack
        self.opener = ArrayOpener(stack, options.nodata, self.warn)
        self._cluster = None if options.scheduler is None else stack.enter_context(connect(options.scheduler))
        self._has_arrays = False
        self._timings: dict[str, float] = {}
        self._lap_start = time.perf_counter()

    def find_image(self, given: Any, catalogue: Catalogue, name: str = "the image array") -> Layer:
        """Return the layer of a file or an array, for ``opener``. ``name`` is what messages call an array."""
        self._note_arrays([given])
        return find_image(given, catalogue, self.warn, name)

    def find_pair(self, given: Sequence[Any], catalogue: Catalogue, wanted: Sequence[str]) -> PairLayers:
        self._note_arrays(given)
        return find_pair(given, catalogue, wanted, self.warn)

    def plan(self, grid: Grid, scaled: Sequence[Scaled], files: Sequence[str], spared: Sequence[str] = ()) -> None:
        """Make the last checks. The output has the bands and the type of the first source.

        It replaces none of the ``files`` that it is made from, and none that is to be ``spared``.
        """
        options, sources = self._options, [source for source, _ in scaled]
        self._grid, self._sources, bands = grid, sources, sources[0]
        self.dtype = options.dtype or bands.dtype
        self._tiles, shared_bytes = plan_tiles(grid, scaled, options.tile_size)
        self._stack.enter_context(gdal.cache_for(shared_bytes))
        self._executor = Executor(options.threads, self._cluster, shared_bytes, options.progress)
        self._target: ToFile | ArraySource  # or the input whose form the result takes
        if options.out is None and (arrays := arrays_in(sources)):
            self._target = arrays[0]
            if self._target.is_lazy and self._cluster:
                raise OptionError("scheduler: a lazy result runs on the Client that computes it. Leave this out.")
        else:
            spared = [*spared, *(name for source in sources for name in source.files())]
            self._target = ToFile(options, grid, bands.count, self.dtype, files, spared, self.warn)
        self.opener.find_collars(sources)
        if not np.can_cast(bands.dtype, self.dtype) and not _fits(bands, self.dtype):
            self.warn(
                f"{bands.name}: its values do not fit {self.dtype}, and are rounded and clipped, not rescaled. "
                "Choose a wider --dtype."
            )
        self._lap("plan")

    def write(
        self,
        compute: Callable[[Box], Patch],
        area: Box,
        metadata: Metadata,
        method: Method,
        parameters: dict[str, Any],
        measured: dict[str, Any],
        inputs: dict[str, Any],
        leaves_gaps: bool = False,
        style: Element | None = None,
    ) -> Any:
        """Write ``area`` of what ``compute`` gives, and return a Result; or return it as an array, if there is no file.

        With ``leaves_gaps``, valid inputs may give invalid pixels. For a cluster, cloudpickle must take ``compute``.
        A run is resumed only if its files, ``parameters`` and ``measured`` are the same, so these must tell all.
        """
        scratch.release()
        self._lap("survey")
        executor = self._executor
        if self._options.out and executor.threads > 1 and not self._cluster and gdal.holds_twice(executor.cache_bytes):
            for source in self._sources:
                source.read_ahead()
        exact, measured = measured, rounded(measured)
        tags = {
            "GEOFUSE_FORMAT": str(TAG_FORMAT),
            "GEOFUSE_VERSION": __version__,
            "GEOFUSE_JOB": method.job,
            "GEOFUSE_METHOD": method.name,
            "GEOFUSE_PARAMETERS": json.dumps(parameters),
            "GEOFUSE_MEASURED": json.dumps(measured),
        }
        declared = leaves_gaps or any(source.may_be_invalid for source in self._sources)
        may_hold_nan = any(np.dtype(source.dtype).kind == "f" for source in self._sources)
        encoding = Encoding(self.dtype, self._nodata() if declared or may_hold_nan else None)
        metadata = replace(metadata, tags={**metadata.tags, **tags})
        if self._grid.transform is not None:
            metadata = replace(metadata, gcps=None)  # a GeoTIFF holds one or the other

        target, tiles, compute = self._target, self._tiles, partial(_cut, compute, area)
        if isinstance(target, ArraySource):
            shape = len(metadata.bands), *self._grid.shape
            if target.is_lazy:
                pixels = deferred_array(compute, tiles, encoding, shape)
            else:
                pixels = computed_array(compute, tiles, encoding, shape, self._executor)
            return target.like(pixels, self._grid, metadata, encoding.nodata)

        # Nothing short of reading it all would tell that an array is the same as before.
        facts = area, rounded(exact, digits=7), self._has_arrays and secrets.token_hex()
        resumed = target.write(compute, tiles, encoding, declared, metadata, facts, self._executor)
        replace_style(self._options.path, style)
        self._lap("tiles")
        return Result(
            path=self._options.path,
            inputs=inputs,
            method=method.name,
            parameters=parameters,
            measured=measured,
            warnings=self.warnings,
            timings=rounded(self._timings | {"total": sum(self._timings.values())}),
            resumed=resumed,
        )

    def _note_arrays(self, given: Sequence[Any]) -> None:
        self._has_arrays |= any(map(is_array, given))
        self._options.check_for(self._has_arrays)

    def _nodata(self) -> float:
        """The value that the bands use, else one that cannot be mistaken for a measurement."""
        own, *others = (source.fill_value for source in self._sources)
        for value in (own, 0 if 0 in others else None):  # the pan counts in other units; only its 0 carries over
            if value is not None and can_hold(self.dtype, value):
                return value
        return math.nan if np.dtype(self.dtype).kind == "f" else max(np.iinfo(self.dtype).min, -(2**31))

    def _lap(self, step: str) -> None:
        now = time.perf_counter()
        self._timings[step], self._lap_start = now - self._lap_start, now


@contextmanager
def session() -> Iterator[ExitStack]:
    """Enter around a job. What it opens goes on the stack."""
    with gdal.session(), ExitStack() as stack:
        stack.callback(scratch.release)
        yield stack


@contextmanager
def start(options: Options) -> Iterator[Run]:
    with session() as stack:
        yield Run(options, stack)


def _cut(compute: Compute, area: Box, box: Box) -> Patch:
    return replace(compute(box.moved(area.top, area.left)), box=box)


def _fits(bands: Source, dtype: str) -> bool:
    """Whether a sample of the values keeps its range, and some contrast, in this type."""
    if np.dtype(dtype).kind == "f":
        return True
    patches = [bands.read(box) for box in sample_windows(bands.grid.box, 64, bands.valid_share)]
    if not patches:
        return True
    least, most = np.percentile(np.concatenate([patch.pixels[patch.band_validity] for patch in patches]), [1, 99])
    low, high = type_range(dtype)
    return bool(low <= least and most <= high and not 0 < most - least < 2)


def rounded(value: Any, digits: int = 4) -> Any:
    """Return plain JSON values, with no more digits than a measurement has."""
    if isinstance(value, dict):
        return {key: rounded(item, digits) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item, digits) for item in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value
