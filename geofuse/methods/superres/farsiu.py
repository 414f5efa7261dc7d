"""An L1 data term with bilateral total variation (Farsiu et al., 2004).

The steps shrink, as a subgradient method needs. Each sign is rounded off within one step of zero, where it would
only chatter; chatter would also make tiles disagree.
"""

import math
from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.jit import Image
from geofuse.ops.priors import local_variance
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import descend

_SHIFTS = [(dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) > (0, 0)]
_DECAY = 0.6  # of a neighbour's weight with each pixel of distance
_STRENGTH = 3.0  # times the noise over the scene's slopes, for each observation of a fine pixel
_STABLE = 0.4  # the most that the penalty may pull for each DN of difference


def fit(survey: BandSurvey, weight: float | None, iterations: int) -> Solver:
    contrast = math.sqrt(survey.typical(lambda one: local_variance(one.start)))
    sizes = np.geomspace(max(8 * contrast, survey.noise), survey.noise, iterations).tolist()
    strength = _STRENGTH * math.sqrt(survey.alpha / survey.samples[0].density) if weight is None else weight
    decays = [_DECAY ** (dy + abs(dx)) for dy, dx in _SHIFTS]
    pull = strength * survey.noise / sum(decays)  # in DN, for a neighbour at no distance
    soft = max(2 * pull * sum(decays) / _STABLE, survey.noise)

    def estimates(problem: Problem) -> Iterator[Image]:
        size = iter(sizes)

        def downhill(estimate: Image) -> Image:
            limit = np.float32(next(size))
            step = problem.correction([residual.clip(-limit, limit) for residual in problem.residuals(estimate)])
            height, width = estimate.shape
            for (dy, dx), decay in zip(_SHIFTS, decays, strict=True):
                here = np.s_[: height - dy, max(-dx, 0) : width - max(dx, 0)]
                there = np.s_[dy:, max(dx, 0) : width - max(-dx, 0)]
                sign = (estimate[here] - estimate[there]).clip(-soft, soft) * np.float32(decay * pull / soft)
                step[here] -= sign
                step[there] += sign
            return step

        return descend(problem.start, downhill, [(1, 0)] * iterations)

    return Solver(estimates, survey.alias_halo + 4 * survey.scale, {"weight": strength})
