"""The fit of the default method's gain."""

import numpy as np

from geofuse.methods.pansharpen.gain import fit_gains


def test_a_handful_of_pixels_does_not_pass_noise_off_as_colour():
    random, count = np.random.default_rng(0), 7
    colours, pan = random.uniform(100, 900, (5, count)).astype(np.float32), random.normal(size=count)
    bands = pan + 0.5 * random.normal(size=(4, count))  # the true gain is 1, whatever the colour
    gains = fit_gains(colours, [pan] * 4, list(bands), np.ones(count, np.float32))
    assert max(np.ptp(gain.bounds) for gain in gains) < 0.6
