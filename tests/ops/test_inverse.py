"""The operators and solvers under restoration and super-resolution, against scipy and dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import cg

from geofuse.grid import Box
from geofuse.ops.convex import project_rows
from geofuse.ops.filters import half_plane
from geofuse.ops.median import median
from geofuse.ops.priors import Curvature, Smoothness, Tension, slope_energy
from geofuse.ops.problem import Problem, View
from geofuse.ops.psf import Gaussian, Kernel
from geofuse.ops.sampling import Sampler
from geofuse.ops.solvers import Regularised, chebyshev_steps, descend, last, record_steps
from tests.support.signals import SKEW, noise

SHAPE = 11, 14


def matrix_of(operator, shape=SHAPE):
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    return np.transpose([np.concatenate(np.atleast_3d(operator(unit)), axis=None) for unit in units]).astype(float)


def frames_problem():
    random, views = np.random.default_rng(0), []
    for sigma in (0.5, 0.5, 0.8):
        sampler = Sampler.at(2.0 * np.indices((6, 7)) + random.uniform(0, 2, (2, 1, 1)), SHAPE)
        weight = random.random((6, 7), np.float32) * sampler.inside
        views.append(View(noise(6, 7, seed=len(views)), Gaussian((sigma, sigma)), sampler, weight))
    return Problem(Box(0, 0, *SHAPE), views, noise(*SHAPE), density=0.75, frames=3)


@pytest.mark.parametrize("shape", [SHAPE, (1, 2), (2, 9)])
@pytest.mark.parametrize("psf", [Kernel(SKEW), Gaussian((0.6, 1.1))], ids=["kernel", "gaussian"])
def test_a_psf_convolves_as_scipy_does_and_its_adjoint_is_its_transpose(psf, shape):
    image = noise(*shape)
    np.testing.assert_allclose(psf.forward(image), ndimage.convolve(image, psf.taps, mode="reflect"), atol=1e-5)
    np.testing.assert_allclose(matrix_of(psf.adjoint, shape), matrix_of(psf.forward, shape).T, atol=1e-6)


def test_a_kernels_gain_is_its_fourier_transform():
    point = np.roll(np.pad(SKEW, [(0, 13), (0, 11)]), (-1, -2), (0, 1))
    np.testing.assert_allclose(Kernel(SKEW).gain(*half_plane(16)), np.fft.rfft2(point), atol=1e-6)


def test_the_sampler_evaluates_scipys_b_spline():
    image, places = noise(*SHAPE), np.random.default_rng(0).uniform(-1, 15, (2, 9, 9))
    sampler = Sampler.at(places, SHAPE)
    expected = ndimage.map_coordinates(image, places - 0.5, prefilter=False)
    assert 20 < sampler.inside.sum() < 70
    np.testing.assert_allclose(sampler.forward(image), expected * sampler.inside, atol=1e-5)


def test_back_projection_is_the_weighted_adjoint_of_prediction():
    problem, residuals = frames_problem(), noise(3, 6, 7, seed=5)
    weights = np.ravel([view.weight for view in problem.views])
    expected = matrix_of(problem.predict).T @ (weights * residuals.ravel()) / problem.density
    np.testing.assert_allclose(problem.back_project(list(residuals)).ravel(), expected, atol=1e-5)


WEIGHTS = np.random.default_rng(2).random(SHAPE, np.float32)
PRIORS = {"curvature": Curvature(0.3, WEIGHTS), "tension": Tension(WEIGHTS), "smoothness": Smoothness(WEIGHTS**4)}


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("kind", ["frames", "kernel", "negative lobes"])
def test_priors_are_their_own_adjoints_and_the_scaled_system_has_eigenvalues_from_0_to_1(prior, kind):
    dense = matrix_of(prior)
    np.testing.assert_allclose(dense, dense.T, atol=1e-5)
    np.testing.assert_allclose(dense.sum(axis=1), 0, atol=1e-5)
    taps = SKEW if kind == "kernel" else np.float32([[-0.2, 1.4, -0.2]])
    problem = frames_problem() if kind == "frames" else Problem.of_image(Box(0, 0, *SHAPE), noise(*SHAPE), Kernel(taps))
    values = np.linalg.eigvals(matrix_of(Regularised(problem, prior).normal)).real
    assert values.min() > -1e-5 and 0.4 < values.max() < 1 + 1e-5


def test_tension_and_slope_energy_are_those_of_the_differences():
    image = noise(*SHAPE)
    np.testing.assert_allclose(Tension(np.ones_like(image))(image), -ndimage.laplace(image), atol=1e-5)
    assert slope_energy(image).sum() == pytest.approx(sum(np.square(np.diff(image, axis=a)).sum() for a in (0, 1)))


@pytest.mark.parametrize("kind", ["cg", "steepest", "chebyshev"])
def test_replayed_steps_reach_the_dense_solution(kind):
    system = Regularised(frames_problem(), Tension(np.full(SHAPE, 0.02, np.float32)))
    solution = np.linalg.solve(matrix_of(system.normal), system.downhill(np.zeros(SHAPE, np.float32)).ravel())
    steps = chebyshev_steps(40) * 6 if kind == "chebyshev" else record_steps([system], 300, kind == "cg")
    np.testing.assert_allclose(last(system.solve(steps)).ravel(), solution, atol=0.01)


def test_recorded_steps_are_those_of_conjugate_gradients(monkeypatch):
    monkeypatch.setattr("geofuse.ops.solvers._PROBE_SHARE", 0)
    problem = Problem.of_image(Box(0, 0, *SHAPE), noise(*SHAPE), Gaussian((0.8, 0.8)))
    system = Regularised(problem, Curvature(0.05))
    pull = system.downhill(np.zeros(SHAPE, np.float32)).ravel()
    expected, _ = cg(matrix_of(system.normal), pull.astype(float), problem.start.ravel().astype(float), maxiter=5)
    np.testing.assert_allclose(last(system.solve(record_steps([system], 5, True))).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("conjugate", [True, False])
def test_steps_from_a_sample_with_few_eigenvalues_blow_up_no_other(conjugate):
    wave = np.cos(np.pi * 0.5 * (np.indices((8, 16))[1] + 0.5)).astype(np.float32)
    sample = Regularised(Problem.of_image(Box(0, 0, 8, 16), wave, Gaussian((1.5, 1.5))), Curvature(1e-3))
    eigenvalues = np.linspace(0, 1, 999, dtype=np.float32)
    errors = last(descend(np.ones_like(eigenvalues), lambda x: -eigenvalues * x, record_steps([sample], 40, conjugate)))
    assert np.abs(errors).max() < 1.01 and np.abs(errors).mean() < 0.5


def test_a_sweep_of_row_projections_is_kaczmarz_in_the_scenes_colour_order():
    problem = Problem.of_image(Box(4, 7, 15, 21), noise(*SHAPE), Kernel(SKEW))
    rows, expected = matrix_of(problem.predict), np.zeros(np.prod(SHAPE))
    y, x = np.indices(SHAPE).reshape(2, -1)
    layers = (1 + ((y < 1) | (y >= 10))) * (1 + ((x < 2) | (x >= 12)))  # of the kernel, folded over the edges
    assert (np.square(rows).sum(axis=1) <= 1.0001 * layers * np.square(SKEW).sum()).all()
    for at in np.lexsort((x, (x + 7) % 5, y, (y + 4) % 3)):
        expected += 0.7 * (problem.start.flat[at] - rows[at] @ expected) * rows[at] / np.square(SKEW).sum() / layers[at]
    estimate = np.zeros(SHAPE, np.float32)
    project_rows(estimate, problem, 0.7)
    np.testing.assert_allclose(estimate.ravel(), expected, atol=1e-4)


def test_a_frame_alone_has_its_share_of_the_density():
    problem = frames_problem()
    np.testing.assert_allclose(np.mean([one.cover for one in problem.alone()], axis=0), problem.cover, atol=1e-5)
    assert replace(problem, frames=6).alone()[0].density == problem.density / 6


@given(st.integers(1, 9), st.floats(0, 1))
def test_the_median_lies_between_the_middle_values_nearest_the_leaning(count, share):
    stack, leaning = noise(count, 4, 5), noise(4, 5, seed=1)
    valid = np.random.default_rng(2).random(stack.shape) < share
    found = median(stack, valid, leaning)
    for at in np.ndindex(4, 5):
        values = stack[:, *at][valid[:, *at]]
        middles = [np.quantile(values, 0.5, method=way) for way in ("lower", "higher")] if len(values) else [-9, 9]
        assert found[at] == np.clip(leaning[at], *middles)
