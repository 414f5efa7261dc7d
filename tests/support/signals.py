"""Arrays and kernels for the numerical tests."""

import numpy as np


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


SKEW = np.float32([[0, 1, 2, 0, 0], [1, 3, 6, 2, 1], [0, 0, 2, 1, 1]]) / 20
