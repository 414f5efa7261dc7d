"""Redo the ISNR table of Papa (2005, section 5.2) on a sharp image.

    python examples/papa.py SHARP.tif

The image is blurred by the CBERS CCD's PSF and given noise at 40.5 dB. U is the universal quality index, over
windows of 8 x 8 pixels.
"""

import sys

import numpy as np
from _experiment import CBERS_PSF, isnr, print_table, read_truth, with_noise
from scipy import ndimage

import geofuse

# The method, the prototype if it has one, and the thesis's ISNR and U.
TRIALS = [
    ("sirt", None, "4.22", "0.719"),
    ("pocs-prototype", "sirt", "4.11", "0.700"),
    ("rap", None, "2.53", "0.606"),
    ("pocs-prototype", "rap", "2.41", "0.600"),
    ("modified-inverse", None, "2.32", "0.617"),
    ("pocs-prototype", "modified-inverse", "2.21", "0.600"),
    ("pocs", None, "", ""),
]


def quality_index(a: np.ndarray, b: np.ndarray) -> float:
    ma, mb, squares, product = (ndimage.uniform_filter(x, 8) for x in (a, b, a * a + b * b, a * b))
    level = ma**2 + mb**2
    return float(np.mean(4 * (product - ma * mb) * ma * mb / np.maximum((squares - level) * level, 1e-9)))


def main(path: str) -> None:
    truth, rows = read_truth(path), []
    observed = with_noise(ndimage.gaussian_filter(truth, CBERS_PSF), 40.5)
    for method, prototype, *theirs in TRIALS:
        parameters = {"prototype": prototype} if prototype else {}
        result = geofuse.restore(observed, method=method, parameters=parameters, psf_sigma=CBERS_PSF).astype(float)
        name = f"{method} of {prototype}" if prototype else method
        rows.append([name, isnr(result, observed, truth), f"{quality_index(result, truth):.3f}", *theirs])
    print_table(["Method", "ISNR, dB", "U", "Thesis: ISNR", "U"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
