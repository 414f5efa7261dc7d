"""Adding back what the estimate fails to explain, and stopping before the noise takes over."""

from collections.abc import Iterator

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.convex import project_amplitude
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import descend


def van_cittert(survey: BandSurvey, step: float, iterations: int | None, reblur: bool = True) -> Solver:
    reblur = reblur or bool(survey.frequencies.blur.real.min() < -0.01)  # where the gain is negative, errors would grow
    rounds = survey.best_rounds(step, reblur) if iterations is None else iterations

    def estimates(problem: Problem) -> Iterator[Image]:
        def downhill(estimate: Image) -> Image:
            residuals = problem.residuals(estimate)
            return problem.correction(residuals) if reblur else residuals[0]

        return descend(problem.start, downhill, [(step, 0)] * rounds)

    return Solver(estimates, survey.halo(lambda at: at.after(rounds, step, reblur)), {"iterations": rounds})


def sirt(survey: BandSurvey, step: float, iterations: int | None) -> Solver:
    """All the hyperplanes at once, then the amplitude set (Papa, 2005)."""
    free, amplitude = van_cittert(survey, step, iterations), survey.amplitude

    def estimates(problem: Problem) -> Iterator[Image]:
        for estimate in free.estimates(problem):
            project_amplitude(estimate, problem.start, *amplitude)
            yield estimate

    return Solver(estimates, free.halo, free.measured)
