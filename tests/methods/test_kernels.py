"""The kernels inside the methods, against their formulas in numpy."""

import numpy as np
from scipy import ndimage

from geofuse.methods.pansharpen.gain import Brightness, Gain, PanView
from geofuse.methods.restore.pocs import blend
from tests.support.scenes import landscape


def test_local_gain_matches_its_formula():
    ms = landscape((40, 50), 3).astype(np.float32)
    low, sigma = ms.mean(axis=0), (0.5, 0.7)
    dark, margin, colour = np.float32([[400, 500, 450, 480], [90, 80, 70, 60], [0.4, -0.2, 0.1, 0]])
    gain = Gain(Brightness(dark, margin), 0.5, colour[:3], (0.6, 0.95), flat=20.0, doubt=1.5)

    def smooth(image, factor):
        return ndimage.gaussian_filter(image.astype(float), np.multiply(sigma, factor), truncate=3.5)

    lifted = np.maximum(np.vstack([ms, low[None]]) - dark[:, None, None], 0) + margin[:, None, None]
    prior = (0.5 + np.tensordot(colour, lifted, 1) / lifted[3]).clip(0.6, 0.95)
    pan = low - smooth(low, 1)
    missed = ms[1] - smooth(ms[1], 1) - prior * pan
    cross, power = smooth(missed * pan, 2), smooth(pan**2, 2) + 20
    expected = prior + cross / (power + 1.5 * (smooth(missed**2, 2) - cross**2 / power))
    np.testing.assert_allclose(
        gain.estimate(ms, 1, PanView.of(low, np.ones(low.shape, bool), sigma)), expected, atol=1e-3
    )


def test_blending_the_bank_interpolates_linearly_between_its_levels():
    levels, values, place = np.float32([-1.5, 0, 1.5]), [4, 10, 7], np.linspace(-1.5, 1.5, 31, dtype=np.float32)
    average = np.full(31, 10, np.float32)
    out = average.copy()
    for level, value in zip(levels, values, strict=True):
        blend(np.full(31, value, np.float32), average, place, level, np.float32(1.5), out)
    np.testing.assert_allclose(out, np.interp(place, levels, values), atol=1e-5)
