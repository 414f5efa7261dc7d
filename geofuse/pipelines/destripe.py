"""An image that loses its detectors' stripes and dead lines as it is read.

The survey finds the stripes' direction. Their sizes are fitted in each cell of a lattice of the scene, when it is first
read: over a whole scene stripes curve and fan out by several pixels, and one pattern would miss them.
"""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from geofuse.engine.survey import sample_windows
from geofuse.estimation.dead_lines import MOST_WIDTH, STRIP_ROWS, DeadLine, find_dead_lines, mend
from geofuse.estimation.stripe_search import find_stripes
from geofuse.estimation.stripes import Direction, Stripes, fit_stripes
from geofuse.grid import Box
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import Wrapper
from geofuse.ops.jit import Image, Mask
from geofuse.options import Options

_CELL = 2048  # pixels a side, at most
_MARGIN = 48  # pixels that its fit sees around it
_READ_VALUES = 2**24
_KEPT_CELLS = 96  # three rows of them, in the widest scenes
_WINDOW_SIDE = 256
_BLOCK = 64  # rows; a strip from a multiple of it lies in one row of a file's blocks
_SMALL = 2**22  # values in a scene that is read whole

Found = dict[str, Any] | None
Lines = tuple[list[DeadLine], list[DeadLine]]  # those that run down, and those that run across


