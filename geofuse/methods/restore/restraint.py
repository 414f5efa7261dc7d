"""Restraining a restoration whose blur was not given: flat ground keeps its grain, and shadows some light."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops import scratch
from geofuse.ops.filters import blur, detail, gaussian_radius
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem

_WINDOW = 3  # pixels of the input, over which ground is flat or not
_FLATTEST = 15  # percent of the ground
_BUSY = 3  # times that ground's activity, from which the restoration counts in full
_MOST_GRAIN = 1.3
_LEAST_LIGHT = 0.4  # of what was observed


def restrained(solver: Solver, survey: BandSurvey, scale: int) -> Solver:
    def grain(image: Image) -> Image:
        return detail(image, (scale, scale))

    def activity(problem: Problem) -> Image:
        fine = grain(problem.start)
        return blur(np.square(fine, out=fine), (_WINDOW * scale,) * 2)

    activities, before = survey.pooled(activity), survey.pooled(lambda one: grain(one.start))
    if not (varied := activities > 1e-6 * activities.mean()).any():  # saturated areas have no grain
        return solver
    calm = float(np.percentile(activities[varied], _FLATTEST))
    flat = varied & (activities <= calm)
    added, before = survey.pooled(lambda one: grain(solver.solve(one) - one.start))[flat], before[flat]
    shares = np.linspace(0, 1, 21)
    grains = before @ before + 2 * shares * (before @ added) + shares**2 * (added @ added)
    share = np.float32(shares[grains <= _MOST_GRAIN**2 * (before @ before)].max())
    is_light = survey.amplitude[0] == 0

    def estimates(problem: Problem) -> Iterator[Image]:
        yield (observed := problem.start)
        estimate = scratch.copy(solver.solve(problem))
        if share < 1:
            held = activity(problem)
            held -= np.float32(_BUSY * calm)
            held *= (share - 1) / np.float32((_BUSY - 1) * calm)
            held.clip(0, 1 - share, out=held)
            estimate += np.multiply(held, np.subtract(observed, estimate, out=scratch.empty(held.shape)), out=held)
        if is_light:
            np.maximum(estimate, np.multiply(observed, np.float32(_LEAST_LIGHT)), out=estimate, where=observed > 0)
        yield estimate

    return replace(
        solver, estimates=estimates, halo=max(solver.halo, gaussian_radius(scale) + gaussian_radius(_WINDOW * scale))
    )
