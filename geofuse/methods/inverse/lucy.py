"""The iteration of Richardson (1972) and Lucy (1974), with the total variation term of Dey et al. (2006)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.jit import Image
from geofuse.ops.priors import Tension, slope_energy
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import descend

_STABLE_TENSION = 0.1  # more would overshoot, and tiles would then disagree


@dataclass(frozen=True)
class Lucy:
    tv: float
    floor: float  # the level that counts as no light
    dimmest: float  # light under this much is taken as this much

    @classmethod
    def of(cls, survey: BandSurvey, tv: float) -> "Lucy":
        values = survey.pooled(lambda one: one.start)
        least, spread = float(values.min()), float(values.std())
        return cls(tv, 0 if least >= 0 else least - spread, max(survey.noise, 1e-3 * spread, 1e-15))

    def change(self, problem: Problem, estimate: Image) -> Image:
        """Return what one multiplicative step adds to the estimate of a single image."""
        floor, dimmest = np.float32(self.floor), np.float32(self.dimmest)
        (seen,), light = problem.predict(estimate), np.maximum(estimate - floor, 0)
        factor = problem.correction([(problem.views[0].observed - seen) / np.maximum(seen - floor, dimmest)])
        if self.tv:
            # Slopes too faint for a stable step count as smooth, not as edges.
            faint = np.maximum(light * np.float32(self.tv / _STABLE_TENSION), dimmest)
            smoothing = Tension(np.float32(self.tv) / np.sqrt(slope_energy(estimate) + faint**2))(estimate)
            factor = (factor - smoothing) / (1 + smoothing)
        return np.multiply(light, np.maximum(factor, -1), out=factor)


def fit(survey: BandSurvey, tv: float, iterations: int | None) -> Solver:
    lucy, rounds = Lucy.of(survey, tv), survey.best_rounds() if iterations is None else iterations

    def estimates(problem: Problem) -> Iterator[Image]:
        return descend(problem.start, partial(lucy.change, problem), [(1, 0)] * rounds)

    # Around an even level it is plain descent; bright points take larger steps.
    halo = survey.halo(lambda at: at.after(4 * rounds)) + (math.ceil(2 * math.sqrt(rounds)) if tv else 0)
    return Solver(estimates, halo, {"iterations": rounds})
