"""Small pictures, written whole."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rasterio.io import MemoryFile

from geofuse.io.output.destination import replacing


def encode_png(picture: NDArray[np.uint8]) -> bytes:
    count, height, width = picture.shape
    with MemoryFile() as memory:
        with memory.open(driver="PNG", width=width, height=height, count=count, dtype="uint8") as dataset:
            dataset.write(picture)
        return memory.read()


def write_png(path: Path, picture: NDArray[np.uint8]) -> None:
    with replacing(path) as staged:
        staged.write_bytes(encode_png(picture))
