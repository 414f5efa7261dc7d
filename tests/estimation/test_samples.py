"""Screening and pooling the survey's samples."""

import numpy as np
import pytest

from geofuse.estimation.outliers import without_fill, without_outliers
from geofuse.grid import Box
from geofuse.ops.patch import Patch, pool


def patches(pixels):
    return [Patch(Box(0, 0, *one.shape[1:]), one.astype(np.float32)) for one in pixels]


def invalid(samples):
    return ~np.array([sample.band_validity for sample in samples])


def test_outliers_lie_beyond_twice_the_range_of_all_but_the_32_most_extreme():
    rng = np.random.default_rng(0)
    pixels = rng.standard_t(1.5, (3, 2, 150, 131)).clip(-3).astype(np.float32)
    pixels[..., :8, :] = rng.uniform(-3, -2, (3, 2, 8, 131))
    ordered = np.sort(pixels.swapaxes(0, 1).reshape(2, -1))
    low, high = ordered[:, 32, None, None], ordered[:, -33, None, None]
    expected = pixels > high + 2 * (high - low)
    assert expected.any()
    np.testing.assert_array_equal(invalid(without_outliers(patches(pixels))), expected)


@pytest.mark.parametrize("rows", [1, 20])
def test_dead_rows_are_left_out_but_a_floor_that_the_ground_shades_into_is_not(rows):
    pixels = np.random.default_rng(0).uniform(500, 900, (3, 1, 150, 131)).round()
    pixels[1, :, :rows] = 300
    np.testing.assert_array_equal(invalid(without_outliers(patches(pixels))), pixels == 300)
    assert not invalid(without_outliers(patches(pixels.clip(520)))).any()


@pytest.mark.parametrize(("value", "is_fill"), [(0, True), (4095, True), (901, False)])
def test_one_value_in_all_bands_is_fill_unless_it_is_saturation(value, is_fill):
    pixels = np.random.default_rng(0).uniform(500, 900, (2, 1, 40, 31)).repeat(3, axis=1)
    pixels[1, :, :10] = value
    expected = np.zeros(pixels.shape, bool)
    expected[1, :, :12] = is_fill
    np.testing.assert_array_equal(invalid(without_fill(patches(pixels))), expected)


@pytest.mark.parametrize("bands", [(), (3,), (2, 3)])
def test_pooling_is_numpys_indexing(bands):
    rng = np.random.default_rng(0)
    images = [rng.random((*bands, *shape), np.float32) for shape in [(5, 7), (3, 4), (6, 2)]]
    masks = [rng.random(image.shape[-2:]) < share for image, share in zip(images, (0.5, 0, 1), strict=True)]
    expected = np.concatenate([image[..., mask] for image, mask in zip(images, masks, strict=True)], axis=-1)
    np.testing.assert_array_equal(pool(iter(images), iter(masks)), expected, strict=True)
