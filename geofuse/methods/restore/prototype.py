"""Projections onto a ball about another method's result, and onto the amplitude set (Papa, 2005).

The ball's radius is that of the error which the prototype is expected to keep. The thesis takes it from the true
image; here the noise that the prototype lets through stands in. Every tile moves by the share found in the survey.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofuse.methods.inverse.landweber import sirt
from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.methods.restore import rap
from geofuse.methods.restore.linear import modified_inverse
from geofuse.ops import scratch
from geofuse.ops.convex import project_amplitude
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem

_PARALLEL_ROUNDS = 12  # each halves the distance to the sets


def fit(survey: BandSurvey, prototype: str, projections: str, confidence: float) -> Solver:
    inner = {
        "sirt": lambda: sirt(survey, 1, None),
        "rap": lambda: rap.fit(survey, 0.13, None),
        "modified-inverse": lambda: modified_inverse(survey, 0.5),
    }[prototype]()
    few, random = replace(survey, samples=survey.samples[:4]), np.random.default_rng(0)
    solved = {one: scratch.copy(inner.solve(one)) for one in few.samples}

    def passed_noise(one: Problem) -> Image:
        noisier = one.start + random.normal(0, survey.noise, one.start.shape).astype(np.float32)
        return np.square(inner.solve(Problem.of_image(one.box, noisier, survey.psf)) - solved[one])

    distance = few.typical(lambda one: np.square(one.start - solved[one]))
    kept = min(math.sqrt(confidence * few.typical(passed_noise) / distance), 1)
    amplitude, parallel = survey.amplitude, projections == "parallel"

    def estimates(problem: Problem) -> Iterator[Image]:
        yield (estimate := scratch.copy(problem.start))
        centre = inner.solve(problem)
        on_ball = centre + np.float32(kept) * (estimate - centre)
        for _ in range(_PARALLEL_ROUNDS * parallel):
            clipped = scratch.copy(estimate)
            project_amplitude(clipped, problem.start, *amplitude)
            yield (estimate := (on_ball + clipped) / 2)
        estimate = estimate if parallel else on_ball
        project_amplitude(estimate, problem.start, *amplitude)
        yield estimate

    return Solver(estimates, inner.halo, inner.measured | {"kept": kept})
