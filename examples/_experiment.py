"""What the thesis experiments share: reading a sharp image, degrading it, scoring, and printing a table."""

import warnings

import numpy as np
import rasterio
from scipy import ndimage

CBERS_PSF = 0.66, 1.265  # sigma in rows and columns, in pixels


def read_truth(path: str, side: int = 256) -> np.ndarray:
    """Return the middle of the first band, stretched to 0 to 255 as the theses' images are."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        spans = [(max(size - side, 0) // 2, min(size, side) // 4 * 4) for size in dataset.shape]
        image = dataset.read(1, window=tuple((start, start + size) for start, size in spans)).astype(float)
    return 255 * (image - image.min()) / np.ptp(image)


def with_noise(image: np.ndarray, decibels: float, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(0, image.std() / 10 ** (decibels / 20), image.shape)
    return (image + noise).astype(np.float32)


def shifted_frames(truth: np.ndarray, sigma: float, decibels: float, count: int = 8) -> list[np.ndarray]:
    """Return frames at half the resolution, under a blur of ``sigma`` of their pixels. The first is not shifted."""
    blurred, centres = ndimage.gaussian_filter(truth, 2 * sigma), 2 * np.indices(np.array(truth.shape) // 2) + 0.5
    shifts = np.random.default_rng(0).uniform(-2, 2, (count, 2, 1, 1)) * (np.arange(count) > 0)[:, None, None, None]
    views = (ndimage.map_coordinates(blurred, centres + shift, mode="reflect") for shift in shifts)
    return [with_noise(view, decibels, seed) for seed, view in enumerate(views)]


def mse(result: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((result - truth) ** 2))


def isnr(result: np.ndarray, degraded: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10(mse(degraded, truth) / mse(result, truth))


def print_table(heading: list[str], rows: list[list]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print()
