"""Small pictures, written whole."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from geofuse.io.destination import replacing


def write_png(path: Path, picture: NDArray[np.uint8]) -> None:
    count, height, width = picture.shape
    with MemoryFile() as memory, replacing(path) as draft:
        with memory.open(driver="PNG", width=width, height=height, count=count, dtype="uint8") as dataset:
            dataset.write(picture)
        draft.write_bytes(memory.read())
