"""Small sharp images, and the same as a camera would see them."""

from functools import cache

import numpy as np
from scipy import ndimage

from benchmarks.scenes import blur_and_add_noise
from tests.support.scenes import landscape

TRUTH = landscape((96, 112), 1)[0]
OBSERVED = blur_and_add_noise(TRUTH, 40)[0].astype(np.float32)


def fields(sigma, side=320):
    """Even fields with straight borders at all angles, drawn four times finer and seen through a Gaussian."""
    return ndimage.gaussian_filter(_fine_fields(side), 4 * np.asarray(sigma))[2::4, 2::4]


@cache
def _fine_fields(side):
    random, seeds = np.random.default_rng(0), np.ones((4 * side, 4 * side), bool)
    seeds[tuple(random.integers(4 * side, size=(2, side**2 // 700)))] = False
    rows, cols = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    return random.uniform(200, 1000, seeds.shape)[rows, cols]
