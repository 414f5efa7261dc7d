"""The directories of a TIFF (TIFF 6.0 and BigTIFF), as fields by their tags."""

import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SUBFILE_TYPE, WIDTH, HEIGHT, TILE_OFFSETS, TILE_SIZES = 254, 256, 257, 324, 325
LONG, LONG8 = 4, 16
_STRIP_OFFSETS, _STRIP_SIZES = 273, 279
_TYPES = dict(enumerate(("u1", "u1", "u2", "u4", "2u4", "i1", "u1", "i2", "i4", "2i4", "f4", "f8"), 1)) | {LONG8: "u8"}


class Field(NamedTuple):
    kind: int
    values: NDArray[Any]

    @classmethod
    def of(cls, kind: int, values: Any) -> "Field":
        return cls(kind, np.array(values, _TYPES[kind]).ravel())


Directory = dict[int, Field]


def is_bigtiff(tiff: Any) -> bool:
    return 43 in bytes(tiff[2:4])


def directories(tiff: Any) -> Iterator[Directory]:
    """The values are views of the buffer."""
    order = "<" if bytes(tiff[:2]) == b"II" else ">"
    pointer, counter, entry = _structs(order, is_bigtiff(tiff))
    link = pointer.size
    while start := pointer.unpack_from(tiff, link)[0]:
        link, fields = start + counter.size + counter.unpack_from(tiff, start)[0] * entry.size, {}
        for at in range(start + counter.size, link, entry.size):
            tag, kind, count, place = entry.unpack_from(tiff, at)
            dtype = np.dtype(order + _TYPES[kind])
            if count * dtype.itemsize <= pointer.size:  # values that fit stand in the pointer's place
                place = at + entry.size - pointer.size
            fields[tag] = Field(kind, np.frombuffer(tiff, dtype, count, place))
        yield fields


def block_table(tiff: Any, mask: bool = False) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the blocks' offsets and sizes, as views of the buffer. They run by plane, then row, then column.

    Those of the ``mask`` are in the second directory, in a file without overviews.
    """
    fields = next(islice(directories(tiff), int(mask), None))
    offsets, sizes = (TILE_OFFSETS, TILE_SIZES) if TILE_OFFSETS in fields else (_STRIP_OFFSETS, _STRIP_SIZES)
    return fields[offsets].values, fields[sizes].values


def header(chain: Sequence[Directory], is_big: bool, preface: bytes) -> bytes:
    """Return the start of a TIFF in this machine's byte order: the preface, the directories, then the tables of tiles.

    Those are long, and with them last a remote reader finds every directory in its first request.
    """
    pointer, counter, entry = _structs("=", is_big)
    head = bytearray(b"II" if np.little_endian else b"MM")
    head += struct.pack("=3H", 43, 8, 0) if is_big else struct.pack("=H", 42)
    head += bytes(pointer.size) + preface

    def append(data: bytes, pointed_from: int) -> None:
        head.extend(bytes(len(head) % 2))
        pointer.pack_into(head, pointed_from, len(head))
        head.extend(data)

    link, tables = pointer.size, []
    for fields in chain:
        append(counter.pack(len(fields)), link)
        at, link = len(head), len(head) + len(fields) * entry.size
        head += bytes(link + pointer.size - at)
        for tag, (kind, values) in sorted(fields.items()):
            entry.pack_into(head, at, tag, kind, len(values), 0)
            data, at = values.tobytes(), at + entry.size
            if len(data) <= pointer.size:
                head[at - pointer.size : at] = data.ljust(pointer.size, b"\0")
            elif tag in (TILE_OFFSETS, TILE_SIZES):
                tables.append((data, at - pointer.size))
            else:
                append(data, at - pointer.size)
    for table in tables:
        append(*table)
    return bytes(head)


def _structs(order: str, is_big: bool) -> tuple[struct.Struct, ...]:
    """Return the forms of a pointer, of a directory's number of entries, and of an entry."""
    return tuple(struct.Struct(order + code) for code in (("Q", "Q", "HHQQ") if is_big else ("I", "H", "HHII")))
