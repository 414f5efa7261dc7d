"""Least squares with a penalty on curvature (Miller, 1970), even or eased at edges (Katsaggelos et al., 1991)."""

import math
from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Frequencies, Solver
from geofuse.ops.jit import Image
from geofuse.ops.priors import Curvature, local_variance
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Gains
from geofuse.ops.solvers import Regularised, Steps, record_steps

_ALPHAS = np.geomspace(1e-5, 10, 49).tolist()
_LEAST_WEIGHT = 0.02
_MOST_ROUNDS = {"cg": 60, "steepest": 200, "fixed": 400}


def fit(survey: BandSurvey, alpha: float | None, solver: str, iterations: int | None) -> Solver:
    return adaptive(survey, alpha, 0, solver, iterations)


def adaptive(survey: BandSurvey, alpha: float | None, mu: float | None, solver: str, iterations: int | None) -> Solver:
    noise = survey.noise**2 if survey.scale == 1 else 0  # an upsampled mean holds next to none
    easing = 2 / survey.typical(lambda one: local_variance(one.start)) if mu is None else mu

    def weights(problem: Problem) -> Image:
        excess = np.maximum(local_variance(problem.start) - np.float32(noise), 0)
        return np.maximum(1 / (1 + np.float32(easing) * excess), np.float32(_LEAST_WEIGHT))

    even = survey.best(_ALPHAS, lambda at, a: at.blur.conj() / (np.abs(at.blur) ** 2 + Curvature(a).gain(at.fy, at.fx)))
    usual = float(survey.pooled(weights).mean()) if easing else 1
    strength = even / usual**2 if alpha is None else alpha

    def system(problem: Problem) -> Regularised:
        return Regularised(problem, Curvature(strength, weights(problem) if easing else None))

    if iterations is None:
        at = survey.frequencies
        least = (np.abs(at.blur) ** 2 + Curvature(strength * usual).gain(at.fy, at.fx)).min() / (1 + 4 * strength)
        condition = 1 / max(least, 1e-9)
        needed = {"cg": 2.5 * math.sqrt(condition), "steepest": 1.5 * condition, "fixed": 3 * condition}[solver]
        iterations = min(math.ceil(needed), _MOST_ROUNDS[solver])
    if solver == "fixed":
        steps: Steps = [(1.0, 0.0)] * iterations
    else:
        steps = record_steps(list(map(system, survey.samples)), iterations, conjugate=solver == "cg")

    def estimates(problem: Problem) -> Iterator[Image]:
        return system(problem).solve(steps)

    loosest = Curvature(strength * (_LEAST_WEIGHT if easing else 1))
    halo = survey.halo(lambda at: _gain(at, loosest, 1 + 4 * strength, steps))
    return Solver(estimates, halo, {"alpha": strength, "iterations": len(steps)} | ({"mu": easing} if easing else {}))


def _gain(at: Frequencies, prior: Curvature, diagonal: float, steps: Steps) -> Gains:
    """Take the steps at each frequency."""
    normal = (np.abs(at.blur) ** 2 + prior.gain(at.fy, at.fx)) / diagonal
    pull, gain, move = at.blur.conj() / diagonal, np.ones_like(at.blur), np.zeros_like(at.blur)
    for length, momentum in steps:
        move = length * (pull - normal * gain) + momentum * move
        gain += move
    return gain
