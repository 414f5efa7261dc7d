"""Restoration quality: ISNR under the CBERS PSF, beside scikit-image's Wiener filter at its best."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import wiener

import geofuse
from benchmarks.scenes import CBERS_PSF, SHARP_IMAGES, blur_and_add_noise, read, write

DECIBELS = 40, 31
PAD = 32  # scikit-image wraps round at the edges; mirroring first spares it that error


def isnr(restored: np.ndarray, observed: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10(np.mean((observed - truth) ** 2) / np.mean((restored - truth) ** 2))


def isnr_of_files(*paths: Path) -> float:
    return float(isnr(*map(read, paths)))


def best_wiener_isnr(observed: np.ndarray, truth: np.ndarray) -> float:
    """The balance is chosen with the truth in hand."""
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 6), CBERS_PSF)
    padded = np.pad(observed, PAD, "symmetric")
    results = (wiener(padded, psf, balance, clip=False)[PAD:-PAD, PAD:-PAD] for balance in np.logspace(-4.5, -1, 22))
    return max(isnr(result, observed, truth) for result in results)


def compare(folder: Path, truth: np.ndarray, decibels: float) -> tuple[float, float, float]:
    """Return our ISNR, the Wiener filter's, and the measured noise over the true noise."""
    observed, sigma = blur_and_add_noise(truth, decibels)
    source = write(folder / "observed.tif", observed, dtype="float32")
    result = geofuse.restore(source, folder / "restored.tif", psf_sigma=CBERS_PSF, overwrite=True)
    noise = result.measured["bands"][0]["noise"]
    return isnr(read(result.path)[0], observed, truth), best_wiener_isnr(observed, truth), noise / sigma


def main() -> None:
    print("| Image | BSNR, dB | `pocs` | `wiener` | Difference | Noise found over true |\n" + "|---" * 6 + "|")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, load in SHARP_IMAGES.items():
            for decibels in DECIBELS:
                ours, theirs, noise = compare(Path(folder), load(), decibels)
                rows.append((ours, theirs, ours - theirs, noise))
                print(f"| {name} | {decibels} | " + " | ".join(f"{value:.2f}" for value in rows[-1]) + " |")
    print("| Mean | | " + " | ".join(f"{value:.2f}" for value in np.mean(rows, axis=0)) + " |")


if __name__ == "__main__":
    main()
