import numpy as np

from geofuse.ops.warp import warp as lanczos


def test_the_warp_kernel_reproduces_a_wave_and_its_own_pixels():
    def wave(rows, cols):
        return np.float32([np.sin(1.1 * rows + 0.7 * cols)])

    centres, places = np.indices((30, 31)) + 0.5, np.random.default_rng(0).uniform(5, 25, (2, 30, 31))
    out = np.empty((1, 30, 31), np.float32)
    for at, tolerance in ((centres, 1e-6), (places, 0.02)):
        lanczos(wave(*centres), *at, out)
        np.testing.assert_allclose(out, wave(*at), atol=tolerance)
