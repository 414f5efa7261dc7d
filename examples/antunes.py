"""Redo the ranking of eight POCS variants by Antunes (2016, section 7.6) on a sharp image.

    python examples/antunes.py SHARP.tif

Eight shifted frames at half the resolution, with noise at 30 dB, are merged in 10 iterations with slabs of 3 sigmas,
as in the thesis, and of 1 sigma, the default.
"""

import sys

from _experiment import mse, print_table, read_truth, shifted_frames
from scipy.stats import rankdata

import geofuse

THESIS = 23.38, 31.6, 26.04, 31.0, 29.3, 189.6, 29.0, 48.0  # the best MSE of each variant
SIGMA = 0.4


def main(path: str) -> None:
    truth = read_truth(path)
    frames = shifted_frames(truth, SIGMA, 30)

    def error(variant: int, eta: float) -> float:
        parameters = {"variant": variant, "eta": eta, "relaxation": 1}
        return mse(geofuse.superres(frames, scale=2, method="pocs", parameters=parameters, psf_sigma=SIGMA), truth)

    wide, narrow = ([error(variant, eta) for variant in range(1, 9)] for eta in (3, 1))
    columns = [column for errors in (wide, narrow, THESIS) for column in (errors, rankdata(errors, "min").astype(int))]
    heading = ["Variant", "MSE, 3 sigmas", "Rank", "MSE, 1 sigma", "Rank", "Thesis: MSE", "Rank"]
    print_table(heading, list(map(list, zip(range(1, 9), *columns, strict=True))))


if __name__ == "__main__":
    main(*sys.argv[1:])