def destriped(
    source: Source, choice: str | None = None, threads: int = 1, mends: bool = True
) -> tuple[Source, list[Found]]:
    """Return the source itself if it has no stripes, and what was found in each band. ``choice`` is the option's.

    Unless it ``mends``, dead lines become invalid.
    """
    if choice == "none":
        return source, [None] * source.count
    lines = _dead_lines(source)
    if any(map(any, lines)):
        source = _Mended(source, lines, mends)
    side = max(min(_WINDOW_SIDE, round(2 * _WINDOW_SIDE / math.sqrt(source.count))), 64)
    boxes = sample_windows(source.grid.box, side, source.valid_share)
    windows = [_with_nan(source, box) for box in boxes[:: 1 + len(boxes) // 7] if box.shape == boxes[0].shape]
    stripes = [find_stripes([window[band] for window in windows]) for band in range(source.count)]
    if any(stripes):
        source = _Destriped(source, [[direction for direction, _ in found] for found in stripes])
        with ThreadPoolExecutor(threads) as pool:  # the survey that follows would fit these cells one by one
            list(pool.map(source.read, [Box(box.top, box.left, box.top + 1, box.left + 1) for box in boxes]))
    return source, list(map(_described, stripes, lines))


def destriped_frames(frames: Sequence[Source], choice: str | None) -> tuple[list[Source], list[list[Found]], bool]:
    """Also return whether dead lines were masked: the other frames show that ground better than a guess does."""
    sources, found = map(list, zip(*(destriped(frame, choice, mends=False) for frame in frames), strict=True))
    dead = [any(band and band["dead_lines"] for band in bands) for bands in found]
    if all(dead):  # perhaps no frame shows it
        sources[0] = destriped(frames[0], choice)[0]
    return sources, found, any(dead) and not all(dead)


def recorded(options: Options) -> dict[str, str]:
    """Return the option as a result's parameters hold it: only if it was given."""
    return {"destripe": options.destripe} if options.destripe else {}


def _described(stripes: Sequence[tuple[Direction, float]], lines: Lines) -> Found:
    found = {
        "angles": [round(direction.angle, 2) + 0.0 for direction, _ in stripes],
        "rms": math.hypot(*(rms for _, rms in stripes)),
        "dead_lines": sum(map(len, lines)),
    }
    return found if stripes or any(lines) else None


def _with_nan(source: Source, box: Box) -> Image:
    patch = source.read(box)
    if patch.valid is not None:
        patch.pixels[~patch.valid] = np.nan
    return patch.pixels


def _turned(box: Box, lying: bool) -> Box:
    return Box(box.left, box.top, box.right, box.bottom) if lying else box


def _dead_lines(source: Source) -> list[Lines]:
    lines: list[Lines] = [([], []) for _ in range(source.count)]
    scene = source.grid.box
    whole = _with_nan(source, scene) if scene.size * source.count <= _SMALL else None

    def read(lying: bool, band: int | slice, box: Box) -> Image:
        box = _turned(box, lying)
        pixels = _with_nan(source, box) if whole is None else whole[(slice(None), *box.slices_in(scene))]
        return np.ascontiguousarray(pixels[band].swapaxes(-1, -2) if lying else pixels[band])

    for lying in (False, True):
        area = _turned(scene, lying)
        if (last := area.bottom - STRIP_ROWS) < 0:
            continue
        # A slanted line near a corner misses the middle. Strips down a large file cost too much to take three.
        middle = last // 2 if whole is not None else last // 2 // _BLOCK * _BLOCK
        for top in dict.fromkeys([middle] if lying and whole is None else [middle, 0, last]):
            for band, strip in enumerate(read(lying, slice(None), Box(top, 0, top + STRIP_ROWS, area.right))):
                known = lines[band][lying]
                known += find_dead_lines(strip, top, partial(read, lying, band), area, known)
    return lines


class _Mended(Wrapper):
    def __init__(self, source: Source, lines: Sequence[Lines], mends: bool) -> None:
        super().__init__(source)
        self._lines, self._mends = lines, mends

    def read_into(self, box: Box, out: Image) -> Mask | None:
        patch = self.members[0].read(box.padded(MOST_WIDTH + 2))
        if patch.valid is not None:
            patch.pixels[~patch.valid] = np.nan
        before = None if self._mends else patch.pixels.copy()
        for band, (down, across) in zip(patch.pixels, self._lines, strict=True):
            mend(band, patch.box, down)
            mend(band.T, _turned(patch.box, True), across)
        core = slice(None), *box.slices_in(patch.box)
        out[:] = patch.pixels[core]
        known = patch.valid if before is None else before == patch.pixels
        if known is None or (valid := known[core]).all():
            return None
        out[~valid] = 0
        return valid

    def valid_share(self, box: Box) -> float:
        return self.members[0].valid_share(box)


def _fit_band(image: Image, directions: Sequence[Direction]) -> list[Stripes]:
    fits: list[Stripes] = []
    for direction in directions:
        if fits:
            fits[-1].remove(image)
        fits.append(fit_stripes(image, direction))
    return fits


class _Destriped(Wrapper):
    def __init__(self, source: Source, directions: Sequence[Sequence[Direction]]) -> None:
        super().__init__(source)
        self._directions = directions
        side = min(_CELL, max(math.isqrt(_READ_VALUES // source.count), 256))
        self._edges = [np.linspace(0, size, math.ceil(size / side) + 1).astype(int) for size in self.grid.shape]
        self._forget()

    def _forget(self) -> None:
        self._locks: dict[Box, Any] = {}
        self._fitted = lru_cache(_KEPT_CELLS)(self._fit)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_locks", "_fitted")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _fit(self, seen: Box) -> list[list[Stripes]]:
        return list(map(_fit_band, _with_nan(self.members[0], seen), self._directions))

    def read_into(self, box: Box, out: Image) -> Mask | None:
        valid = self.members[0].read_into(box, out)
        if valid is not None:
            out[~valid] = 0
        rows, cols = (
            [(start, stop) for start, stop in pairwise(edges.tolist()) if start < high and stop > low]
            for edges, low, high in zip(self._edges, (box.top, box.left), (box.bottom, box.right), strict=True)
        )
        cells = [Box(top, left, bottom, right) for (top, bottom), (left, right) in product(rows, cols)]
        while cells:
            # Neighbouring tiles need the same cells. Take one that no other thread is fitting, if there is one.
            cell = min(cells, key=lambda cell: self._locks.setdefault(cell, threading.Lock()).locked())
            cells.remove(cell)
            seen, part = cell.padded(_MARGIN) & self.grid.box, cell & box
            with self._locks[cell]:
                fits = self._fitted(seen)
            for band, own in zip(out, fits, strict=True):
                for stripes in own:
                    stripes.remove(band[part.slices_in(box)], part.top - seen.top, part.left - seen.left)
        return valid

    def valid_share(self, box: Box) -> float:
        return self.members[0].valid_share(box)
