"""Awkward pairs, made and written without the code that they test."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[Any]

# Between them, these have every feature of the other kinds: "clean", "far shift" and "drift".
HARDEST = "gaps", "enlarged", "far drift"
MARKS = "tag", "collar", "nan", "mask", "msk file", "alpha"
_SHAPE = 560, 610
_SATURATION = 26_000
_SIGMA = 0.53  # MS pixels; an MTF of 0.25 at their Nyquist frequency


def landscape(shape: tuple[int, int] = (256, 288), count: int = 4, seed: int = 0) -> Array:
    """Three materials in sharp-edged patches, under a shading with detail at every scale."""
    rng = np.random.default_rng(seed)
    cover = np.argmax([ndimage.gaussian_filter(rng.normal(size=shape), 5) for _ in range(3)], axis=0)
    shading = sum(s * ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (1, 2, 4, 8))
    colours = rng.uniform(500, 1200, (count, 3))
    return ndimage.gaussian_filter(colours[:, cover] * np.exp(0.35 * shading), (0, 0.6, 0.6))


def corner(shape: tuple[int, ...], slope: float = 1.0, size: float = 0.4) -> Array:
    """A slanted top left corner."""
    rows, cols = np.indices(shape)
    return (rows + 0.5) / shape[0] + slope * (cols + 0.5) / shape[1] < size


def textured_pair(folder: Path, kind: str) -> tuple[Path, Path]:
    pan, ms, ratio = _textured(kind)
    return _write(folder / "pan.tif", pan, nodata=0), _write(folder / "ms.tif", ms, ratio, offset=(2.4, 1.3), nodata=0)


def marked(path: Path, image: Array, invalid: Array, how: str, pixel: float = 1) -> Path:
    """Write an image with its invalid pixels marked in one of the ways that files do."""
    image = image.reshape(-1, *invalid.shape)
    if how in ("tag", "collar"):
        value = 255 if how == "tag" else 0
        return _write(path, np.where(invalid, value, image), pixel, nodata=value or None)
    if how == "nan":
        return _write(path, np.where(invalid, np.nan, image), pixel, "float32")
    junk = np.where(invalid, 250, image)
    if how == "alpha":
        return _write(path, np.vstack([junk, 255 * ~invalid[None]]), pixel, "uint8", alpha="YES")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=how == "mask"), rasterio.open(_write(path, junk, pixel), "r+") as dataset:
        dataset.write_mask(~invalid)
    return path


@cache
def _textured(kind: str) -> tuple[Array, Array, float]:
    truth = 20 * landscape(_SHAPE, 3)  # large values, so that 1 DN is a strict bound
    pan = truth.mean(axis=0, keepdims=True) + np.random.default_rng(0).normal(0, 30, _SHAPE)
    ratio, shift = {"gaps": (3.3, (-7, 9)), "far shift": (4, (-37, 29))}.get(kind, (4, (2.5, -1.5)))
    rows, cols = (np.indices([int(size / ratio) for size in _SHAPE]) + 0.5) * ratio
    shifts: list[Any] = [np.add(shift, 0.6 * index) for index in range(len(truth))]
    if "drift" in kind:
        pan, truth = pan.clip(max=_SATURATION), truth.clip(max=_SATURATION)
        far, y, x = 22 * (kind == "far drift"), rows / _SHAPE[0] - 0.5, cols / _SHAPE[1] - 0.5
        shifts = [(9 * x + 20 * y * y - far, 5 * x - (8 + far) * y)] * len(truth)
    blurred = ndimage.gaussian_filter(truth, (0, _SIGMA * ratio, _SIGMA * ratio), mode="nearest")
    ms = np.stack(
        [
            ndimage.map_coordinates(band, [rows + dy - 0.5, cols + dx - 0.5], mode="nearest")
            for band, (dy, dx) in zip(blurred, shifts, strict=True)
        ]
    )
    if kind == "enlarged":
        ms, ratio = ndimage.zoom(ms, (1, 4, 4), grid_mode=True, mode="reflect"), 1
    return (pan, ms, ratio) if kind == "clean" else (_with_gaps(pan, 0.6), _with_gaps(ms, 1.7), ratio)


def _with_gaps(image: Array, slope: float) -> Array:
    holes = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=image.shape[-2:]), len(image[0]) / 60)
    return np.where(corner(holes.shape, slope) | (holes > 2.3 * holes.std()), 0, image)


def _write(
    path: Path, bands: Array, pixel: float = 1, dtype: str = "uint16", offset: tuple[float, float] = (0, 0), **more: Any
) -> Path:
    count, height, width = bands.shape
    transform = Affine(pixel, 0, 500_000 + offset[1], 0, -pixel, 8_000_000 - offset[0])
    with rasterio.open(path, "w", "GTiff", width, height, count, "EPSG:32723", transform, dtype, **more) as dataset:
        dataset.write((bands if dtype == "float32" else np.rint(bands).clip(0, np.iinfo(dtype).max)).astype(dtype))
    return path
