"""A run's tiles as a file: a GeoTIFF, a COG or parts under a VRT, written afresh or resumed."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from geofuse.engine.executor import Executor
from geofuse.errors import OutputError
from geofuse.grid import Box, Grid
from geofuse.io.files.fingerprint import fingerprints
from geofuse.io.metadata import Metadata
from geofuse.io.output.cog import cog_options, intermediate_options
from geofuse.io.output.destination import check_destination, foreign_rpcs
from geofuse.io.output.profile import creation_options
from geofuse.io.output.spec import Output
from geofuse.io.output.staging import remove_abandoned, staging
from geofuse.io.output.vrt import PartsWriter, is_whole, parts_writer
from geofuse.io.output.writer import Compute, Writer, tiff_writer
from geofuse.io.sources.raster import tags_of
from geofuse.ops.encoding import Encoding
from geofuse.run.options import Options
from geofuse.run.plan import check_room

FINGERPRINT_TAG = "GEOFUSE_FINGERPRINT"


class ToFile:
    def __init__(
        self,
        options: Options,
        grid: Grid,
        count: int,
        dtype: str,
        files: Sequence[str],
        spared: Sequence[str],
        warn: Callable[[str], None],
    ) -> None:
        """Refuse now an output that cannot be written, or would replace one of the ``files`` or the ``spared``."""
        self._options, self._grid, self._warn, self._cog = options, grid, warn, None
        if options.cog:
            self._cog = cog_options(options.creation_options, dtype, count, 1 if options.in_parts else options.threads)
            self._profile = intermediate_options(dtype, count)
        else:
            self._profile = creation_options(options.creation_options, dtype, count)
        self._raw_bytes = grid.box.size * count * np.dtype(dtype).itemsize
        self._finished = _fingerprint_if_finished(options) if options.resume else None
        may_exist = options.overwrite or bool(self._finished)
        self._free_bytes = check_destination(options.path, [*files, *spared], may_exist, options.resume)
        if not self._finished:
            self._check_room()
        # By name alone: a scene may be resumed from another working folder, or another mount of its disk.
        self._fingerprints = [
            one | {"path": PurePath(one["path"]).name} for one in fingerprints(list(dict.fromkeys(files)))
        ]

    def write(
        self,
        compute: Compute,
        tiles: Sequence[Box],
        encoding: Encoding,
        declare_nodata: bool,
        metadata: Metadata,
        facts: Any,
        executor: Executor,
    ) -> float:
        """Return the share that an earlier run had finished. ``facts`` are whatever else decides the pixels."""
        options, path = self._options, self._options.path
        if metadata.rpcs and (other := foreign_rpcs(path)):
            self._warn(f"{path}: GDAL will read the RPCs in {other}, not its own. Rename the output.")
        layouts = [{**given, "NUM_THREADS": ""} for given in (self._profile, self._cog or {})]
        content = metadata.tags, metadata.bands, self._grid.transform, encoding, options.nodata
        fingerprint = _digest(self._fingerprints, layouts, content, tiles[0], facts)
        if self._finished == fingerprint:
            if is_whole(path):
                remove_abandoned(path)
                return 1.0
            self._warn(f"{path}: is made again, because some of it is missing.")
        elif self._finished and not options.overwrite:
            raise OutputError(
                f"{path}: already exists, made from other inputs or options. Choose another name, or pass --overwrite."
            )
        if self._finished:
            self._check_room()

        metadata = replace(metadata, tags={**metadata.tags, FINGERPRINT_TAG: fingerprint})
        output = Output(path, self._grid, encoding, metadata, self._profile, declare_nodata, self._cog)
        with ExitStack() as stack:
            checkpoint = stack.enter_context(staging(path, fingerprint, options.resume, self._warn))
            writer: Writer | PartsWriter
            if options.in_parts:
                writer = stack.enter_context(parts_writer(output, checkpoint, tiles[0].shape))
            else:
                writer = stack.enter_context(tiff_writer(output, checkpoint))
            units = writer.units(tiles)
            pending = [unit for unit in units if not writer.has(unit)]
            executor.run(writer.task(compute), writer.add, pending, done := len(units) - len(pending))
        return done / len(units)

    def _check_room(self) -> None:
        size, compressed = self._raw_bytes, (self._cog or self._profile)["COMPRESS"] != "NONE"
        if self._cog:  # its overviews, and the compressed file that it is copied from
            size = size * 4 // 3 + size * (compressed and not self._options.in_parts)
        check_room(self._options.path, size, self._free_bytes, compressed, self._warn)


def _fingerprint_if_finished(options: Options) -> str | None:
    path = options.path
    with suppress(OSError):  # the checks of the destination will tell what is wrong with it
        if path.is_file():
            return tags_of(str(path)).get(FINGERPRINT_TAG)
    return None


def _digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=repr).encode()).hexdigest()[:32]
