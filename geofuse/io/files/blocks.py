"""A GeoTIFF's table of blocks, which shows a file that was cut short without decoding it."""

from itertools import islice, product
from pathlib import Path
from typing import Any

from rasterio.enums import Interleaving

_MOST_PROBED = 2**17


def last_blocks_are_present(dataset: Any) -> bool:
    """A quick check of an input. It may be sparse, and only a local file has a size to check."""
    path = Path(dataset.name)
    if not path.is_file():
        return True
    rows, cols = _block_counts(dataset)
    return all((_end(dataset, band, rows - 1, cols - 1) or 0) <= path.stat().st_size for band in _planes(dataset))


def has_a_block(dataset: Any) -> bool:
    """False if the file is surely empty. A table too long to look through counts as empty if its start is."""
    rows, cols = _block_counts(dataset)
    blocks = islice(product(range(rows), range(cols)), _MOST_PROBED)
    return _is_large(dataset, rows * cols) or any(_end(dataset, 1, row, col) for row, col in blocks)


def _is_large(dataset: Any, blocks: int) -> bool:
    """Whether the file is larger than its table of blocks."""
    path = Path(dataset.name)
    return not path.is_file() or path.stat().st_size > 16 * blocks * len(_planes(dataset)) + 2**20


def all_blocks_are_present(dataset: Any) -> bool:
    size = Path(dataset.name).stat().st_size
    rows, cols = _block_counts(dataset)
    ends = (_end(dataset, band, row, col) for band in _planes(dataset) for row in range(rows) for col in range(cols))
    return all(end is not None and end <= size for end in ends)


def _planes(dataset: Any) -> list[int]:
    return list(dataset.indexes) if dataset.interleaving == Interleaving.band else [1]


def _block_counts(dataset: Any) -> tuple[int, int]:
    height, width = dataset.block_shapes[0]
    return -(-dataset.height // height), -(-dataset.width // width)


def _end(dataset: Any, band: int, row: int, col: int) -> int | None:
    offset, size = (dataset.get_tag_item(f"BLOCK_{key}_{col}_{row}", "TIFF", bidx=band) for key in ("OFFSET", "SIZE"))
    return int(offset) + int(size) if offset and size else None
