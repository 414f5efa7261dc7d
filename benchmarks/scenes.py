"""The real sample scenes, and test cases with a known truth made from them.

The degradation here shares no code with geofuse, so it is an independent check of its model.
"""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.errors import NotGeoreferencedWarning
from scipy import ndimage

DATA = Path(os.environ.get("GEOFUSE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
CBERS_PSF = 0.66, 1.265
_SKIRT = 0.1  # of a rough PSF's light
_FLOW_WINDOW = 4  # pixels of a truth


def read(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.open(path) as dataset:
        return dataset.read().astype(np.float64)


def write(path: Path, pixels: np.ndarray, pixel: float = 1.0, dtype: str = "uint16", **profile: object) -> Path:
    """Write a GeoTIFF whose corner is the same for every pixel size, unless ``profile`` says otherwise."""
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    if np.dtype(dtype).kind != "f":
        pixels = np.rint(pixels).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    count, height, width = pixels.shape
    place = {"crs": "EPSG:32723", "transform": Affine(pixel, 0, 500_000, 0, -pixel, 8_000_000)}
    size = {"count": count, "height": height, "width": width}
    with rasterio.open(path, "w", dtype=dtype, **size, **({"driver": "GTiff"} | place | profile)) as dataset:
        dataset.write(pixels.astype(dtype))
    return path


def sample(pattern: str) -> np.ndarray:
    paths = sorted(DATA.glob(pattern))
    if not paths:
        raise FileNotFoundError(f"{DATA / pattern}: no sample scene there. Set GEOFUSE_DATA to their folder.")
    return np.concatenate([read(path) for path in paths])


def degrade(image: np.ndarray, ratio: float, gain: float, shift: tuple[float, float] = (0, 0)) -> np.ndarray:
    """Blur to this gain at the coarse Nyquist frequency, and sample at the shifted coarse centres."""
    sigma = _sigma(ratio, gain)

    def matrix(size: int, offset: float) -> np.ndarray:
        centres = (np.arange(int(size / ratio)) + 0.5) * ratio + offset
        beyond = np.arange(-64, size + 64)
        weights = np.exp(-0.5 * ((beyond + 0.5 - centres[:, None]) / sigma) ** 2)
        folded = np.zeros((size, len(centres)))
        np.add.at(folded, beyond.clip(0, size - 1), weights.T)
        return (folded / folded.sum(axis=0)).T

    return matrix(image.shape[-2], shift[0]) @ image @ matrix(image.shape[-1], shift[1]).T


def block_mean(image: np.ndarray, side: int) -> np.ndarray:
    rows, cols = image.shape[-2] // side, image.shape[-1] // side
    return image[..., : rows * side, : cols * side].reshape(*image.shape[:-2], rows, side, cols, side).mean((-3, -1))


def _sigma(ratio: float, gain: float) -> float:
    """Of the Gaussian with this gain at the coarse Nyquist frequency, in fine pixels."""
    return ratio * np.sqrt(-2 * np.log(gain)) / np.pi


def _reduced(pan: np.ndarray, ms: np.ndarray, ratio: int, shift: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pan on the MS's grid, and the MS as the truth.

    The pair's own misalignment is no method's error. From ``shift``, Lucas and Kanade's (1981) steps take it out.
    """
    rows, cols = np.minimum(np.array(pan.shape) // ratio, ms.shape[1:]) // 4 * 4
    truth, blurred = ms[:, :rows, :cols], ndimage.gaussian_filter(pan, _sigma(ratio, 0.45), mode="nearest")
    images = [ndimage.spline_filter(image, mode="nearest") for image in (blurred, *np.gradient(blurred))]
    centres = (np.indices((rows, cols)) + 0.5) * ratio - 0.5 + np.reshape(shift, (2, 1, 1))
    bands, flow = _detail(truth).reshape(len(truth), -1).T, np.zeros((2, rows, cols))
    for _ in range(6):
        seen = np.array([ndimage.map_coordinates(z, centres + flow, mode="nearest", prefilter=False) for z in images])
        low, *slopes = _detail(seen)
        missed = (bands @ np.linalg.lstsq(bands, low.ravel())[0]).reshape(low.shape) - low
        weighted = np.array(slopes) / (_pooled(missed**2, 2) + 0.1 * np.mean(missed**2))
        normal = _pooled(weighted[:, None] * slopes, _FLOW_WINDOW) + np.eye(2)[..., None, None] / (4 * ratio) ** 2
        pull = _pooled(weighted * (missed + (slopes * flow).sum(axis=0)), _FLOW_WINDOW)
        flow = _pooled(np.linalg.solve(normal.T, pull.T[..., None])[..., 0].T, 2)
    return seen[0], truth


def _pooled(images: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, sigma, axes=(-2, -1))


def _detail(images: np.ndarray) -> np.ndarray:
    return images - _pooled(images, 1.5)


def _eight_bands() -> tuple[np.ndarray, np.ndarray]:
    """Eight real bands, and a pan made from the visible ones: no real 8-band pair is at hand."""
    bands = sample("landsat8-decimated/*/*_B[1-79].TIF")[:, 56:200, 56:200]
    return bands[1:4].mean(axis=0), bands


# Each returns a pan and the true MS on its grid, at the MS's native resolution.
WALD_SCENES: dict[str, Callable[[], tuple[np.ndarray, np.ndarray]]] = {
    "WorldView-2 town": lambda: _reduced(
        sample("wv2-rotterdam/pan1.tif")[0], block_mean(sample("wv2-rotterdam/ms1.tif"), 2), 4, (-0.5, -1.15)
    ),
    "WorldView-2 harbour": lambda: _reduced(
        sample("wv2-rotterdam/pan2.tif")[0, 216:], block_mean(sample("wv2-rotterdam/ms2.tif"), 2)[:, 54:], 4, (-1, 1.4)
    ),
    "QuickBird": lambda: _reduced(
        sample("qb-toulouse/*PAN.tif")[0], block_mean(sample("qb-toulouse/*XS.tif"), 4), 4, (1.5, -0.75)
    ),
    "CBERS-2B": lambda: _reduced(
        sample("cbers2b-hrc-ccd/*hrc*")[0, :, 400:], sample("cbers2b-hrc-ccd/*rgb*")[:, :, 50:], 8, (-10.2, -0.5)
    ),
    "CBERS-4A (small)": lambda: _reduced(
        sample("cbers4a-wpm/BAND0.tif")[0, 3:, 2:], sample("cbers4a-wpm/MULTISPECTRAL.tif"), 4, (3.2, -0.1)
    ),
    "Landsat 8": lambda: _reduced(
        sample("landsat8-momotombo/*B8.TIF")[0], sample("landsat8-momotombo/*B[2-7].TIF"), 2, (0.5, -0.5)
    ),
    "Landsat 8, 8 bands": _eight_bands,
}
# Their pans come reduced and aligned.
QUICKBIRD_CROPS: dict[str, Callable[[], tuple[np.ndarray, np.ndarray]]] = {
    f"QuickBird crop {n}": lambda n=n: (sample(f"truths/*{n}_pan.tif")[0], sample(f"truths/*{n}_truth.tif"))
    for n in range(21, 37, 3)
}

SHARP_IMAGES: dict[str, Callable[[], np.ndarray]] = {
    "QuickBird town": lambda: sample("qb-toulouse/*PAN.tif")[0],
    "QuickBird hills": lambda: sample("qb-basic1b-rpc/*.tif")[0, :600, :600],
    "WorldView-2": lambda: sample("wv2-rotterdam/pan1.tif")[0],
    "CBERS-2B HRC": lambda: block_mean(sample("cbers2b-hrc-ccd/*hrc*")[0, :2400, 400:2800], 4),
    "CBERS-4A WPM": lambda: sample("cbers4a-wpm/BAND3.tif")[0],
    "Landsat 8 NIR": lambda: sample("landsat8-momotombo/*B5.TIF")[0],
    "Landsat 8 red": lambda: sample("landsat8-twodates/*0114*/*B4.TIF")[0],
}


def blur_and_add_noise(truth: np.ndarray, decibels: float) -> tuple[np.ndarray, float]:
    """Return the image under the CBERS PSF at this blurred-signal-to-noise ratio, and the noise's sigma."""
    blurred = ndimage.gaussian_filter(truth, CBERS_PSF)
    sigma = blurred.std() / 10 ** (decibels / 20)
    return blurred + np.random.default_rng(0).normal(0, sigma, truth.shape), sigma


def degrade_with_drift(image: np.ndarray, ratio: int, gain: float, shift: Callable[..., tuple]) -> np.ndarray:
    """As ``degrade``, under a shift in fine pixels that is a function of the place, from -0.5 to 0.5 each way."""
    sigma = _sigma(ratio, gain)
    height, width = image.shape[-2:]
    rows, cols = (np.indices((height // ratio, width // ratio)) + 0.5) * ratio
    down, across = shift(rows / height - 0.5, cols / width - 0.5)
    places = [rows + down - 0.5, cols + across - 0.5]
    blurred = ndimage.gaussian_filter(image, (0, sigma, sigma), mode="nearest")
    return np.stack([ndimage.map_coordinates(band, places, mode="nearest") for band in blurred])


# Each moves by 8 fine pixels, 2 MS pixels at a ratio of 4, from one corner to another.
DRIFTS: dict[str, Callable[..., tuple]] = {
    "shear": lambda y, x: (4 * (y + x), 4 * (y + x)),
    "stretch": lambda y, x: (8 * y, 8 * x),
    "rotation": lambda y, x: (8 * x + 3, -8 * y - 5),
    "second-order": lambda y, x: (4 * (y + x + 1) ** 2 / 2 - 4, 4 * np.sin(np.pi * y)),
}


def degrade_roughly(image: np.ndarray, ratio: int, gain: float, seed: int = 0) -> np.ndarray:
    """As ``degrade``, with the faults of real products. Lengths are in coarse pixels.

    A smooth misalignment of 0.25, root mean square, changes over about 20; each band has an offset of 0.04 and noise
    of 1.5% of its spread; and the PSF is a square detector behind optics with a narrow core and a wide skirt.
    """
    rng, shape = np.random.default_rng(seed), (image.shape[1] // ratio, image.shape[2] // ratio)
    field = _pooled(rng.normal(size=(2, *shape)), 5)  # places 20 apart are unrelated
    field -= field.mean(axis=(1, 2), keepdims=True)
    field *= 0.25 / np.sqrt(np.square(field).mean())
    detector = np.convolve(np.ones(ratio), [0.5, 0.5] if ratio % 2 == 0 else [1]) / ratio
    nyquist = detector @ np.cos(np.pi / ratio * (np.arange(len(detector)) - len(detector) // 2))
    core = _sigma(ratio, min(gain / nyquist / (1 - _SKIRT), 0.99))
    seen = (1 - _SKIRT) * _pooled(image, core) + _SKIRT * _pooled(image, 1.2 * ratio)
    seen = ndimage.convolve1d(ndimage.convolve1d(seen, detector, 1), detector, 2)
    places = (np.indices(shape) + 0.5 + field) * ratio - 0.5
    offsets = rng.normal(0, 0.04 * ratio, (len(image), 2, 1, 1))
    ms = np.stack(
        [ndimage.map_coordinates(b, places + at, mode="nearest") for b, at in zip(seen, offsets, strict=True)]
    )
    return ms + 0.015 * ms.std(axis=(1, 2), keepdims=True) * rng.normal(size=ms.shape)
