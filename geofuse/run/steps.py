"""The steps that every job with an image takes after its options are checked: plan, survey, and write the tiles."""

import json
import math
import secrets
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from geofuse import __version__, limits
from geofuse.engine.cluster import connect
from geofuse.engine.executor import Executor
from geofuse.engine.survey import sample_windows
from geofuse.errors import OptionError, WarningLog
from geofuse.inputs.open import Opener, opening
from geofuse.io import gdal
from geofuse.io.output.qml import replace_style
from geofuse.io.sources.arrays import is_array
from geofuse.io.sources.source import Source
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding, can_hold, type_range
from geofuse.options import Options, PathName
from geofuse.run.finishing import finished, recorded
from geofuse.run.picture import Picture
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import Result, rounded
from geofuse.run.sinks import ArraySink, FileSink, checked_path
from geofuse.run.units import calibration_of

TAG_FORMAT = 1
_KEPT_BYTES = 2**24


class Job(Protocol):
    """Constructing one checks its options, and opens no image."""

    @property
    def options(self) -> Options: ...

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan: ...


def execute(job: Job, given: Sequence[Any], out: PathName | None) -> Any:
    """Write the image that a job makes of its inputs, and return a Result. Without ``out``, return it as an array."""
    options, path, log = job.options, None if out is None else checked_path(out), WarningLog()
    has_arrays = any(map(is_array, given))
    if not path and not has_arrays:
        raise OptionError("No output was given. After a product folder, name it: `out='fused.tif'`.")
    if not path:
        refuse_file_options(options)
    with (
        opening(options, log.warn) as opener,
        nullcontext() if options.scheduler is None else connect(options.scheduler) as cluster,
    ):
        started = time.perf_counter()
        _keep_freed_memory()
        plan = job.plan(given, opener)
        opener.watch.add(plan.files)
        opener.stack.enter_context(gdal.cache_for(plan.cache_bytes, plan.enough_cache))
        sink = FileSink(path, plan, opener.watch, given, log.warn) if path else ArraySink(plan, opener.watch)
        opener.find_collars(plan.computed.members)
        planned = time.perf_counter()

        fitted = plan.survey()
        image = _image(plan, fitted)
        measured = rounded(fitted.measured)
        if isinstance(image, Picture):
            whole = _image(plan, replace(fitted, compute=fitted.unbounded)) if fitted.unbounded else image
            image.stretch = image.stretch or cast(Picture, whole).measure(options.thread_count)
            measured["stretch"] = list(map(list, image.stretch))
        if not gdal.holds_twice(plan.cache_bytes):
            gdal.empty_cache()  # other threads could not reuse the memory of the survey's blocks
        scratch.release()
        surveyed = time.perf_counter()

        parameters = fitted.parameters | recorded(options)
        _tag(image, fitted, parameters, measured)
        if not _fits(image, plan.dtype):
            picture = " For a picture in 8 bits, pass `visual=True`." if plan.dtype in ("uint8", "int8") else ""
            log.warn(
                f"{image.name}: its values do not fit {plan.dtype}, and are rounded and clipped, not rescaled. "
                f"Choose a wider `dtype`.{picture}"
            )
        encoding = _encoding(plan, fitted, image)
        # No tile is smaller than a block, so a cube's take more memory each.
        threads = options.threads or min(options.thread_count, max(limits.MOST_BANDS_AT_ONCE // image.count, 1))
        executor = Executor(threads, cluster, plan.cache_bytes, options.progress)
        if isinstance(sink, ArraySink):
            return sink.array(image, encoding, executor)
        if executor.threads > 1 and not cluster and gdal.holds_twice(plan.cache_bytes):
            image.read_ahead()
        # Nothing short of reading it all would tell that an array is the same as before.
        unique = has_arrays and secrets.token_hex()
        facts = plan.area, rounded(fitted.measured, digits=7), unique
        resumed = sink.write(image, encoding, facts, executor, fitted.codes)
        replace_style(sink.path, None if options.visual else fitted.style)
        ended = time.perf_counter()
    timings = {"plan": planned - started, "survey": surveyed - planned, "tiles": ended - surveyed}
    return Result(
        path=sink.path,
        inputs=plan.inputs,
        method=fitted.method.name,
        parameters=parameters,
        measured=measured,
        warnings=log.messages,
        timings=rounded(timings | {"total": ended - started}),
        resumed=resumed,
        calibration=calibration_of(image.metadata),
    )


def refuse_file_options(options: Options) -> None:
    if options.resume or options.cog or options.creation_options:
        raise OptionError("`resume`, `cog` and `creation_options` are for a file. Name it: `out='result.tif'`.")


def _keep_freed_memory() -> None:
    """Spare the survey a third of its page faults.

    glibc hands freed memory back at once, and has it faulted in again, until it has seen a block this large freed.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _image(plan: Plan, fitted: Fitted) -> Source:
    """Return the plan's output, now with its pixels."""
    computed = replace(plan.computed, compute=fitted.compute, leaves_gaps=fitted.leaves_gaps)
    return finished(fitted.copied or computed, plan.framing, plan.options, fitted.codes, fitted.origin)


def _tag(image: Source, fitted: Fitted, parameters: dict[str, Any], measured: dict[str, Any]) -> None:
    """Say how the pixels were made."""
    tags = {
        "GEOFUSE_FORMAT": str(TAG_FORMAT),
        "GEOFUSE_VERSION": __version__,
        "GEOFUSE_JOB": fitted.method.job,
        "GEOFUSE_METHOD": fitted.method.name,
        "GEOFUSE_PARAMETERS": json.dumps(parameters),
        "GEOFUSE_MEASURED": json.dumps(measured),
    }
    gcps = image.metadata.gcps if image.grid.transform is None else None  # a GeoTIFF holds one or the other
    image.metadata = replace(image.metadata, tags={**image.metadata.tags, **tags}, gcps=gcps)


def _encoding(plan: Plan, fitted: Fitted, image: Source) -> Encoding:
    if plan.options.visual:
        return Encoding(plan.dtype, 0, masked=True)
    if fitted.copied and plan.options.keeps_values:
        return Encoding(plan.dtype, fitted.copied.fill_value, exact=True)
    return Encoding(plan.dtype, _nodata(plan, image, fitted.spare))


def _nodata(plan: Plan, image: Source, spare: float | None) -> float | None:
    """The value that the bands use, else one that cannot be mistaken for a measurement. None if none is needed."""
    sources = plan.computed.members
    if not image.may_be_invalid and all(np.dtype(source.dtype).kind != "f" for source in sources):  # nor NaN
        return None
    own, *others = (source.fill_value for source in sources)
    for value in (own, 0 if 0 in others else spare):  # the pan is in other units; only its 0 carries over
        if value is not None and plan.options.units == "dn" and can_hold(plan.dtype, value):
            return value
    return math.nan if np.dtype(plan.dtype).kind == "f" else max(np.iinfo(plan.dtype).min, -(2**31))


def _fits(bands: Source, dtype: str) -> bool:
    """Whether a sample of the values keeps its range, and some contrast, in this type."""
    if np.can_cast(bands.dtype, dtype) or np.dtype(dtype).kind == "f":
        return True
    patches = [bands.read(box) for box in sample_windows(bands.grid.box, 64, bands.valid_share)]
    if not patches:
        return True
    least, most = np.percentile(np.concatenate([patch.pixels[patch.band_validity] for patch in patches]), [1, 99])
    low, high = type_range(dtype)
    return bool(low <= least and most <= high and not 0 < most - least < 2)
