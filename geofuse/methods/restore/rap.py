"""Row-action projections: one pixel's hyperplane after another, then the amplitude set (Papa, 2005)."""

from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops import scratch
from geofuse.ops.convex import project_amplitude, project_rows
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem

_MOST_SWEEPS = 100


def fit(survey: BandSurvey, relaxation: float, iterations: int | None) -> Solver:
    pace = relaxation / float(np.square(survey.psf.taps).sum())  # steps of plain descent that a sweep is worth
    sweeps = min(max(round(survey.best_rounds() / pace), 1), _MOST_SWEEPS) if iterations is None else iterations
    amplitude = survey.amplitude

    def estimates(problem: Problem) -> Iterator[Image]:
        yield (estimate := scratch.copy(problem.start))
        for _ in range(sweeps):
            project_rows(estimate, problem, relaxation)
            project_amplitude(estimate, problem.start, *amplitude)
            yield estimate

    halo = survey.halo(lambda at: at.after(round(2 * pace * sweeps) + 1)) + 4 * survey.psf.radius
    return Solver(estimates, halo, {"iterations": sweeps})
