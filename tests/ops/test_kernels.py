"""Each compiled kernel against plain numpy, scipy or scikit-image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from benchmarks.scenes import degrade
from geofuse.grid import AxisMap, Box, Drift, GridMap
from geofuse.ops import scratch
from geofuse.ops.convex import project_amplitude, project_data, project_smoothness
from geofuse.ops.encoding import Encoding
from geofuse.ops.fill import fill
from geofuse.ops.filters import blur, convolve, dilate, gaussian_response
from geofuse.ops.injection import inject
from geofuse.ops.observation import Optics, observation, round_trip_gain, sigma_for_mtf, upsampling
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Gaussian
from geofuse.ops.resample import gaussian_at
from geofuse.ops.wiener import wiener_filter
from tests.support.signals import noise

shapes = st.tuples(st.integers(1, 40), st.integers(1, 40))
sigmas = st.tuples(st.floats(0.3, 4), st.floats(0.3, 4))
axes = st.builds(AxisMap, st.floats(1, 8) | st.floats(-4, -1), st.floats(-20, 20))


def dense(taps):
    matrix = np.zeros((taps.first.shape[1], taps.source_size))
    for row, (first, weights) in enumerate(zip(*taps.first, *taps.weights, strict=True)):
        np.add.at(matrix[row], (first + np.arange(len(weights))).clip(0, taps.source_size - 1), weights)
    return matrix


def unfold(quadrant):
    return np.pad(quadrant, [(side - 1, 0) for side in quadrant.shape], "reflect")


@given(shapes, sigmas)
def test_blur_matches_scipy(shape, sigma):
    image = noise(*shape)
    expected = ndimage.gaussian_filter(image, sigma, mode="reflect", truncate=3.5)
    np.testing.assert_allclose(blur(image, sigma), expected, atol=1e-5)


@given(shapes, st.integers(1, 8), st.integers(1, 8))
def test_convolve_matches_scipy(shape, rows, cols):
    image, quadrant = noise(*shape), noise(rows, cols, seed=1)
    expected = ndimage.correlate(np.pad(image, 8, "symmetric"), unfold(quadrant))[8:-8, 8:-8]
    np.testing.assert_allclose(convolve(image, quadrant), expected, atol=1e-4)


@pytest.mark.parametrize("apply", [lambda z: blur(z, (0.7, 2.2)), lambda z: convolve(z, noise(3, 5, seed=3))])
def test_symmetric_filters_are_their_own_adjoint(apply):
    x, y = noise(13, 17), noise(13, 17, seed=1)
    assert np.vdot(apply(x), y) == pytest.approx(np.vdot(x, apply(y)), rel=1e-4)


@given(shapes, shapes, axes, axes, sigmas, st.booleans())
def test_resamplers_match_dense_matrices_and_have_their_transpose_as_adjoint(fine, coarse, rows, cols, sigma, shrink):
    mapping, optics = GridMap(rows, cols), Optics((0.3, -1.2), sigma)
    fine_box, coarse_box = Box(0, 0, *fine).moved(2, 3), Box(0, 0, *coarse)
    if shrink:
        operator, x, y = observation(mapping, optics, fine_box, coarse_box), noise(*fine), noise(*coarse, seed=1)
    else:
        operator, x, y = upsampling(mapping, optics, coarse_box, fine_box), noise(*coarse), noise(*fine, seed=1)
    np.testing.assert_allclose(operator.forward(x), dense(operator.rows) @ x @ dense(operator.cols).T, atol=1e-5)
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("ratio", [2, 2.5, 4, 8])
def test_observation_matches_an_independent_degradation(ratio):
    image, shift = noise(80, 120), (1.3, -2.6)
    expected = degrade(image, ratio, 0.3, shift)
    optics = Optics(shift, (ratio * sigma_for_mtf(0.3),) * 2)
    operator = observation(
        GridMap(AxisMap(ratio), AxisMap(ratio)), optics, Box(0, 0, 80, 120), Box(0, 0, *expected.shape)
    )
    np.testing.assert_allclose(operator.forward(image), expected, atol=2e-3)


def test_cubic_upsampling_is_exact_for_a_quadratic_and_undoes_the_shift():
    def surface(y, x):
        return 0.01 * y[:, None] ** 2 + 0.3 * x - 0.02 * y[:, None] * x

    coarse = surface(3.5 * (np.arange(12) + 0.5) + 1 + 0.4, 4 * (np.arange(12) + 0.5) - 2.2).astype(np.float32)
    mapping, optics = GridMap(AxisMap(3.5, 1), AxisMap(4)), Optics((0.4, -2.2), (1, 1))
    fine = upsampling(mapping, optics, Box(0, 0, 12, 12), Box(10, 10, 30, 30)).forward(coarse)
    np.testing.assert_allclose(fine, surface(np.arange(10, 30) + 0.5, np.arange(10, 30) + 0.5), atol=1e-4)


@given(st.floats(0.1, 40), st.lists(st.floats(-20, 90), min_size=1, max_size=6))
def test_gaussian_taps_are_the_gaussians_own_values(sigma, positions):
    taps = gaussian_at(np.array(positions) + 400, sigma, 1000)
    distance = (taps.first[0] + 0.5 - 400 - positions)[:, None] + np.arange(taps.weights.shape[2])
    bell = np.exp(-0.5 * (distance / sigma) ** 2)
    np.testing.assert_allclose(taps.weights[0], bell / bell.sum(axis=1, keepdims=True), rtol=1e-6, atol=1e-12)


def drift_at(y, x):
    return np.array([0.03 * x + 2e-4 * (y - 50) ** 2, 1 - 0.02 * y + 2e-4 * x * y])


def drifting(rows=4, cols=3):
    box = Box(-20, -20, 140, 140)
    return GridMap(AxisMap(rows), AxisMap(cols), Drift(box, drift_at(*np.meshgrid(*Drift.knots(box), indexing="ij"))))


def test_under_a_drift_both_resamplers_put_a_ramp_where_the_drift_says():
    mapping, optics, coarse, fine = drifting(), Optics((0, 0), (2, 2)), Box(0, 0, 30, 40), Box(16, 16, 100, 100)
    places = np.mgrid[16:100, 16:100] + 0.5
    nominal = np.float32((np.indices(coarse.shape) + 0.5) * [[[4]], [[3]]])
    for axis, (ramp, place) in enumerate(zip(nominal, places, strict=True)):
        upsampled = upsampling(mapping, optics, coarse, fine).forward(ramp)
        np.testing.assert_allclose(upsampled, place - drift_at(*places)[axis], atol=0.12)
        back = observation(mapping, optics, fine, coarse).forward(upsampled)
        np.testing.assert_allclose(back[7:21, 9:29], ramp[7:21, 9:29], atol=0.03)


@pytest.mark.parametrize("scales", [(4, 3), (1, 1), (-2.5, 2)])
def test_under_a_drift_the_adjoints_hold_and_a_part_equals_the_whole(scales):
    mapping, optics = drifting(*scales).shifted((75 * (scales[0] < 0), 0)), Optics((0.4, -1), (1.5, 2))
    coarse, fine, part = Box(0, 0, 29, 37), Box(3, 2, 70, 83), Box(11, 21, 40, 52)
    x, y = noise(*fine.shape), noise(*coarse.shape, seed=1)
    observe, upsample = observation(mapping, optics, fine, coarse), upsampling(mapping, optics, coarse, fine)
    assert np.vdot(observe.forward(x), y) == pytest.approx(np.vdot(x, observe.adjoint(y)), rel=1e-3)
    assert np.vdot(upsample.forward(y), x) == pytest.approx(np.vdot(y, upsample.adjoint(x)), rel=1e-3)
    piece = upsampling(mapping, optics, coarse, part).forward(y)
    np.testing.assert_allclose(piece, upsample.forward(y)[part.slices_in(fine)], atol=1e-5)


@given(axes, axes, st.integers(-30, 40), shapes)
def test_the_centres_within_a_box_are_those_that_locating_every_pixel_finds(rows, cols, corner, shape):
    mapping, coarse = GridMap(rows, cols, drifting().drift), Box(-9, -5, 20, 31)
    fine = Box(0, 0, 3 * shape[0], 3 * shape[1]).moved(corner, -corner)
    y, x = mapping.to_fine(coarse)
    expected = (y >= fine.top) & (y <= fine.bottom) & (x >= fine.left) & (x <= fine.right)
    np.testing.assert_array_equal(mapping.centres_within(coarse, fine), expected)


@given(shapes, st.integers(0, 4))
def test_dilate_matches_scipy(shape, radius):
    mask = noise(*shape) > 2
    np.testing.assert_array_equal(dilate(mask, radius), ndimage.maximum_filter(mask, 2 * radius + 1))


def test_round_trip_gain_is_what_upsampling_and_observing_do_to_a_wave():
    mapping, optics = GridMap(AxisMap(8), AxisMap(8)), Optics((0, 0), (4, 4))
    coarse, fine = Box(0, 0, 4, 60), Box(0, 0, 32, 480)
    wave = np.tile(np.cos(2 * np.pi * 0.3 * np.arange(60)), (4, 1)).astype(np.float32)
    back = observation(mapping, optics, fine, coarse).forward(upsampling(mapping, optics, coarse, fine).forward(wave))
    np.testing.assert_allclose(back[:, 10:50], round_trip_gain(0.5, np.array(0.3)) * wave[:, 10:50], atol=2e-3)


def test_inject_matches_three_separate_upsamplings():
    operator = upsampling(GridMap(AxisMap(4), AxisMap(3)), Optics((1, -2), (1, 1)), Box(0, 0, 9, 11), Box(0, 0, 37, 31))
    coarse, pan, out = noise(5, 9, 11), noise(40, 36, seed=1), np.zeros((3, 37, 31), np.float32)
    *bases, first_gain, second_gain, low = dense(operator.rows) @ coarse @ dense(operator.cols).T
    for extra, added in (None, 0), ((noise(38, 31, seed=2), (1, 0)), noise(38, 31, seed=2)[1:]):
        inject(operator, coarse[:2], coarse[2:4], coarse[4], (pan, (2, 5)), extra, [0.5, -1], out, [2, 0])
        detail = pan[2:39, 5:] - low
        expected = bases[1] + second_gain * detail - added, 0 * low, bases[0] + first_gain * detail + 0.5 * added
        np.testing.assert_allclose(out, expected, atol=1e-5)


@pytest.mark.parametrize("ratio", [0.7, 1, 2, 4, 4.02, 3.3, -4])
def test_both_ways_across_match_the_matrix_at_any_ratio(ratio):
    mapping = GridMap(AxisMap(4), AxisMap(ratio, 0 if ratio > 0 else 400))
    operator = upsampling(mapping, Optics((0, 1.3), (1, 1)), Box(0, 0, 5, 100), Box(0, -3, 20, round(101 * abs(ratio))))
    image, out = noise(5, 100), np.empty((1, *operator.shape), np.float32)
    np.testing.assert_allclose(operator.across(image), image @ dense(operator.cols).T, atol=1e-5)
    inject(operator, [image], [0 * image], image, (np.ones_like(out[0]), (0, 0)), None, [0], out, [0])
    np.testing.assert_allclose(out[0], dense(operator.rows) @ image @ dense(operator.cols).T, atol=1e-5)


def test_a_long_wiener_filter_has_the_textbook_response():
    passed = gaussian_response((0.7, 1.0))

    def disturbance(fy, fx):
        return 0.01 * (1 - passed(fy, fx))

    quadrant = wiener_filter(passed, lambda fy, fx: np.ones_like(fy + fx), disturbance, (14, 14))
    fy, fx = np.abs(np.fft.fftfreq(64))[:, None], np.fft.rfftfreq(64)
    ideal = passed(fy, fx) / (passed(fy, fx) ** 2 + disturbance(fy, fx))
    np.testing.assert_allclose(np.abs(np.fft.rfft2(unfold(quadrant), (64, 64))), ideal, atol=0.05)
    assert unfold(quadrant).sum() == pytest.approx(1, abs=1e-5)


@given(shapes, st.floats(0, 1), st.integers(1, 6))
def test_fill_matches_ring_by_ring_averaging(shape, share, halo):
    valid = np.random.default_rng(1).random(shape) < share**3
    image = np.where(valid, noise(*shape), np.nan).astype(np.float32)
    expected, known = np.nan_to_num(image), valid
    for _ in range(halo):
        total, count = (ndimage.correlate(z, np.ones((3, 3)), mode="constant") for z in (expected, known * 1.0))
        expected, known = np.where(known, expected, total / np.maximum(count, 1)), count > 0
    fill(image, valid, halo)
    np.testing.assert_allclose(image, expected, atol=1e-5)


def test_smoothness_steps_converge_to_total_variation_denoising():
    image = noise(21, 27) + 5 * (np.arange(27) > 12).astype(np.float32)
    expected = denoise_tv_chambolle(image.astype(float), weight=0.5, eps=0, max_num_iter=4000)
    project_smoothness(image, 0.5, 2000)
    np.testing.assert_allclose(image, expected, atol=0.01)


def test_data_steps_reach_the_slab_and_leave_its_members_alone():
    truth, psf = 10 * noise(20, 24), (0.5, 0.6)
    observed, member, estimate = blur(truth, psf), truth + 0.4, np.zeros_like(truth)
    problem = Problem.of_image(Box(0, 0, 20, 24), observed, Gaussian(psf))
    project_data(member, problem, 0.5)
    np.testing.assert_array_equal(member, truth + 0.4)
    for _ in range(400):
        project_data(estimate, problem, 0.5)
    assert np.abs(ndimage.gaussian_filter(estimate, psf) - observed).max() < 0.51


def test_amplitude_set_clips_but_keeps_what_was_observed_beyond_it():
    estimate, observed = np.float32([[-5, 300, 400, -9, 7]]), np.float32([[1, 250, 350, -3, 9]])
    project_amplitude(estimate, observed, 0, 255)
    np.testing.assert_array_equal(estimate, [[0, 255, 350, -3, 7]])


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"])
def test_integers_are_rounded_and_clipped_not_truncated_or_wrapped(dtype):
    limits = np.iinfo(dtype)
    encoded = Encoding(dtype).encode(np.float32([[[1.9, 2.4, -1e30, 1e30]]]), None)
    np.testing.assert_allclose(encoded[0, 0], [2, 2, float(limits.min), float(limits.max)], rtol=2e-7)


@pytest.mark.parametrize(("dtype", "nodata"), [("uint8", 0), ("uint8", 255), ("int16", -9999), ("float32", 0)])
def test_only_invalid_pixels_get_the_nodata_value(dtype, nodata):
    pixels = np.float32([[[nodata, nodata, 7]]])
    kept, dropped, _ = Encoding(dtype, nodata).encode(pixels, np.array([[[True, False, True]]]))[0, 0].tolist()
    assert dropped == nodata
    assert 0 < abs(kept - nodata) <= 1


def test_scratch_memory_is_reused_only_after_its_last_view_is_gone():
    scratch.release()
    first = scratch.empty((250, 250))
    address, view = first.ctypes.data, first[10:].T
    del first
    second = scratch.empty((250, 250))
    assert not np.shares_memory(view, second)
    del view
    assert scratch.empty((250, 250)).ctypes.data == address


def test_one_large_scratch_array_takes_the_place_of_several_small_ones():
    scratch.release()
    small = [scratch.empty((250, 251)) for _ in range(4)]
    address, last = small[0].ctypes.data, scratch.empty((250, 251))
    small.clear()
    large = scratch.empty((4, 250, 251))
    assert large.ctypes.data == address and not np.shares_memory(large, last)


def test_scratch_arrays_keep_their_values_as_others_come_and_go(monkeypatch):
    monkeypatch.setattr(scratch, "_SLAB", 2**20)  # some arrays are larger
    scratch.release()
    rng, held = np.random.default_rng(0), {}
    for step in range(300):
        held[step] = scratch.empty((int(rng.integers(1, 400_000)),), rng.choice(["uint16", "float32"]))
        held[step].fill(step)
        if len(held) > 8:
            assert (held.pop(dropped := rng.choice(list(held))) == dropped).all()
    scratch.release()
    assert all((array == step).all() for step, array in held.items())
