"""Sources at a coarser scale, read in bounded memory however many pixels lie behind a box."""

import math
from dataclasses import dataclass
from functools import reduce
from threading import Lock
from typing import Any

import numpy as np

from geofuse.grid import YX, Box, Coordinates, Grid
from geofuse.io.sources.georeference import Points
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Smoothed, Wrapper
from geofuse.io.sources.warped import Locator
from geofuse.ops.jit import Image, Mask

_NATIVE_SIGMA = 0.45  # pixels
_STRIP_VALUES = 2**22
_BLOCK, _KEPT_BLOCKS = 64, 1536


class Binned(Wrapper):
    """The means of square blocks. One is valid if half of its pixels are."""

    def __init__(self, source: Source, step: int) -> None:
        super().__init__(source)
        self._step, (height, width) = step, source.grid.shape
        self.grid = Grid((-(-height // step), -(-width // step)))

    def read_into(self, box: Box, out: Image) -> Mask | None:
        (source,), step = self.members, self._step
        if step == 1:
            return source.read_into(box, out)
        valid, most = (
            np.ones(out.shape, bool),
            max(_STRIP_VALUES // step**2 // sum(one.count for one in self.leaves), 1),
        )
        width = min(box.shape[1], most)
        for part in box.tiles(most // width, width):  # wide, so that a file in strips is decoded once
            patch = source.read(Box(part.top * step, part.left * step, part.bottom * step, part.right * step))
            index = (..., *part.slices_in(box))
            sizes = np.outer(*(np.diff(np.arange(0, size, step), append=size) for size in patch.box.shape))
            if patch.valid is None:
                out[index] = self._sums(patch.pixels) / sizes
            else:
                counts = self._sums(patch.valid)
                out[index] = self._sums(np.where(patch.valid, patch.pixels, 0)) / np.maximum(counts, 1)
                valid[index] = 2 * counts >= sizes
        return None if valid.all() else valid

    def _sums(self, values: Any) -> Image:
        rows = values[:, :: self._step].astype(np.float32)
        for first in range(1, self._step):
            more = values[:, first :: self._step]
            rows[:, : more.shape[1]] += more
        return np.add.reduceat(rows, np.arange(0, rows.shape[2], self._step), axis=2)


class Cached(Wrapper):
    """It keeps the blocks that were last read of a source of one band."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._blocks: dict[Box, Image] = {}  # NaN where invalid
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cached, (self.members[0],)

    def read_into(self, box: Box, out: Image) -> Mask | None:
        wanted = list(
            Box(
                box.top // _BLOCK * _BLOCK,
                box.left // _BLOCK * _BLOCK,
                -(-box.bottom // _BLOCK) * _BLOCK,
                -(-box.right // _BLOCK) * _BLOCK,
            ).tiles(_BLOCK, _BLOCK)
        )
        with self._lock:
            held = {block: self._blocks.pop(block) for block in wanted if block in self._blocks}
        if missing := [block for block in wanted if block not in held]:
            patch = self.members[0].read(reduce(Box.__or__, missing))
            for block in missing:
                index = (0, *(block & patch.box).slices_in(patch.box))
                held[block] = np.where(patch.band_validity[index], patch.pixels[index], np.float32(np.nan))
        for block, pixels in held.items():
            out[0][(block & box).slices_in(box)] = pixels[(block & box).slices_in(block)]
        with self._lock:
            self._blocks |= held
            for block in list(self._blocks)[:-_KEPT_BLOCKS]:
                del self._blocks[block]
        if not (invalid := np.isnan(out)).any():
            return None
        out[invalid] = 0
        return ~invalid


@dataclass(frozen=True)
class Scaling:
    """A locator between two binned images, from that between the images."""

    locator: Locator
    step: int
    source_step: int

    def locate(self, rows: Coordinates, cols: Coordinates) -> Points:
        rows, cols = self.locator.locate(rows * self.step, cols * self.step)
        return rows / self.source_step, cols / self.source_step


def reduced(source: Source, ratio: YX) -> tuple[Source, int]:
    """Return it ready to be sampled by pixels ``ratio`` times its own without aliasing, and the step of its bins."""
    step = max(math.floor(min(ratio) / 2.1), 1)
    source = Binned(source, step) if step > 1 else source
    if max(ratio) > 4 / 3:
        down, across = (_NATIVE_SIGMA * math.sqrt(max((one / step) ** 2 - 1, 0)) for one in ratio)
        source = Smoothed(source, (down, across))
    return source, step
