"""Made-up scenes with a known truth."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from benchmarks.scenes import degrade, write
from geofuse.testing import scenes
from geofuse.testing.scenes import corner

__all__ = ["corner", "landscape", "make_pair", "placed", "rmse", "valid_of"]


_landscape = lru_cache(maxsize=32)(scenes.landscape)


def landscape(*arguments, **options):
    return _landscape(*arguments, **options).copy()


@dataclass
class Scene:
    pan: Path
    ms: Path
    truth: np.ndarray


def make_pair(folder, truth=None, ratio=4, gain=0.3, shift=(0, 0), **profile):
    truth = landscape() if truth is None else truth
    pan = write(folder / "pan.tif", truth.mean(axis=0), **profile)
    return Scene(pan, write(folder / "ms.tif", degrade(truth, ratio, gain, shift), ratio, **profile), truth)


def placed(pixel, east=0.0, south=0.0):
    """The transform that `write` gives, moved by some metres."""
    return Affine(pixel, 0, 500_000 + east, 0, -pixel, 8_000_000 - south)


def valid_of(path):
    with rasterio.open(path) as dataset:
        return dataset.read_masks() != 0


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))
