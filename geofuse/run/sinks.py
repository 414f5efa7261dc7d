"""Where a run's tiles go: into a GeoTIFF, a COG or parts under a VRT, afresh or resumed; or into an array."""

import copy
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.engine.executor import Executor
from geofuse.engine.lazy import lazy_array
from geofuse.errors import OptionError, OutputError, Warn
from geofuse.grid import Box
from geofuse.inputs.find import folders_among
from geofuse.io import gdal
from geofuse.io.files.fingerprint import fingerprints
from geofuse.io.files.watch import Watch
from geofuse.io.metadata import RGB
from geofuse.io.output.cog import overviews_of, takes_one_pass
from geofuse.io.output.destination import check_destination, foreign_rpcs
from geofuse.io.output.spec import Output
from geofuse.io.output.staging import remove_abandoned, staging
from geofuse.io.output.vrt import PartsWriter, is_whole, parts_writer
from geofuse.io.output.writer import Writer, tiff_writer
from geofuse.io.sources.arrays import ArraySource
from geofuse.io.sources.raster import tags_of
from geofuse.io.sources.source import Source
from geofuse.ops import scratch
from geofuse.ops.encoding import Encoding
from geofuse.options import PathName
from geofuse.run.plan import Plan
from geofuse.suffixes import NOT_IMAGES
from geofuse.text import size_in_words

FINGERPRINT_TAG = "GEOFUSE_FINGERPRINT"
_OTHER_FORMATS = ".png", ".jpg", ".jpeg", ".jp2", ".img", ".nc", ".gpkg"
_OF_A_GIS = ".tfw", ".wld", ".prj", ".ovr", ".msk", ".aux", ".hdr", ".qml"
_BEST_COMPRESSION = 20  # an image that packs smaller than this is mostly fill
_TILES_A_STEP = 8  # of the progress: putting a COG's blocks in order takes about an eighth as long as making them


def checked_path(out: PathName) -> Path:
    if not isinstance(out, str | os.PathLike):
        raise OptionError(f"`out`: give a path, not a {type(out).__name__}. Several MS images go in one list.")
    if os.fspath(out).endswith(("/", os.sep)) or Path(out).suffix.lower() in _OTHER_FORMATS + _OF_A_GIS + NOT_IMAGES:
        raise OptionError(f"{out}: the output is a GeoTIFF. Give a name that ends in .tif, or in .vrt for parts.")
    return Path(out)


