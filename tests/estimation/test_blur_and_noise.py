"""The blur and the noise of made-up ground, whose own are known exactly."""

import numpy as np
import pytest
from scipy import ndimage

from geofuse.estimation.blur import measure_blur
from geofuse.estimation.noise import measure_grain
from tests.support.blurred import fields

RANDOM = np.random.default_rng(0).normal(size=(2, 320, 320))


def samples(image):
    return [(image.astype(np.float32), np.isfinite(image))]


def sigma_of(image):
    return np.sqrt(measure_blur(samples(image)))


@pytest.mark.parametrize("sigma", [(0.66, 1.265), (1.0, 1.0), (2.0, 1.5)])
def test_the_blur_is_measured_along_each_axis(sigma):
    np.testing.assert_allclose(sigma_of(fields(sigma) + 2 * RANDOM[0]), sigma, atol=0.12)


def test_soft_cloud_and_a_wide_sea_do_not_pass_for_blur():
    ground, smooth = fields(0.5), ndimage.gaussian_filter(RANDOM[1], 12)
    cloud = (smooth / smooth.std()).clip(0, 1)
    sea = 300 + 30 * ndimage.gaussian_filter(RANDOM[1], 1.5)
    offshore = ((np.arange(320) - 80) / 20).clip(0, 1)
    for image in (ground + cloud * (3000 - ground), ground + offshore * (sea - ground)):
        np.testing.assert_allclose(sigma_of(image + RANDOM[0]), 0.5, atol=0.15)


def test_the_edge_of_nodata_does_not_pass_for_a_sharp_one():
    image, valid = fields(1.2) + RANDOM[0], np.ones((320, 320), bool)
    valid[:, 100:110] = valid[200:210] = False
    widths = measure_blur([(np.where(valid, image, -5000).astype(np.float32), valid)])
    np.testing.assert_allclose(np.sqrt(widths), 1.2, atol=0.12)


@pytest.mark.parametrize("image", [np.full((200, 200), 7.0), RANDOM[0], fields(1)[:20]])
def test_a_flat_or_narrow_image_or_mere_noise_shows_no_blur(image):
    assert measure_blur(samples(image)) is None


@pytest.mark.parametrize("colour", [0, 0.5, 0.7])
def test_noise_and_its_colour_are_measured_beside_sharp_texture(colour):
    noise = ndimage.gaussian_filter(RANDOM[0], colour)
    noise *= 4 / noise.std()
    grain = measure_grain(samples(fields(0.5) + 60 * RANDOM[1] * (np.arange(320) > 200) + noise))
    assert np.sqrt(grain.table.mean()) == pytest.approx(4, rel=0.2)
    np.testing.assert_allclose(grain.correlation, np.mean(noise[1:] * noise[:-1]) / 16, atol=0.12)
