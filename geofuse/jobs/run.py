"""The steps that all jobs share: plan the output, keep the warnings and the clock, write the tiles."""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from geofuse import __version__
from geofuse.engine.cluster import connect
from geofuse.engine.survey import sample_windows
from geofuse.errors import GeofuseWarning, OutputError
from geofuse.grid import Box, Grid
from geofuse.io import gdal
from geofuse.io.cog import cog_options, draft_options
from geofuse.io.destination import check_destination, foreign_rpcs
from geofuse.io.drafts import remove_abandoned
from geofuse.io.metadata import Metadata
from geofuse.io.output import Output
from geofuse.io.profile import creation_options
from geofuse.io.source import Source
from geofuse.io.stamps import stamps
from geofuse.io.style import replace_style
from geofuse.io.writer import Compute
from geofuse.jobs.delivery import FINGERPRINT_TAG, deliver, fingerprint, finished_as
from geofuse.jobs.opening import Opener
from geofuse.jobs.options import Options
from geofuse.jobs.plan import Scaled, check_room, plan_tiles
from geofuse.jobs.result import Result
from geofuse.methods.method import Method
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding, can_hold, type_range
from geofuse.ops.patch import Patch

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
        self.opener = Opener(stack, options.nodata, self.warn)
        self._cluster = None if options.scheduler is None else stack.enter_context(connect(options.scheduler))
        self._timings: dict[str, float] = {}
        self._lap_start = time.perf_counter()

    def plan(self, grid: Grid, scaled: Sequence[Scaled], files: Sequence[str], spared: Sequence[str] = ()) -> None:
        """Make the last checks. The output has the bands and the type of the first source.

        It replaces none of the ``files`` that it is made from, and none that is to be ``spared``.
        """
        options, sources = self._options, [source for source, _ in scaled]
        self._grid, self._sources, bands = grid, sources, sources[0]
        self.dtype = options.dtype or bands.dtype
        self._tiles, self._cache_bytes = plan_tiles(grid, scaled, options.tile_size)
        self._stack.enter_context(gdal.cache_for(self._cache_bytes))
        self._plan_file(bands.count, [*files, *spared, *(name for source in sources for name in source.files())])
        self._stamps = stamps(list(dict.fromkeys(files)))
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
    ) -> Result:
        """Write ``area`` of what ``compute`` gives. With ``leaves_gaps``, valid inputs may give invalid pixels."""
        scratch.release()
        self._lap("survey")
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

        options = self._options
        output = Output(options.out, self._grid, encoding, metadata, self._profile, declared, self._cog)
        resumed = self._write_file(partial(_cut, compute, area), output, [area, rounded(exact, digits=7)])
        replace_style(options.out, style)
        self._lap("tiles")
        return Result(
            path=options.out,
            inputs=inputs,
            method=method.name,
            parameters=parameters,
            measured=measured,
            warnings=self.warnings,
            timings=rounded(self._timings | {"total": sum(self._timings.values())}),
            resumed=resumed,
        )

    def _plan_file(self, count: int, inputs: Sequence[str]) -> None:
        options, self._cog = self._options, None
        if options.cog:
            threads = 1 if options.in_parts else options.threads
            self._cog = cog_options(options.creation_options, self.dtype, count, threads)
            self._profile = draft_options(self.dtype, count)
        else:
            self._profile = creation_options(options.creation_options, self.dtype, count)
        self._finished_as = finished_as(options)
        free = check_destination(options.path, inputs, options.overwrite or bool(self._finished_as), options.resume)
        raw = self._grid.box.size * count * np.dtype(self.dtype).itemsize
        compressed = (self._cog or self._profile)["COMPRESS"] != "NONE"
        if options.cog:  # its overviews, and the file that it is copied from
            raw = raw * 4 // 3 + raw * (compressed and not options.in_parts)
        self._check_room = partial(check_room, options.path, raw, free, compressed, self.warn)
        if not self._finished_as:
            self._check_room()

    def _write_file(self, compute: Compute, output: Output, facts: list[Any]) -> float:
        """Return the share of the output that an earlier run had finished."""
        options, metadata = self._options, output.metadata
        if metadata.rpcs and (other := foreign_rpcs(output.path)):
            self.warn(f"{output.path}: GDAL will read the RPCs in {other}, not its own. Rename the output.")
        # Threads, the cluster and the spelling of the paths change no pixel.
        files = [{key: value for key, value in stamp.items() if key != "path"} for stamp in self._stamps]
        names = [PurePath(stamp["path"]).name for stamp in self._stamps]
        layout = [{**given, "NUM_THREADS": ""} for given in (output.options, output.cog or {})]
        content = metadata.tags, metadata.bands, output.grid.transform, output.encoding, options.nodata
        mark = fingerprint(files, names, layout, content, self._tiles[0], facts)
        if self._finished_as == mark:
            remove_abandoned(output.path)
            return 1.0
        if self._finished_as:
            if not options.overwrite:
                raise OutputError(
                    f"{output.path}: already exists, made from other inputs or options. "
                    "Choose another name, or pass --overwrite."
                )
            self._check_room()
        output = replace(output, metadata=replace(metadata, tags={**metadata.tags, FINGERPRINT_TAG: mark}))
        return deliver(compute, output, self._tiles, options, self._cluster, self._cache_bytes, self.warn)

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
