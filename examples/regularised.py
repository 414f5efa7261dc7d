"""Compare regularised restoration with the super-resolution methods that grow out of it, on a sharp image.

    python examples/regularised.py SHARP.tif

Restoration undoes the CBERS CCD's PSF. Super-resolution merges eight shifted frames at half the resolution, and its
ISNR is over cubic upsampling of the first. Both have noise at 30 dB.
"""

import sys

from _experiment import CBERS_PSF, isnr, print_table, read_truth, shifted_frames, with_noise
from scipy import ndimage

import geofuse

# The name, the method, its parameters, whether it also restores, and the thesis's ISNR for super-resolution.
TRIALS = [
    ("van Cittert", "van-cittert", {}, True, 3.30),
    ("Tikhonov, even steps", "tikhonov", {"solver": "fixed"}, True, 3.42),
    ("Tikhonov, optimal step", "tikhonov", {"solver": "steepest"}, True, 3.51),
    ("Tikhonov, conjugate gradients", "tikhonov", {"solver": "cg"}, True, 1.98),
    ("Adaptive", "adaptive", {}, True, ""),
    ("Wiener", "wiener", {}, True, ""),
    ("Back-projection", "ibp", {}, False, 2.41),
    ("Zomet", "zomet", {}, False, 2.69),
    ("Farsiu", "farsiu", {}, False, 3.70),
    ("Papoulis-Gerchberg", "papoulis-gerchberg", {}, False, ""),
    ("Robust", "robust", {}, False, ""),
]
SIGMA = 0.5


def main(path: str) -> None:
    truth, rows = read_truth(path), []
    observed, frames = with_noise(ndimage.gaussian_filter(truth, CBERS_PSF), 30), shifted_frames(truth, SIGMA, 30)
    upsampled = ndimage.zoom(frames[0], 2, mode="reflect", grid_mode=True)
    for name, method, parameters, restores, theirs in TRIALS:
        options = {"method": method, "parameters": parameters}
        restored = isnr(geofuse.restore(observed, psf_sigma=CBERS_PSF, **options), observed, truth) if restores else ""
        merged = geofuse.superres(frames, scale=2, psf_sigma=SIGMA, **options)
        rows.append([name, restored, isnr(merged, upsampled, truth), theirs])
    print_table(["Method", "Restoration: ISNR, dB", "Super-resolution: ISNR, dB", "Thesis"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