class FileSink:
    def __init__(self, path: Path, plan: Plan, watch: Watch, given: Sequence[Any], warn: Warn) -> None:
        """Refuse now an output that cannot be written, or that would replace an input."""
        self.path, self._plan, self._warn, options = path, plan, warn, plan.options
        self._in_parts, self._watch, self._earlier = path.suffix.lower() == ".vrt", watch, self._resumable()
        kept = [*plan.files, *plan.spared, *plan.output.files(), *watch.files, *folders_among(given)]
        self._free_bytes = check_destination(path, kept, options.overwrite or bool(self._earlier), options.resume)
        if not self._earlier:
            self._check_room()
        # By name alone: a scene may be resumed from another working folder, or another mount of its disk.
        files = fingerprints(list(dict.fromkeys(plan.files)))
        self._inputs = [file | {"path": PurePath(file["path"]).name} for file in files]
        watch.add_remote(plan.files)

    def write(self, image: Source, encoding: Encoding, facts: Any, executor: Executor, codes: Sequence[int]) -> float:
        """Return the share that an earlier run had finished. ``facts`` are whatever else decides the pixels.

        The bands at ``codes`` hold flags or classes.
        """
        path, plan, metadata = self.path, self._plan, image.metadata
        if metadata.rpcs and (other := foreign_rpcs(path)):
            self._warn(f"{path}: GDAL will read the RPCs in {other}, not its own. Rename the output.")
        layouts = [{**given, "NUM_THREADS": ""} for given in (plan.profile, plan.cog or {})]
        content = metadata.tags, metadata.bands, image.grid.transform, encoding, plan.options.nodata
        whole = json.dumps((self._inputs, layouts, content, plan.tiles[0], facts), sort_keys=True, default=repr)
        if self._is_done(fingerprint := hashlib.sha256(whole.encode()).hexdigest()[:32]):
            self._watch.finish()
            return 1.0

        metadata = replace(metadata, tags={**metadata.tags, FINGERPRINT_TAG: fingerprint})
        output = Output(path, image.grid, encoding, metadata, plan.profile, image.may_be_invalid)
        if plan.cog:
            output = self._as_cog(output, plan.cog, codes, 1 if self._in_parts else executor.threads)
        tiles = len(plan.tiles)
        arranging = tiles // _TILES_A_STEP if output.overviews and not self._in_parts else 0
        report = executor.progress or (lambda done, total: None)

        def arranged(share: float) -> None:
            if arranging:
                report(tiles + int(share * arranging), tiles + arranging)

        def may_replace() -> bool:
            return plan.options.overwrite or self._resumable() == fingerprint

        def store(unit: Any) -> None:
            self._watch.glance()  # before the journal vouches for it
            writer.add(unit)

        writer: Writer | PartsWriter
        with (
            staging(path, may_replace, fingerprint, plan.options.resume, self._warn) as checkpoint,
            parts_writer(output, checkpoint, plan.tiles[0].shape)
            if self._in_parts
            else tiff_writer(output, checkpoint, arranged) as writer,
            self._watch.guarding(),
        ):
            units = writer.units(plan.tiles)
            pending = [unit for unit in units if not writer.has(unit)]
            executor = replace(executor, progress=lambda done, total: report(done, total + arranging))
            executor.run(writer.task(image.read), store, pending, done := len(units) - len(pending))
            if output.cog:  # GDAL copies it in this thread, which could not reuse the memory of the others
                gdal.empty_cache()
                scratch.release()
        return done / len(units)

    def _as_cog(self, output: Output, cog: Mapping[str, str], codes: Sequence[int], threads: int) -> Output:
        count = len(output.metadata.bands)
        if codes and output.encoding.masked:  # its bands must agree on which pixels are valid
            codes = range(count)
        if overviews := overviews_of(cog, count, codes):
            options, colours = dict(output.options), tuple(band.colour for band in output.metadata.bands[:3])
            if colours == RGB and options["PHOTOMETRIC"] == "MINISBLACK":
                options["PHOTOMETRIC"] = "RGB"  # as GDAL's copy has it; a browser reads no other sign of colour
            return replace(output, options=options, overviews=overviews)
        if codes and not any(key.endswith("RESAMPLING") for key in self._plan.options.creation_options or ()):
            cog = {**cog, "OVERVIEW_RESAMPLING": "NEAREST"}  # GDAL has one way for all bands
        return replace(output, cog={"NUM_THREADS": str(threads), **cog})

    def _resumable(self) -> str | None:
        """Return the fingerprint of the file at the output's path, if this run may take it for its own."""
        is_there = self._plan.options.resume and os.path.isfile(self.path)
        return tags_of(str(self.path)).get(FINGERPRINT_TAG) if is_there else None

    def _is_done(self, fingerprint: str) -> bool:
        """Whether a run that is resumed finds its output finished. Refuses one that is in its way."""
        if self._earlier == fingerprint:
            if is_whole(self.path):
                remove_abandoned(self.path)
                return True
            self._warn(f"{self.path}: is made again, because some of it is missing.")
        elif self._earlier and not self._plan.options.overwrite:
            remedy = "Choose another name, or pass `overwrite=True`."
            raise OutputError(f"{self.path}: already exists, made from other inputs or options. {remedy}")
        if self._earlier:
            self._check_room()
        return False

    def _check_room(self) -> None:
        plan, free = self._plan, self._free_bytes
        size, compressed = plan.raw_bytes, (plan.cog or plan.profile)["COMPRESS"] != "NONE"
        if plan.cog and not self._in_parts:
            if takes_one_pass(plan.cog, plan.output.count):
                size += size // 4  # at most, the pieces that its overviews wait for
            elif compressed:
                size += size * 3 // 4  # the GeoTIFF that it is copied from
        sizes = (
            f"{size_in_words(size)}{' before compression' * compressed}, and the disk has {size_in_words(free)} free"
        )
        if size > free * (_BEST_COMPRESSION if compressed else 1):
            raise OutputError(f"{self.path}: needs {sizes}. Make room, or choose another disk.")
        if size > free:
            self._warn(f"{self.path}: may not fit: it is {sizes}.")


class ArraySink:
    def __init__(self, plan: Plan, watch: Watch) -> None:
        """The result takes the form of an input, and is lazy if any of them is."""
        arrays = [leaf for leaf in plan.output.leaves if isinstance(leaf, ArraySource)]
        if not arrays:
            raise OptionError("No output was given, and no image is an array. Name it: `out='result.tif'`.")
        self._form, self._tiles, self._watch = max(arrays, key=lambda array: array.is_lazy), plan.tiles, watch
        if self._form.is_lazy and plan.options.scheduler is not None:
            raise OptionError("`scheduler`: a lazy result runs on the Client that computes it. Leave this out.")

    def array(self, image: Source, encoding: Encoding, executor: Executor) -> Any:
        watch = copy.copy(self._watch)  # a lazy result reads after the job has ended

        def encoded(box: Box) -> NDArray[Any]:
            tile = image.read(box)
            watch.glance()
            return encoding.encode(tile.pixels, tile.valid).copy()  # out of the thread's scratch memory

        def place(tile: tuple[Box, NDArray[Any]]) -> None:
            pixels[(..., *tile[0].slices_in(image.grid.box))] = tile[1]

        shape = image.count, *image.grid.shape
        if self._form.is_lazy:
            pixels = lazy_array(encoded, shape, self._tiles[0].shape, encoding.dtype)
        else:
            pixels = np.empty(shape, encoding.dtype)
            executor.run(lambda box: (box, encoded(box)), place, self._tiles)
        return self._form.like(pixels, image.grid, image.metadata, encoding.nodata)
