"""The image models of the Markov and LMS methods, against known values."""

import numpy as np
import pytest

from geofuse.methods.superres.lms_model import Aliases
from geofuse.methods.superres.markov import phase_weights
from geofuse.ops.psf import Kernel


def test_markov_weights_without_blur_or_noise_are_those_of_an_ornstein_uhlenbeck_bridge():
    weights = phase_weights(3, 0, 0.999, 0)
    np.testing.assert_allclose(weights, [[1 / 3, 2 / 3, 0], [0, 1, 0], [0, 2 / 3, 1 / 3]], atol=1e-3)


def test_the_lms_step_is_that_of_the_thesis():
    assert Aliases.of(Kernel(np.pad(np.full((2, 2), 0.25, np.float32), (0, 1))), 2).fastest_step == pytest.approx(4)
    line = np.exp(-0.5 * (np.arange(6) - 2.5) ** 2)
    gaussian = Aliases.of(Kernel(np.pad(np.outer(line, line) / line.sum() ** 2, (0, 1)).astype(np.float32)), 2)
    assert gaussian.longest_step == pytest.approx(2 / 0.25, rel=1e-3)
    assert gaussian.fastest_step == pytest.approx(2 / (0.25 + 0.0422), rel=0.02)
