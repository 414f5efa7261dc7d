"""Restraining a restoration whose blur was not given: flat ground keeps its grain, and shadows some light."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops import scratch
from geofuse.ops.filters import blur, detail, gaussian_radius
from geofuse.ops.jit import Image, kernel
from geofuse.ops.lanes import greater, lesser
from geofuse.ops.problem import Problem

_WINDOW = 3  # pixels of the input, over which ground is flat or not
_FLATTEST = 15  # percent of the ground
_BUSY = 3  # times that ground's activity, from which the restoration counts in full
_BARE = 0.5  # times that, under which there is only noise, as on water; it loses half of its grain
_MOST_GRAIN = 1.3
_LEAST_LIGHT = 0.4  # of what was observed


def restrained(solver: Solver, survey: BandSurvey, scale: int) -> Solver:
    def grain(image: Image) -> Image:
        return detail(image, (scale, scale))

    def activity(fine: Image) -> Image:
        return blur(np.square(fine, out=scratch.empty(fine.shape)), (_WINDOW * scale,) * 2)

    before = survey.pooled(lambda one: grain(one.start))
    activities = survey.pooled(lambda one: activity(grain(one.start)))
    if not (varied := activities > 1e-6 * activities.mean()).any():  # saturated areas have no grain
        return solver
    calm = float(np.percentile(activities[varied], _FLATTEST))
    flat = varied & (activities <= calm)
    added, before = survey.pooled(lambda one: grain(solver.solve(one) - one.start))[flat], before[flat]
    shares = np.linspace(0, 1, 21)
    grains = before @ before + 2 * shares * (before @ added) + shares**2 * (added @ added)
    share = np.float32(shares[grains <= _MOST_GRAIN**2 * (before @ before)].max())
    unit = np.float32(1 / calm)
    least = np.float32(_LEAST_LIGHT if survey.amplitude[0] == 0 else -np.inf)

    def estimates(problem: Problem) -> Iterator[Image]:
        yield (observed := problem.start)
        estimate = scratch.copy(solver.solve(problem))
        fine = grain(observed)
        _restrain(observed.ravel(), fine.ravel(), activity(fine).ravel(), estimate.ravel(), unit, share, least)
        yield estimate

    return replace(
        solver, estimates=estimates, halo=max(solver.halo, gaussian_radius(scale) + gaussian_radius(_WINDOW * scale))
    )


@kernel
def _restrain(
    observed: Image,
    grain: Image,
    activity: Image,
    estimate: Image,
    unit: np.float32,
    share: np.float32,
    least: np.float32,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(estimate)):
        level, seen = activity[i] * unit, observed[i]
        busy = lesser(greater((level - one) / np.float32(_BUSY - 1), zero), one)
        bare = lesser(greater((one - level) / np.float32(1 - _BARE), zero), one)
        value = seen + (share + busy * (one - share)) * (estimate[i] - seen)
        value += bare * (seen - np.float32(0.5) * grain[i] - value)
        estimate[i] = greater(value, least * seen) if seen > 0 else value
