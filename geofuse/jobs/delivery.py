"""From a function that computes tiles to an output on disk: on threads or a cluster, afresh or resumed."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from geofuse.engine.cluster import Cluster
from geofuse.engine.tiles import run_tiles, run_tiles_on
from geofuse.errors import InputError
from geofuse.grid import Box
from geofuse.io import gdal
from geofuse.io.drafts import drafting, parts_of
from geofuse.io.output import Output
from geofuse.io.parts import PartsWriter, has_all_parts, parts_writer
from geofuse.io.raster import tags_of
from geofuse.io.writer import Compute, Writer, tiff_writer
from geofuse.jobs.options import Options

FINGERPRINT_TAG = "GEOFUSE_FINGERPRINT"


def fingerprint(*facts: Any) -> str:
    """Return a digest of all that decides an output's content."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def finished_as(options: Options) -> str | None:
    """Return the fingerprint of an output that a run to be resumed has already finished."""
    path = options.path
    if not options.resume or not path.is_file() or (parts_of(path) and not has_all_parts(path)):
        return None
    return tags_of(str(path)).get(FINGERPRINT_TAG)


def deliver(
    compute: Compute,
    output: Output,
    tiles: Sequence[Box],
    options: Options,
    cluster: Cluster | None,
    cache_bytes: int,
    warn: Callable[[str], None],
) -> float:
    """Write the output. Return the share of it that an earlier run had finished."""
    with ExitStack() as stack:
        draft = stack.enter_context(drafting(output.path, output.metadata.tags[FINGERPRINT_TAG], options.resume, warn))
        writer: Writer | PartsWriter
        if options.in_parts:
            writer = stack.enter_context(parts_writer(output, draft, tiles[0].shape))
        else:
            writer = stack.enter_context(tiff_writer(output, draft))
        units = writer.units(tiles)
        pending = [unit for unit in units if not writer.has(unit)]
        reused = len(units) - len(pending)

        def progress(done: int, _: int) -> None:
            if options.progress:
                options.progress(reused + done, len(units))

        task: Callable[[Box], Any] = writer.task(compute)
        if cluster is None:
            run_tiles(task, writer.add, pending, options.threads, progress)
        else:
            run_tiles_on(cluster, _OnWorker(task, cache_bytes), writer.add, pending, progress)
    return reused / len(units)


@dataclass(frozen=True)
class _OnWorker:
    task: Callable[[Box], Any]
    cache_bytes: int

    def __call__(self, unit: Box) -> Any:
        try:
            with gdal.cache_for(self.cache_bytes):
                return self.task(unit)
        except InputError as error:
            raise InputError(f"{error} That was on a worker, which must see each input at the same path.") from None
