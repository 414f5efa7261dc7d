"""Methods that spread the frames' residuals back over the fine grid, each in its own way."""

from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.filters import blur, filter_both_ways
from geofuse.ops.jit import Image
from geofuse.ops.median import median
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import descend

_MOST_ROUNDS = 60
_LEAST_COVER = 0.3  # of a frame's, for it to have a vote
_SEAM_SIGMA = 0.25  # pixels of a frame
_LOW_PASS_RADIUS = 2  # pixels of a frame


def shift_add(survey: BandSurvey) -> Solver:
    """Each fine pixel is the weighted mean of the samples around it, measured from the upsampled mean to fill holes."""

    def estimates(problem: Problem) -> Iterator[Image]:
        points = problem.narrowed(0)
        return descend(problem.start, lambda estimate: points.correction(points.residuals(estimate)), [(1, 0)])

    return Solver(estimates, 4 * survey.scale)


def ibp(survey: BandSurvey, width: float, iterations: int | None) -> Solver:
    """Irani and Peleg (1991). A kernel narrower than the PSF converges in fewer steps than the adjoint does."""
    rounds = max(round(survey.best_rounds(most=_MOST_ROUNDS) * width**2), 1) if iterations is None else iterations

    def estimates(problem: Problem) -> Iterator[Image]:
        back = problem.narrowed(width)
        return descend(problem.start, lambda estimate: back.correction(problem.residuals(estimate)), [(1, 0)] * rounds)

    return Solver(estimates, survey.alias_halo, {"iterations": rounds})


def zomet(survey: BandSurvey, iterations: int | None) -> Solver:
    """Zomet et al. (2001): the median of the frames' corrections, not their mean."""
    rounds = survey.best_rounds(most=_MOST_ROUNDS) // 2 + 1 if iterations is None else iterations
    seams = (_SEAM_SIGMA * survey.scale,) * 2

    def estimates(problem: Problem) -> Iterator[Image]:
        frames = problem.alone()
        votes = np.stack([frame.cover > _LEAST_COVER for frame in frames])
        voters = np.maximum(votes.sum(axis=0, dtype=np.float32), 1)

        def downhill(estimate: Image) -> Image:
            pairs = zip(frames, problem.residuals(estimate), strict=True)
            corrections = np.stack([frame.correction([residual]) for frame, residual in pairs])
            chosen = median(corrections, votes, (corrections * votes).sum(axis=0) / voters)
            return blur(chosen, seams)  # where the median changes frame it has a crease, which no frame would undo

        return descend(problem.start, downhill, [(1, 0)] * rounds)

    return Solver(estimates, survey.alias_halo, {"iterations": rounds})


def papoulis_gerchberg(survey: BandSurvey, cutoff: float, iterations: int) -> Solver:
    """Papoulis (1975) and Gerchberg (1974): in turn, put back the known samples and cut off the high frequencies."""
    lags = np.arange(2 * _LOW_PASS_RADIUS * survey.scale + 1)
    taps = np.sinc(min(cutoff / survey.scale, 1) * lags) * np.cos(np.pi / 2 * lags / len(lags)) ** 2
    low_pass = (taps / (2 * taps.sum() - taps[0])).astype(np.float32)

    def estimates(problem: Problem) -> Iterator[Image]:
        points = problem.narrowed(0)

        def change(estimate: Image) -> Image:
            return filter_both_ways(estimate + points.correction(points.residuals(estimate)), low_pass) - estimate

        return descend(problem.start, change, [(1, 0)] * iterations)

    return Solver(estimates, survey.alias_halo + len(lags))
