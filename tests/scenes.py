"""Made-up scenes with a known truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from benchmarks.scenes import degrade, write


def landscape(shape=(256, 288), count=4, seed=0):
    """Three materials in sharp-edged patches, under a shading with detail at every scale."""
    rng = np.random.default_rng(seed)
    cover = np.argmax([ndimage.gaussian_filter(rng.normal(size=shape), 5) for _ in range(3)], axis=0)
    shading = sum(s * ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (1, 2, 4, 8))
    colours = rng.uniform(500, 1200, (count, 3))
    return ndimage.gaussian_filter(colours[:, cover] * np.exp(0.35 * shading), (0, 0.6, 0.6))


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


def corner(shape, slope=1.0, size=0.4):
    """A slanted top left corner."""
    rows, cols = np.indices(shape)
    return (rows + 0.5) / shape[0] + slope * (cols + 0.5) / shape[1] < size


def valid_of(path):
    with rasterio.open(path) as dataset:
        return dataset.read_masks() != 0


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))
