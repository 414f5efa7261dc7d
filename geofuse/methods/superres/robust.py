"""The default super-resolution: least squares with a smoothness that gives way at edges.

Cloud and change are already weighted out of the problem. Each round solves it under springs between neighbouring
pixels, then slackens the springs where the estimate is steep, which minimises an edge-preserving penalty.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image
from geofuse.ops.priors import Smoothness, slope_energy
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import Regularised, chebyshev_steps, last

_WINDOW = 0.5  # pixels of a frame, over which slopes are pooled
_MISFIT_WINDOW = 1.0
_LEAST_DOUBT, _MOST_DOUBT = 0.5, 100.0
_FLATTEST = 0.05  # of the typical slope energy
_POWER = 0.8
_FEWEST_STEPS, _MOST_STEPS = 8, 32


def fit(survey: BandSurvey, smoothness: float, rounds: int) -> Solver:
    alpha = smoothness * survey.alpha

    def springs(energy: Image) -> Image:
        return np.float32(alpha) * (energy + np.float32(_FLATTEST)) ** np.float32(-_POWER)

    return reweighted(survey, springs, rounds, {"alpha": alpha})


def reweighted(
    survey: BandSurvey, springs: Callable[[Image], Image], rounds: int, measured: dict[str, object]
) -> Solver:
    """``springs`` gives each pixel's stiffness from the local slope energy over the typical one."""
    window, wide = (_WINDOW * survey.scale,) * 2, (_MISFIT_WINDOW * survey.scale,) * 2
    even = float(springs(np.ones(1, np.float32))[0])
    steps = chebyshev_steps(min(max(math.ceil(0.8 / math.sqrt(even)), _FEWEST_STEPS), _MOST_STEPS))

    def first(problem: Problem) -> Iterator[Image]:
        return Regularised(problem, Smoothness(np.full_like(problem.start, even))).solve(steps)

    def misfit(problem: Problem, estimate: Image) -> Image:
        squares = problem.correction([np.square(residual) for residual in problem.residuals(estimate)])
        return blur(squares, wide)

    solved = {one: last(first(one)) for one in survey.samples}
    typical = np.float32(survey.typical(lambda one: blur(slope_energy(solved[one]), window)))
    usual_misfit = np.float32(survey.typical(lambda one: misfit(one, solved[one])))

    def estimates(problem: Problem) -> Iterator[Image]:
        for estimate in first(problem):
            yield estimate
        for _ in range(rounds):
            stiffness = springs(blur(slope_energy(estimate), window) / typical)
            # Where the frames disagree more than usual, as at an edge that has moved, they earn less trust.
            stiffness *= np.clip(misfit(problem, estimate) / usual_misfit, _LEAST_DOUBT, _MOST_DOUBT)
            following = Regularised(problem, Smoothness(stiffness)).solve(steps, estimate)
            for estimate in following:
                yield estimate

    # Clean frames take slack springs and many steps, which carry a change further.
    halo = survey.alias_halo + survey.scale * (6 + rounds + max(len(steps) - _MOST_STEPS // 2, 0))
    return Solver(estimates, halo, measured | {"iterations": len(steps) * (1 + rounds)})
