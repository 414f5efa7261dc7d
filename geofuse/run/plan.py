"""What is settled about an output before a pixel is computed. A run, ``info`` and a dry run all start from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from geofuse.grid import Box, Grid
from geofuse.inputs.framing import Framing, files_named
from geofuse.inputs.open import Opener
from geofuse.io.files.urls import is_remote
from geofuse.io.metadata import Metadata
from geofuse.io.output.cog import block_options, cog_options
from geofuse.io.output.profile import BLOCK_SIZE, creation_options, in_colour
from geofuse.io.sources.projected import Origin
from geofuse.io.sources.source import Scaled, Source
from geofuse.methods.method import Method
from geofuse.ops.patch import Patch
from geofuse.options import Options
from geofuse.run.finishing import Computed, finished
from geofuse.run.tiling import plan_tiles

_CACHE_A_THREAD = 16 * 2**20  # bytes; a tile that meets nodata reads its blocks again


@dataclass(frozen=True)
class Fitted:
    """What a job's survey gives. A run resumes only if ``parameters`` and ``measured`` are the same: they tell all."""

    compute: Callable[[Box], Patch]  # it gives the same pixels in any order of tiles, and cloudpickle takes it
    method: Method
    parameters: dict[str, Any]
    measured: dict[str, Any]
    leaves_gaps: bool = False  # valid inputs may give invalid pixels
    style: Element | None = None  # for QGIS
    copied: Source | None = None  # the output is this image, bit for bit, with its georeferencing and nodata value
    codes: Sequence[int] = ()  # the bands that hold flags or classes, and may not be interpolated
    origin: Origin | None = None  # what the image is a resampling of, if anything
    spare: float | None = None  # a nodata value that is none of those codes, for an image without one
    unbounded: Callable[[Box], Patch] | None = None  # for the whole grid, if ``compute`` serves only the plan's area


@dataclass(kw_only=True)
class Plan:
    """A job gives the fields. The rest follows from them, and making it refuses what could not be written."""

    options: Options
    opener: Opener
    sources: Sequence[Scaled]  # the first gives the data type
    grid: Grid  # of the whole image that the job could compute
    metadata: Metadata  # of that image
    area: Box  # the part to write
    inputs: dict[str, Any]  # as the result shows them
    files: Sequence[str]  # that the output is made from, with any credentials
    spared: Sequence[str] = ()  # other files that it may not replace
    depth: int = 0  # the images that a tile holds, if the job knows
    survey: Callable[[], Fitted]

    def __post_init__(self) -> None:
        options, members = self.options, [source for source, _ in self.sources]
        self.computed = Computed(members[0].name, self.grid, members[0].dtype, self.metadata, members)
        self.framing = Framing.of(self.computed, self.area, options, self.opener)
        self.files = [*self.files, *files_named(options.dem, options.geoid, options.clip)]
        self.output = finished(self.computed, self.framing, options)  # neither has pixels yet
        self.dtype = options.dtype or self.output.dtype
        given, layout = options.creation_options or {}, (self.dtype, self.output.count)
        if options.visual and self.output.count == 3 and not options.cog:  # a COG's options see to that themselves
            given = in_colour(given)
        # The options of GDAL's COG driver, if the file is to be one, and of its GTiff driver.
        self.cog = cog_options(given, *layout) if options.cog else None
        self.profile = block_options(self.cog, *layout) if self.cog else creation_options(given, *layout)
        block = int(self.profile["BLOCKYSIZE"]) if self.cog else BLOCK_SIZE
        self.tiles, self.cache_bytes = plan_tiles(
            self.output.grid, self.sources, options.tile_size, self.framing.slant, self.depth, bool(options.clip), block
        )
        self.cache_bytes += self.framing.cache_bytes(self.tiles[0].shape[0])

    @property
    def enough_cache(self) -> int | None:
        """The bytes for one tile's blocks on each thread. None if blocks are worth keeping for later tiles."""
        if self.cache_bytes or self.framing.slant or any(map(is_remote, self.files)):
            return None
        return self.options.thread_count * _CACHE_A_THREAD

    @property
    def raw_bytes(self) -> int:
        """The output's size before compression, with any overviews."""
        size = self.output.grid.box.size * self.output.count * np.dtype(self.dtype).itemsize
        return size * 4 // 3 if self.cog else size
