"""Small pictures, as PNG."""

import warnings

import numpy as np
from numpy.typing import NDArray
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile


def encode_png(picture: NDArray[np.uint8]) -> bytes:
    count, height, width = picture.shape
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), MemoryFile() as memory:
        with memory.open(driver="PNG", width=width, height=height, count=count, dtype="uint8") as dataset:
            dataset.write(picture)
        return memory.read()
