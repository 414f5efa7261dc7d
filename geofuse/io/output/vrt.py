"""An output in parts under a VRT. Each part is written where it is computed, so no pixel passes through one writer."""

import math
import re
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import rasterio
import rasterio.shutil

from geofuse.errors import OutputError
from geofuse.grid import Box
from geofuse.io import gdal
from geofuse.io.files.blocks import all_blocks_are_present
from geofuse.io.output.journal import Entry, checksum
from geofuse.io.output.placing import explained
from geofuse.io.output.spec import Output, writing
from geofuse.io.output.staging import PARTS_TAG, Checkpoint
from geofuse.io.output.writer import Compute, open_writer

_MOST_PARTS = 1024  # enough to keep hundreds of threads busy; GDAL is slow to open a VRT of many more
_CHUNK_BYTES = 2**22


@dataclass(frozen=True)
class _PartTask:
    compute: Compute
    output: Output
    folder: Path
    tile: tuple[int, int]

    def __call__(self, box: Box) -> Entry:
        if not self.folder.is_dir():
            raise OutputError(f"{self.folder}: is not there. Every worker must see the output's folder at this path.")
        whole, path = self.output, self.folder / _name(box)
        part = replace(whole, path=path, grid=whole.grid.crop(box), metadata=whole.metadata.cropped(box))
        with open_writer(part) as writer:
            for tile in box.tiles(*self.tile):
                writer.write(replace(self.compute(tile), box=tile.moved(-box.top, -box.left)))
        return {"box": astuple(box), "nodata": writer.used_nodata, **_contents(path)}


class PartsWriter:
    def __init__(self, output: Output, checkpoint: Checkpoint, tile: tuple[int, int]) -> None:
        self._output, self._checkpoint, self._tile = output, checkpoint, tile
        self._done: dict[Box, Entry] = {}
        self._lock = threading.Lock()
        checkpoint.parts.mkdir(exist_ok=True)
        checkpoint.journal.replay(self._recover)

    def units(self, tiles: Sequence[Box]) -> Sequence[Box]:
        """Return the parts: squares of as few tiles as keep their number within bounds."""
        group = math.ceil(math.sqrt(len(tiles) / _MOST_PARTS))
        while len(parts := list(self._output.grid.box.tiles(*(group * side for side in self._tile)))) > _MOST_PARTS:
            group += 1
        return parts

    def has(self, box: Box) -> bool:
        return box in self._done

    def task(self, compute: Compute) -> Callable[[Box], Entry]:
        return _PartTask(compute, self._output, self._checkpoint.parts, self._tile)

    def add(self, entry: Entry) -> None:
        box = Box(*entry["box"])
        with self._lock, explained(self._output.path):
            self._checkpoint.journal.add(entry)
            self._done[box] = entry

    def finish(self) -> None:
        output, checkpoint = self._output, self._checkpoint
        header, vrt = checkpoint.folder / "header.tif", checkpoint.folder / "image.vrt"
        tagged = replace(output.metadata, tags={**output.metadata.tags, PARTS_TAG: checkpoint.token})
        replace(output, metadata=tagged).write_header(header, any(entry["nodata"] for entry in self._done.values()))
        with writing(output.path) as failures:
            sizes = {file.name: file.stat().st_size for file in checkpoint.parts.glob("*.tif")}
            if any(sizes.get(_name(box)) != entry["length"] for box, entry in self._done.items()):
                failures.append(f"parts are missing from {checkpoint.parts.name}")
            for leftover in checkpoint.parts.glob(".geofuse-*"):  # of a worker that died
                shutil.rmtree(leftover, ignore_errors=True)
            # GDAL describes the bands and the metadata; only the sources are ours.
            rasterio.shutil.copy(header, vrt, driver="VRT", COPY_SRC_MDD="YES")
            document = ElementTree.parse(vrt)
            for band, known in zip(document.findall("VRTRasterBand"), output.metadata.bands, strict=True):
                if known.imagery and band.find("Metadata[@domain='IMAGERY']") is None:  # GDAL leaves them out
                    domain = ElementTree.SubElement(band, "Metadata", domain="IMAGERY")
                    for key, text in known.imagery.items():
                        ElementTree.SubElement(domain, "MDI", key=key).text = text
            for band in list(document.iter("VRTRasterBand")):  # a mask is one too, without a number
                band[:] = [child for child in band if not re.fullmatch("(Simple|Complex)Source", child.tag)]
                band.extend(self._source(box, band.get("band", "mask,1")) for box in sorted(self._done, key=astuple))
            ElementTree.indent(document)
            document.write(vrt, encoding="utf-8")
        checkpoint.publish(vrt)

    def _source(self, box: Box, band: str) -> ElementTree.Element:
        source, (height, width) = ElementTree.Element("SimpleSource"), map(str, box.shape)
        name = ElementTree.SubElement(source, "SourceFilename", relativeToVRT="1")
        name.text = f"{self._checkpoint.parts.name}/{_name(box)}"
        ElementTree.SubElement(source, "SourceBand").text = band
        ElementTree.SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=width, ySize=height)
        ElementTree.SubElement(source, "DstRect", xOff=str(box.left), yOff=str(box.top), xSize=width, ySize=height)
        return source

    def _recover(self, entry: Entry) -> bool:
        box = Box(*entry["box"])
        path = self._checkpoint.parts / _name(box)
        if path.is_file() and _contents(path).items() <= entry.items():
            self._done[box] = entry
        return True  # parts do not depend on each other


@contextmanager
def parts_writer(output: Output, checkpoint: Checkpoint, tile: tuple[int, int]) -> Iterator[PartsWriter]:
    """Go on from the parts that the checkpoint has. The VRT takes the output's place once they are all there."""
    with writing(output.path):
        writer = PartsWriter(output, checkpoint, tile)
    yield writer
    writer.finish()


def is_whole(output: Path) -> bool:
    """Whether a GeoTIFF, or each part under a VRT, still has all its blocks. A copy may have been cut short."""
    with suppress(OSError, ElementTree.ParseError, *gdal.ERRORS), rasterio.open(output) as dataset:
        if dataset.driver != "VRT":
            return all_blocks_are_present(dataset)
        names = {name.text or "" for name in ElementTree.parse(output).iter("SourceFilename")}
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            parts = [output.resolve().parent / name for name in names]
            return all(part.suffix == ".tif" and is_whole(part) for part in parts)
    return False


def _name(box: Box) -> str:
    return f"y{box.top:06}-x{box.left:06}.tif"


def _contents(path: Path) -> Entry:
    with path.open("rb") as file:
        total = sum(map(checksum, iter(lambda: file.read(_CHUNK_BYTES), b"")))
        return {"length": file.tell(), "sum": total % 2**64}
