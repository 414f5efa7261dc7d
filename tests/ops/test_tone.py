"""Adaptive histogram equalisation."""

import numpy as np
from scipy import stats
from skimage import exposure

from geofuse.grid import Box
from geofuse.ops.tone import Clahe
from tests.support.scenes import landscape, rmse


def equalised(image, clip, rayleigh):
    area, (rows, cols) = Box(0, 0, *image.shape), np.indices(image.shape).reshape(2, -1) + 0.5
    clahe = Clahe.fit(area, rows, cols, image.ravel(), 8, clip, rayleigh)
    return (clahe(image.astype(np.float32), area) - clahe.low) / (clahe.high - clahe.low)


def test_clahe_agrees_with_scikit_image():
    image = landscape((256, 256), 1)[0]
    image = (image - image.min()) / np.ptp(image)
    expected = exposure.equalize_adapthist(image, 32, clip_limit=0.01 + 1 / 256)
    assert rmse(equalised(image, 0.01, False), expected) < 0.1 * rmse(image, expected)


def test_unclipped_clahe_gives_a_rayleigh_histogram():
    levels = equalised(np.random.default_rng(0).normal(size=(512, 512)), 1, True).ravel()
    target = stats.rayleigh(scale=0.4)
    assert stats.kstest(levels, lambda x: target.cdf(x) / target.cdf(1)).statistic < 0.01
