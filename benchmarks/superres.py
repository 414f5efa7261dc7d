"""Super-resolution quality: the gain over bicubic upsampling of one frame, on shifted frames of real images."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import geofuse
from benchmarks.scenes import SHARP_IMAGES, degrade, read, write
from geofuse.methods import registry

SIDE, RIM = 240, 8


def film(
    truth: np.ndarray, scale: int = 2, mtf: float = 0.3, decibels: float = 40, count: int = 8
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return noisy frames, and the shift of each in its own pixels. The first is not shifted."""
    random = np.random.default_rng(1)
    shifts = random.uniform(-1, 1, (count, 2)) * (np.arange(count) > 0)[:, None]
    frames = [degrade(truth, scale, mtf, scale * shift) for shift in shifts]
    return [frame + random.normal(0, truth.std() / 10 ** (decibels / 20), frame.shape) for frame in frames], shifts


def spoilt(frames: list[np.ndarray]) -> list[np.ndarray]:
    """Give the frames after the first gains of 0.9 and 1.1 in turn, and one of them a soft cloud over a fifth."""
    rows, cols = np.indices(frames[0].shape[-2:]) / np.array(frames[0].shape[-2:])[:, None, None]
    cloud = np.clip(1.5 - np.hypot(rows - 0.4, cols - 0.5) / 0.18, 0, 1)
    changed = [frame * (1 + 0.1 * (-1) ** number * (number > 0)) for number, frame in enumerate(frames)]
    changed[3] = changed[3] * (1 - cloud) + 1.2 * frames[0].max() * cloud
    return changed


def save(
    folder: Path, frames: list[np.ndarray], pixel: float = 2, dtype: str = "float32", **profile: object
) -> list[Path]:
    return [write(folder / f"frame{at}.tif", frame, pixel, dtype, **profile) for at, frame in enumerate(frames)]


def over_bicubic(result: np.ndarray, frame: np.ndarray, truth: np.ndarray) -> float:
    """In decibels."""
    upsampled = np.array(Image.fromarray(frame.astype(np.float32)).resize(truth.shape[::-1], Image.BICUBIC))
    errors = [np.mean((image - truth)[RIM:-RIM, RIM:-RIM] ** 2) for image in (upsampled, result)]
    return 10 * np.log10(errors[0] / errors[1])


def gain(folder: Path, truth: np.ndarray, frames: list[np.ndarray], **options: object) -> float:
    scale = len(truth) // len(frames[0])
    result = geofuse.superres(save(folder, frames, scale), folder / "out.tif", scale=scale, overwrite=True, **options)
    return over_bicubic(read(result.path)[0], frames[0], truth)


def main() -> None:
    truths = [load()[:SIDE, :SIDE] for load in SHARP_IMAGES.values()]
    print("| Case | Least | Mean | Most |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:

        def row(title: str, filming: dict, change=list, **options: object) -> None:
            gains = [gain(Path(name), truth, change(film(truth, **filming)[0]), **options) for truth in truths]
            print(f"| {title} | {min(gains):.1f} | {np.mean(gains):.1f} | {max(gains):.1f} |", flush=True)

        for method in registry.names("superres"):
            row(f"`{method}`", {}, method=method)
        row("`robust`, gains of 10% and a cloud", {}, spoilt)
        row("`robust`, told the blur", {}, psf_mtf=0.3)
        for mtf in (0.2, 0.45, 0.64):
            row(f"`robust`, true MTF {mtf}", {"mtf": mtf})
        row("`robust`, scale 3, true MTF 0.45, 28 dB", {"scale": 3, "mtf": 0.45, "decibels": 28})


if __name__ == "__main__":
    main()
