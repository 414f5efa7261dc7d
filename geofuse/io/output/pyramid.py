"""A COG in one pass. Each tile is halved where it was computed, and no block is ever decoded.

Level 0 is the image, and each next level is the overview of the one before. Where a tile gives whole blocks of the
next level, it compresses them and halves them in turn. Anything less is a piece, which waits in the checkpoint, not in
memory: so the tiles may come in any order, and a run resumes with all that it had.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import Box, Grid
from geofuse.io.output.arranging import arrange
from geofuse.io.output.cog import check_cog
from geofuse.io.output.disk import read_into
from geofuse.io.output.halving import Halving
from geofuse.io.output.journal import Entry, checksum
from geofuse.io.output.packing import Loose, Packed, Packer
from geofuse.io.output.placing import explained
from geofuse.io.output.spec import writing
from geofuse.io.output.staging import copy_sidecar
from geofuse.io.output.writer import Writer
from geofuse.ops import scratch

_Cell = tuple[int, Box]  # a level, and a box of it that is packed as one


@dataclass(frozen=True, eq=False)
class Piece:
    """Pixels that an overview is waiting for: a part of its own, or a rim of the level before."""

    level: int
    overview: int
    box: Box
    pixels: NDArray[Any]  # a single one, if they are all the same


@dataclass(frozen=True, eq=False)
class Halved(Packed):
    """Whole blocks, with all that they give to the next level."""

    level: int
    pieces: Sequence[Piece]
    coarser: Sequence["Halved"]


@dataclass(frozen=True)
class LevelPacker(Packer):
    level: int = 0

    @property
    def halving(self) -> Halving:
        return Halving(self.output.grid.box)

    @cached_property
    def coarser(self) -> "LevelPacker | None":
        output = self.output
        assert output.overviews
        count, side = output.overviews.count, max(output.grid.shape)
        if side <= self.block[0] if count is None else self.level == count or side == 1:
            return None
        return LevelPacker(replace(output, grid=Grid(self.halving.coarse.shape)), self.block, self.level + 1)

    def halve(self, pixels: NDArray[Any], held: Box, coarse: Box) -> NDArray[Any]:
        assert self.output.overviews
        return self.halving.apply(pixels, held, coarse, self.output.encoding, self.output.overviews.nearest)

    def pack(self, whole: Loose) -> Halved:
        pieces, coarser, box = [], [], whole.box
        if above := self.coarser:  # first, since packing a lossy block paints over its nodata
            for rim in self.halving.rims(box):
                pixels = whole.pixels[(..., *rim.slices_in(box))].copy()
                pieces.append(Piece(self.level, above.level, rim, _shortened(pixels)))
            within = self.halving.within(box)
            for cell in above.cells(within) if within.size else ():
                pixels = self.halve(whole.pixels, box, part := cell & within)
                if part == cell:
                    coarser.append(above.pack(Loose(cell, False, pixels)))
                else:
                    pieces.append(Piece(above.level, above.level, part, _shortened(pixels)))
        return Halved(**vars(super().pack(whole)), level=self.level, pieces=pieces, coarser=coarser)


class CogWriter(Writer):
    def _begin(self, block: tuple[int, int]) -> Sequence[Packer]:
        self._levels = [LevelPacker(self._output, block)]
        while coarser := self._levels[-1].coarser:
            self._levels.append(coarser)
        self._waiting: dict[_Cell, list[Entry]] = defaultdict(list)  # for these pieces
        self._cog = self._checkpoint.folder / "cog.tif"
        self._cog.unlink(missing_ok=True)  # of a run that was killed as it arranged the blocks
        return self._levels

    def units(self, tiles: Sequence[Box]) -> Sequence[Box]:
        """Tiles in one block follow each other, or a whole row of blocks would wait in memory."""
        by_block = defaultdict(list)
        for tile in tiles:
            by_block[self._levels[0].cells(tile)[0]].append(tile)
        return [tile for group in by_block.values() for tile in group]

    def _store(self, packed: Packed) -> None:
        assert isinstance(packed, Halved)
        self._complete(self._add_halved(packed))

    def _add_halved(self, packed: Halved) -> list[_Cell]:
        """Return the cells of overviews that it gave pieces to.

        The blocks come last: once the journal has them, it has all that is made from them.
        """
        given: list[_Cell] = []
        for piece in packed.pieces:
            data = piece.pixels.reshape(-1).view(np.uint8)
            entry = {"box": astuple(piece.box), "level": piece.level, "overview": piece.overview}
            self._append(entry | {"sum": checksum(data)}, data)
        for coarser in packed.coarser:
            if not self.has(coarser.box, coarser.level):
                given += self._add_halved(coarser)
        self._append(packed.entry | {"level": packed.level}, packed.data)
        if above := (packer := self._levels[packed.level]).coarser:
            given += [(above.level, cell) for cell in above.cells(packer.halving.over(packed.box))]
        return given

    def _enter(self, entry: Entry) -> None:
        box, level = Box(*entry["box"]), entry.get("overview")
        if level is None:
            self._waiting.pop((entry["level"], box), None)  # as the journal is replayed
            return super()._enter(entry)
        if entry["level"] < level:
            box = self._levels[entry["level"]].halving.over(box)
        for cell in self._levels[level].cells(box):
            if not self.has(cell, level):
                self._waiting[level, cell].append(entry)

    def _complete(self, cells: list[_Cell]) -> None:
        """Store those that lack no piece, and those that they complete in turn. Only one is in memory at a time."""
        while cells:
            level, cell = cells.pop()
            if (pixels := self._gathered(level, cell)) is not None:
                cells += self._add_halved(self._levels[level].pack(Loose(cell, False, pixels)))
                del pixels

    def _gathered(self, level: int, cell: Box) -> NDArray[Any] | None:
        """Return None until all the blocks under the cell have given their pieces."""
        finer = self._levels[level - 1]
        with self._lock, explained(self._output.path):
            if (level, cell) not in self._waiting or not self.has(finer.halving.under(cell), level - 1):
                return None
            pieces = list(map(self._read, self._waiting.pop((level, cell))))
        own, rims = ([piece for piece in pieces if piece.level == one] for one in (level, level - 1))
        pixels = _pasted(own, cell)
        for seam in (seam & cell for piece in own for seam in finer.halving.seams(piece.box)):
            if seam.size:
                under = finer.halving.under(seam)
                pixels[(..., *seam.slices_in(cell))] = finer.halve(_pasted(rims, under), under, seam)
        return pixels

    def _read(self, entry: Entry) -> Piece:
        box, count = Box(*entry["box"]), len(self._output.metadata.bands)
        read_into(self._file, entry["start"], data := scratch.empty((entry["length"],), np.uint8))
        values = data.view(self._output.encoding.dtype)
        pixels = values.reshape(count, *(box.shape if len(values) > count else (1, 1)))
        return Piece(entry["level"], entry["overview"], box, pixels)

    def _make_whole(self, has_gaps: bool, progress: Callable[[float], None]) -> Path:
        self._complete(list(self._waiting))  # an earlier run was stopped just before it came to these
        output = self._output
        # A block of the mask follows the image's, if the mask is needed at all.
        planes = ([1, 0] if has_gaps else [1]) if output.encoding.masked else [0]
        levels = [
            (packer.output.grid.shape, table[:, planes])
            for packer, table in zip(self._levels, self._tables, strict=True)
        ]
        try:
            with writing(output.path) as failures:
                if all(table[1].all() for _, table in levels):
                    arrange(output, self._header.read_bytes(), levels, self._file, self._cog, progress)
                    copy_sidecar(self._header, self._cog)
                    check_cog(self._cog, failures)
                else:
                    failures.append("blocks are missing")
        except BaseException:
            with suppress(OSError):
                self._cog.unlink()  # no run can use it, and it may be what fills the disk
            raise
        return self._cog


def _shortened(pixels: NDArray[Any]) -> NDArray[Any]:
    """Pieces are stored as they are, and a collar of nodata would take more room in them than the scene does."""
    bits = pixels.view(f"u{pixels.itemsize}")  # NaN equals itself there
    is_flat = all((part == bits[:, :1, :1]).all() for part in (bits[:, -1:], bits))
    return pixels[:, :1, :1].copy() if is_flat else pixels


def _pasted(pieces: Sequence[Piece], box: Box) -> NDArray[Any]:
    pixels = scratch.empty((len(pieces[0].pixels), *box.shape), pieces[0].pixels.dtype)
    for piece in pieces:
        if (part := piece.box & box).size:
            whole = np.broadcast_to(piece.pixels, (len(pixels), *piece.box.shape))
            pixels[(..., *part.slices_in(box))] = whole[(..., *part.slices_in(piece.box))]
    return pixels
