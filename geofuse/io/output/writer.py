"""The one writer of a GeoTIFF. It takes tiles of any size, from any thread, and writes each block once.

Blocks arrive compressed and are only ever appended, each batch followed by a line in the journal. The header comes
last, into room left for it. So wherever a run is killed, all that the journal lists is whole.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import rasterio
from numpy.typing import NDArray

from geofuse.grid import Box
from geofuse.io.files.blocks import all_blocks_are_present
from geofuse.io.output.cog import copy_as_cog
from geofuse.io.output.disk import pass_to_disk
from geofuse.io.output.journal import Entry, checksum
from geofuse.io.output.mask import add_bled_overviews
from geofuse.io.output.packing import Loose, Packed, Packer
from geofuse.io.output.placing import explained
from geofuse.io.output.spec import Output, too_large, writing
from geofuse.io.output.staging import Checkpoint, copy_sidecar, staging
from geofuse.io.tiff import block_table
from geofuse.ops.patch import Patch

Compute = Callable[[Box], Patch]


class Writer:
    def __init__(self, output: Output, checkpoint: Checkpoint, file: BinaryIO) -> None:
        self._output, self._checkpoint, self._file = output, checkpoint, file
        self._header = checkpoint.folder / "header.tif"
        packers = self._begin(output.write_header(self._header, used_nodata=True))
        self._packer, header = packers[0], self._header.read_bytes()
        offsets = block_table(header)[0]
        planes = len(offsets) // math.prod(self._packer.blocks) + output.encoding.masked  # the mask comes first
        self._tables = [np.zeros((2, planes, *packer.blocks), np.int64) for packer in packers]  # offsets and sizes
        self._end = self._header_room = len(header)
        self._most_bytes = math.inf if output.overviews else np.iinfo(offsets.dtype).max
        self._lock = threading.Lock()
        self._unfinished: dict[Box, tuple[Loose, int]] = {}  # each with the number of pixels that it lacks
        self.used_nodata = False
        checkpoint.journal.replay(self._recover)
        file.truncate(self._end)

    def units(self, tiles: Sequence[Box]) -> Sequence[Box]:
        """Return the boxes that are computed and stored as one."""
        return tiles

    def has(self, box: Box, level: int = 0) -> bool:
        return bool(self._blocks(box, level)[1].all())

    def task(self, compute: Compute) -> Callable[[Box], Packed | Loose]:
        """Return the work on one unit that needs no writer. It can be pickled if ``compute`` can."""
        packer = self._packer
        return lambda tile: packer.prepare(compute(tile))

    def write(self, tile: Patch) -> None:
        self.add(self._packer.prepare(tile))

    def add(self, tile: Packed | Loose) -> None:
        for packed in [tile] if isinstance(tile, Packed) else map(self._packer.pack, self._completed_by(tile)):
            self._store(packed)

    def finish(self, progress: Callable[[float], None]) -> None:
        """``progress`` is told the share of any long work that is done."""
        if not (has_gaps := self._output.declare_nodata or self.used_nodata):
            self._output.write_header(self._header, used_nodata=False)
        self._checkpoint.publish(self._make_whole(has_gaps, progress))

    def _begin(self, block: tuple[int, int]) -> Sequence[Packer]:
        """Return the packer of the image, and those of any overviews."""
        return [Packer(self._output, block)]

    def _store(self, packed: Packed) -> None:
        self._append(packed.entry, packed.data)

    def _append(self, entry: Entry, data: NDArray[np.uint8]) -> None:
        with self._lock, explained(self._output.path):
            if self._end + len(data) > self._most_bytes:
                raise too_large(self._output.path)
            entry |= {"start": self._end, "length": len(data)}
            self._file.seek(self._end)
            self._file.write(data.data)
            self._file.flush()
            self._checkpoint.journal.add(entry)
            self._enter(entry)
            self._end += len(data)
        pass_to_disk(self._file, self._end)

    def _make_whole(self, has_gaps: bool, progress: Callable[[float], None]) -> Path:
        """Return the finished and checked file."""
        output, image, (table,) = self._output, Path(self._file.name), self._tables
        with writing(output.path) as failures:
            header = bytearray(self._header.read_bytes())
            assert len(header) <= self._header_room
            masks = int(output.encoding.masked)
            for array, values in zip(block_table(header), table[:, masks:], strict=True):
                array[:] = values.ravel()
            if masks and has_gaps:
                for array, values in zip(block_table(header, mask=True), table[:, 0], strict=True):
                    array[:] = values.ravel()
            self._file.seek(0)
            self._file.write(header)
            self._file.close()
            copy_sidecar(self._header, image)
            with rasterio.open(image) as written:
                if not all_blocks_are_present(written):
                    failures.append("blocks are missing")
            if output.cog and masks and has_gaps and output.is_lossy:  # they follow the blocks, so a resume drops them
                add_bled_overviews(image, output.cog)
        return image if output.cog is None else copy_as_cog(image, output.cog, output.path)

    def _completed_by(self, tile: Loose) -> list[Loose]:
        completed = []
        with self._lock:
            for cell in (cell for cell in self._packer.cells(tile.box) if not self.has(cell)):
                part = cell & tile.box
                if cell not in self._unfinished:
                    empty = np.empty((len(tile.pixels), *cell.shape), tile.pixels.dtype)
                    self._unfinished[cell] = Loose(cell, False, empty), cell.size
                held, missing = self._unfinished.pop(cell)
                held.pixels[(..., *part.slices_in(cell))] = tile.pixels[(..., *part.slices_in(tile.box))]
                held = replace(held, used_nodata=held.used_nodata or tile.used_nodata)
                if missing > part.size:
                    self._unfinished[cell] = held, missing - part.size
                else:
                    completed.append(held)
        return completed

    def _recover(self, entry: Entry) -> bool:
        if entry["start"] != self._end or not 0 < entry["length"] <= self._file.seek(0, 2) - self._end:
            return False
        self._file.seek(self._end)
        if checksum(self._file.read(entry["length"])) != entry["sum"]:
            return False
        self._enter(entry)
        self._end += entry["length"]
        return True

    def _enter(self, entry: Entry) -> None:
        blocks = self._blocks(Box(*entry["box"]), entry.get("level", 0))
        blocks[:] = np.reshape([np.add(entry["offsets"], entry["start"]), entry["sizes"]], blocks.shape)
        self.used_nodata |= entry["nodata"]

    def _blocks(self, box: Box, level: int) -> NDArray[np.int64]:
        height, width = self._packer.block
        return self._tables[level][
            ..., box.top // height : -(-box.bottom // height), box.left // width : -(-box.right // width)
        ]


@contextmanager
def tiff_writer(
    output: Output, checkpoint: Checkpoint, progress: Callable[[float], None] = lambda share: None
) -> Iterator[Writer]:
    """Go on from what the checkpoint holds. The file takes the output's place only once it is whole."""
    kind = Writer
    if output.overviews:
        from geofuse.io.output.pyramid import CogWriter

        kind = CogWriter
    with writing(output.path):
        (image := checkpoint.folder / "image.tif").touch()
        file = image.open("r+b")
    try:
        with writing(output.path):
            writer = kind(output, checkpoint, file)
        yield writer
        writer.finish(progress)
    finally:
        with suppress(OSError):  # it would repeat the error of a failed write
            file.close()


@contextmanager
def open_writer(output: Output, overwrite: bool = True) -> Iterator[Writer]:
    with staging(output.path, lambda: overwrite) as checkpoint, tiff_writer(output, checkpoint) as writer:
        yield writer
