"""The default restoration: projections onto convex sets from a locally adaptive prototype (Papa, 2005).

The prototype is a Wiener filter whose strength follows the local activity: bold at edges, gentle where
the ground is flat and only noise could be sharpened.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.methods.restore.linear import capped_leak, filter_for
from geofuse.ops import scratch
from geofuse.ops.convex import project_amplitude, project_data, project_smoothness
from geofuse.ops.filters import gaussian_radius
from geofuse.ops.jit import Image, kernel
from geofuse.ops.priors import DETAIL_SIGMA, local_variance
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Filter

# The log of the local signal power over the scene's, for each filter of the bank; evenly spaced.
_LEVELS = -3.0, -1.5, 0.0, 1.5, 3.0
_AVERAGE = _LEVELS.index(0.0)
_ACTIVITY_WINDOW = 1.5, 1.5
_LEAST_ACTIVITY = 0.02
_DATA_TOLERANCE = 3.0  # noise sigmas
_SMOOTHNESS = 0.28  # total-variation weight, over the noise that the average filter lets through
_SMOOTHNESS_STEPS, _ROUNDS = 4, 2
_BINDING_LEAK = 1e-3  # a gain of 16; the noise alone seldom allows more


@dataclass(frozen=True, eq=False)
class PocsSolver:
    bank: Sequence[Filter]
    mean_activity: float
    noise: float
    smoothness: float
    amplitude: tuple[float, float]
    rounds: int
    capped: bool

    def estimates(self, problem: Problem) -> Iterator[Image]:
        yield (observed := problem.start)
        yield (estimate := self.prototype(observed))
        # Steps toward the observation itself would climb past a cap on the gain.
        vouched = problem.predict(estimate)[0] if self.capped and self.rounds else observed
        for _ in range(self.rounds):
            project_smoothness(estimate, self.smoothness, _SMOOTHNESS_STEPS)
            # Smoothing also takes contrast that the data vouch for; the gentlest filter puts it back.
            (misfit,) = problem.predict(estimate)
            estimate += self.bank[0](np.subtract(vouched, misfit, out=misfit))
            yield estimate
        project_data(estimate, problem, _DATA_TOLERANCE * self.noise)
        project_amplitude(estimate, observed, *self.amplitude)
        yield estimate

    def prototype(self, observed: Image) -> Image:
        average = self.bank[_AVERAGE](observed)
        place = local_variance(average, _ACTIVITY_WINDOW)
        place *= np.float32(1 / self.mean_activity)
        place += np.float32(_LEAST_ACTIVITY)
        np.log(place, out=place).clip(_LEVELS[0], _LEVELS[-1], out=place)
        estimate = scratch.copy(average)
        for index, level in enumerate(_LEVELS):
            if index != _AVERAGE:
                filtered = self.bank[index](observed)
                spacing = np.float32(_LEVELS[1] - _LEVELS[0])
                blend(filtered.ravel(), average.ravel(), place.ravel(), np.float32(level), spacing, estimate.ravel())
        return estimate


def fit(survey: BandSurvey, rounds: int | None, max_gain: float) -> Solver:
    rounds = _ROUNDS * survey.spectrum.smooths if rounds is None else rounds
    leak = capped_leak(survey, max_gain)
    bank, (radius, *_) = zip(*(filter_for(survey, leak, math.exp(level)) for level in _LEVELS), strict=True)
    average, point = bank[_AVERAGE], np.pad(np.ones((1, 1), np.float32), radius)
    activity = survey.typical(lambda sample: local_variance(average(sample.start), _ACTIVITY_WINDOW))
    smoothness = _SMOOTHNESS * survey.noise * float(np.linalg.norm(average(point)))
    pocs = PocsSolver(bank, activity, survey.noise, smoothness, survey.amplitude, rounds, leak > _BINDING_LEAK)

    prototype = radius + gaussian_radius(DETAIL_SIGMA[0]) + gaussian_radius(_ACTIVITY_WINDOW[0])
    blurring = survey.psf.radius
    halo = prototype + rounds * (_SMOOTHNESS_STEPS + blurring + radius) + 2 * blurring
    return Solver(pocs.estimates, halo, {"rounds": rounds})


@kernel
def blend(filtered: Image, average: Image, place: Image, level: np.float32, spacing: np.float32, out: Image) -> None:
    """Add one filter's share of a linear interpolation between the levels of the bank."""
    for i in range(len(out)):
        share = max(np.float32(1) - abs(place[i] - level) / spacing, np.float32(0))
        out[i] += share * (filtered[i] - average[i])
