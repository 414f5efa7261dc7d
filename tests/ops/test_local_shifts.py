"""The kernels of local alignment, against scipy and plain sums."""

import numpy as np
import pytest
from scipy import ndimage

from geofuse.grid import AxisMap, Box, GridMap
from geofuse.ops.observation import Optics, upsampling
from geofuse.ops.patch import Patch
from geofuse.ops.spline_grid import MARGIN, SplineGrid
from geofuse.ops.unshift import unshift, unshift_evenly
from tests.support.signals import noise

MAPPING = GridMap(AxisMap(4), AxisMap(4))


def test_the_spline_grid_is_the_blurred_pan_at_any_place():
    pan, box, optics = noise(1, 170, 190), Box(10, 12, 30, 35), Optics((1.5, -2), (2.0, 2.4))
    grid = SplineGrid.of(Patch(Box(0, 0, 170, 190), pan), MAPPING, optics, box)
    shifts = noise(2, *box.shape, seed=1).clip(-4, 4)
    blurred = ndimage.gaussian_filter(pan[0], optics.sigma)
    centres = np.mgrid[10:30, 12:35] * 4 + 1.5 + np.reshape(optics.shift, (2, 1, 1))
    still = grid.at_centres()[box.slices_in(box.padded(MARGIN - 1))]
    for found, moved in ((grid.displaced(shifts, (0, 0)), 4 * shifts), (still, 0)):
        np.testing.assert_allclose(found, ndimage.map_coordinates(blurred, centres + moved), atol=0.04 * blurred.std())


def test_unshift_undoes_a_smooth_shift_and_keeps_pixels_that_have_none():
    rows, cols = np.indices((41, 53))
    shifts = np.array([2.5 + np.sin(cols / 15), np.cos(rows / 13) - 2], np.float32)

    def ground(y, x):
        return (np.sin(y / 2) * np.cos(x / 3)).astype(np.float32)[None]

    straight = unshift(ground(rows + shifts[0], cols + shifts[1]), shifts)
    np.testing.assert_allclose(straight[:, 8:-8, 8:-8], ground(rows, cols)[:, 8:-8, 8:-8], atol=0.04)
    np.testing.assert_array_equal(unshift(image := noise(2, 41, 53), 0 * shifts), image)


def test_a_view_at_an_offset_is_the_spline_there_and_only_pixels_that_touch_a_gap_are_unknown():
    nodes = noise(2 * (9 + 2 * MARGIN), 2 * (37 + 2 * MARGIN))
    shifts, centres = noise(2, 9, 37, seed=1).clip(-4, 4), 2 * (np.indices((9, 37)) + MARGIN)
    offset, inside = (0.25, -0.5), (slice(MARGIN - 1, 1 - MARGIN),) * 2
    for gap in (0, np.nan):
        nodes[20, 40] = gap
        grid, moved = SplineGrid(nodes), np.reshape(offset, (2, 1, 1))
        for found, by in (
            (grid.displaced(shifts, (0, 0), offset), moved + shifts),
            (grid.at_centres(offset)[inside], moved),
        ):
            places = centres + 2 * by
            expected = ndimage.map_coordinates(np.nan_to_num(nodes), places, prefilter=False)
            expected[(abs(places[0] - 20) < 2) & (abs(places[1] - 40) < 2)] += gap
            np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("shift", [(0.3, -0.45), (-2.8, 5.1), (0, 1)])
def test_an_even_shift_is_undone_with_the_lanczos_kernel(shift):
    def matrix(size, by):
        sources = np.arange(-12, size + 12)
        distance = sources - (np.arange(size)[:, None] - by)
        weights = np.sinc(distance) * np.sinc(distance / 3) * (abs(distance) < 3)
        return weights / weights.sum(axis=1, keepdims=True) @ np.eye(size)[sources.clip(0, size - 1)]

    image, even = noise(19, 37), np.empty((19, 37), np.float32)
    unshift_evenly(image, shift, even)
    for found in even, unshift(image[None], np.float32(shift)[:, None, None] + np.zeros_like(image))[0]:
        np.testing.assert_allclose(found, matrix(19, shift[0]) @ image @ matrix(37, shift[1]).T, atol=1e-4)


def test_linear_upsampling_is_scipys_and_has_its_adjoint():
    coarse, fine = noise(9, 11), noise(36, 44, seed=1)
    operator = upsampling(MAPPING, Optics((0, 0), (2, 2)), Box(0, 0, 9, 11), Box(0, 0, 36, 44), linear=True)
    expected = ndimage.zoom(coarse, 4, order=1, grid_mode=True, mode="nearest")
    np.testing.assert_allclose(operator.forward(coarse), expected, atol=1e-5)
    assert np.vdot(expected, fine) == pytest.approx(np.vdot(coarse, operator.adjoint(fine)), rel=1e-3)
