"""Finished blocks, copied into the order of a COG: the directories, then the levels from the coarsest, row by row.

No room can be left for the overviews beforehand, since their size is known only at the end. And a tile holds several
rows of blocks, so not even the image's own come in order.
"""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from geofuse.io import tiff
from geofuse.io.output.disk import read_into, uncache
from geofuse.io.output.spec import Output, too_large

# The shape of a level, and its offsets and sizes by plane, row and column. A second plane is the mask.
Level = tuple[tuple[int, int], NDArray[np.int64]]

# GDAL's "ghost area", by which it knows a COG and reads a block without its table. The blank is room to write YES.
_GHOST = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_GHOST_OF_MASK = "MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
_FRAME = 4  # bytes of a block's leader, and of its trailer
# An overview repeats the tags of TIFF itself, which end here, and the nodata value and LERC's parameters.
_LAST_TIFF_TAG, _ALSO_REPEATED = 532, (42113, 50674)
_TEXT = 2  # the kind of a field
_OF_OVERVIEWS = 1, 5  # the types of subfile, for the image and for its mask
_MOST_TIFF_BYTES = 2**32 - 1
_BATCH_BYTES = 16 * 2**20


def arrange(
    output: Output,
    plain: bytes,
    levels: Sequence[Level],
    source: BinaryIO,
    path: Path,
    progress: Callable[[float], None],
) -> None:
    """Write the COG from the blocks in ``source``. ``plain`` is the header of the same image without overviews."""
    starts, sizes = np.concatenate([table.transpose(0, 2, 3, 1).reshape(2, -1) for _, table in levels[::-1]], axis=1)
    ends = np.cumsum(sizes + 2 * _FRAME)
    places = ends - sizes - _FRAME  # from the header's end
    is_big = tiff.is_bigtiff(plain)
    if not is_big and len(_header(plain, levels, places, is_big)) + ends[-1] > _MOST_TIFF_BYTES:
        if output.options["BIGTIFF"] == "NO":
            raise too_large(output.path)
        is_big = True
    places += len(_header(plain, levels, places, is_big))

    order = np.argsort(starts)
    batches = np.split(order, np.flatnonzero(np.diff(starts[order] // _BATCH_BYTES)) + 1)
    # Where two copies do not fit, the checkpoint is used up from its end. What is left of it can still be resumed.
    is_tight = shutil.disk_usage(path.parent).free < ends[-1] + 4 * _BATCH_BYTES
    buffer = memoryview(bytearray(int(sizes.max()) + 2 * _FRAME))
    with path.open("wb") as cog:
        for done, batch in enumerate(batches[::-1] if is_tight else batches, start=1):
            for start, size, place in zip(*(array[batch].tolist() for array in (starts, sizes, places)), strict=True):
                end = _FRAME + size
                buffer[:_FRAME] = size.to_bytes(_FRAME, "little")
                read_into(source, start, buffer[_FRAME:end])
                buffer[end : end + _FRAME] = buffer[size:end]
                cog.seek(place - _FRAME)
                cog.write(buffer[: end + _FRAME])
            if is_tight:
                source.truncate(int(starts[batch[0]]))
            if len(batches) > 2:
                uncache(source, 0, start)
                uncache(cog, 0)
            progress(done / len(batches))
        cog.seek(0)
        cog.write(_header(plain, levels, places, is_big))


def _header(plain: bytes, levels: Sequence[Level], places: NDArray[np.int64], is_big: bool) -> bytes:
    """The directories are in GDAL's order: the image, its mask, its overviews, and theirs."""
    originals, made, end = list(tiff.directories(plain)), [], len(places)
    for level, ((height, width), (_, sizes)) in enumerate(levels):
        offsets, end = places[end - sizes.size : end].reshape(-1, len(sizes)).T, end - sizes.size
        for plane, fields in enumerate(originals):
            if level:
                fields = {tag: field for tag, field in fields.items() if _is_repeated(tag, field)}
                numbers = {tiff.SUBFILE_TYPE: _OF_OVERVIEWS[plane], tiff.HEIGHT: height, tiff.WIDTH: width}
                fields |= {tag: tiff.Field.of(tiff.LONG, number) for tag, number in numbers.items()}
            tables = {
                tiff.TILE_OFFSETS: tiff.Field.of(tiff.LONG8 if is_big else tiff.LONG, offsets[plane]),
                tiff.TILE_SIZES: tiff.Field.of(tiff.LONG, sizes[plane]),
            }
            made.append(((level > 0, plane, level), fields | tables))
    ghost = _GHOST + _GHOST_OF_MASK * (len(originals) > 1)
    preface = f"GDAL_STRUCTURAL_METADATA_SIZE={len(ghost):06} bytes\n{ghost}"
    return tiff.header([fields for _, fields in sorted(made)], is_big, preface.encode())


def _is_repeated(tag: int, field: tiff.Field) -> bool:
    return tag in _ALSO_REPEATED or (tag <= _LAST_TIFF_TAG and field.kind != _TEXT)
