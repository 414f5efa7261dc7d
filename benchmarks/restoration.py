"""Restoration quality: told the blur, told nothing, onto a finer grid, and on images as they were delivered."""

import tempfile
from bisect import bisect
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import wiener

import geofuse
from benchmarks.scenes import CBERS_PSF, DATA, SHARP_IMAGES, blur_and_add_noise, degrade, read, write
from benchmarks.superres import over_bicubic

DECIBELS = 40, 31
BLURS = CBERS_PSF, 1.0, 1.5
DELIVERED = {  # files, and their sensor
    "CBERS-2B HRC": ("cbers2b-hrc-ccd/*hrc*", "cbers-hrc"),
    "CBERS CCD": ("cbers-ccd-singles/*", "cbers-ccd"),
    "CBERS-2B CCD": ("cbers2b-hrc-ccd/*rgb*", "cbers-ccd"),
    "CBERS-4A WPM": ("cbers4a-wpm/*.tif", "cbers4a-wpm"),
    "WorldView-2": ("wv2-rotterdam/*.tif", "worldview2"),
    "QuickBird": ("qb-*/*.tif", "quickbird"),
    "Pleiades": ("more-pairs/pleiades*", "pleiades"),
    "Landsat 8": ("landsat8-momotombo/*.TIF", "landsat8"),
}
PAD = 32  # scikit-image wraps round at the edges; mirroring first spares it that error


def isnr(restored: np.ndarray, observed: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10(np.mean((observed - truth) ** 2) / np.mean((restored - truth) ** 2))


def isnr_of_files(*paths: Path) -> float:
    return float(isnr(*map(read, paths)))


def best_wiener_isnr(observed: np.ndarray, truth: np.ndarray) -> float:
    """The balance is chosen with the truth in hand."""
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 6), CBERS_PSF)
    padded = np.pad(observed, PAD, "symmetric")
    balances = np.logspace(-4.5, -1, 22)

    @cache
    def score(at: int) -> float:
        return isnr(wiener(padded, psf, balances[at], clip=False)[PAD:-PAD, PAD:-PAD], observed, truth)

    # The score rises to one peak and then falls, so bisection finds it.
    return score(bisect(range(len(balances) - 1), False, key=lambda at: score(at + 1) < score(at)))


def compare(folder: Path, truth: np.ndarray, decibels: float) -> tuple[float, float, float]:
    """Return our ISNR, the Wiener filter's, and the measured noise over the true noise."""
    observed, sigma = blur_and_add_noise(truth, decibels)
    source = write(folder / "observed.tif", observed, dtype="float32")
    result = geofuse.restore(source, folder / "restored.tif", psf_sigma=CBERS_PSF, overwrite=True)
    noise = result.measured["bands"][0]["noise"]
    return isnr(read(result.path)[0], observed, truth), best_wiener_isnr(observed, truth), noise / sigma


def side_effects(before: np.ndarray, after: np.ndarray) -> tuple[float, float, float]:
    """Return the detail and the grain on flat ground, over the input's, and the share that was driven to black."""
    valid = ~ndimage.maximum_filter(before == 0, 25)
    steps = [
        sum(np.abs(np.diff(one, axis=at, append=0))[:-1, :-1][valid[:-1, :-1]].mean() for at in (0, 1))
        for one in (before, after)
    ]
    fine = [one - ndimage.gaussian_filter(one, 1) for one in (before, after)]
    activity = ndimage.gaussian_filter(fine[0] ** 2, 3)
    flat = valid & (activity <= np.percentile(activity[valid], 15))
    grain = np.linalg.norm(fine[1][flat]) / np.linalg.norm(fine[0][flat])
    return steps[1] / steps[0], float(grain), float(np.mean((after <= 1) & (before > 10)))


def told_nothing() -> None:
    print("| Image | 0.66 x 1.265 | 1 | 1.5 | `--scale 2` | `markov` |\n" + "|---" * 6 + "|")
    rows = []
    for name, load in SHARP_IMAGES.items():
        truth, row = load(), []
        for sigma in BLURS:
            observed = ndimage.gaussian_filter(truth, sigma)
            observed += np.random.default_rng(0).normal(0, observed.std() / 10 ** (36 / 20), truth.shape)
            row.append(isnr(geofuse.restore(observed), observed, truth))
        coarse = degrade(truth := truth[: len(truth) // 2 * 2, : truth.shape[1] // 2 * 2], 2, 0.3)
        coarse += np.random.default_rng(0).normal(0, coarse.std() / 100, coarse.shape)
        finer = geofuse.restore(coarse, scale=2), geofuse.superres([coarse], scale=2, method="markov")
        rows.append(row + [over_bicubic(result, coarse, truth) for result in finer])
        print(f"| {name} | " + " | ".join(f"{value:.2f}" for value in rows[-1]) + " |")
    print("| Mean | " + " | ".join(f"{value:.2f}" for value in np.mean(rows, axis=0)) + " |")


def as_delivered(out: Path) -> None:
    print("| Scene | Least detail | Most detail | Most grain | Most black, % |\n" + "|---" * 5 + "|")
    for name, (pattern, sensor) in DELIVERED.items():
        found = []
        for path, chosen in product(sorted(DATA.glob(pattern)), (None, sensor)):
            restored = read(geofuse.restore(path, out, sensor=chosen, overwrite=True).path)
            found += map(side_effects, read(path), restored)
        detail, grain, black = np.transpose(found)
        print(f"| {name} | {detail.min():.2f} | {detail.max():.2f} | {grain.max():.2f} | {100 * black.max():.2f} |")


def told_the_blur() -> None:
    print("| Image | BSNR, dB | `pocs` | `wiener` | Difference | Noise found over true |\n" + "|---" * 6 + "|")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, load in SHARP_IMAGES.items():
            for decibels in DECIBELS:
                ours, theirs, noise = compare(Path(folder), load(), decibels)
                rows.append((ours, theirs, ours - theirs, noise))
                print(f"| {name} | {decibels} | " + " | ".join(f"{value:.2f}" for value in rows[-1]) + " |")
    print("| Mean | | " + " | ".join(f"{value:.2f}" for value in np.mean(rows, axis=0)) + " |")


def main() -> None:
    told_the_blur()
    told_nothing()
    with tempfile.TemporaryDirectory() as folder:
        as_delivered(Path(folder, "restored.tif"))


if __name__ == "__main__":
    main()
