"""The recursive least-mean-squares methods of Elad and Feuer (1999) and Costa and Bermudez (2007).

Each takes a problem with one view, whose start is the estimate after the frames before. That estimate stays on the
first frame's grid and the view holds the motion, which spares it a resampling for every frame.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from geofuse.errors import OptionError
from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.methods.superres.lms_model import Aliases
from geofuse.ops.filters import convolve
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import descend

_JITTER = 0.02  # the usual error of registration, in pixels of a frame
_LAPLACIAN = np.array([[-10 / 3, 2 / 3], [2 / 3, 1 / 6]], np.float32)


def fit(survey: BandSurvey, step: float | None, iterations: int, smoothing: float = 0) -> Solver:
    aliases, scale = Aliases.of(survey.psf, survey.scale), survey.scale
    scene = survey.spectrum.signal(aliases.frequencies[:, None], aliases.frequencies[None])
    scene[0, 0] = 0  # the level is known
    advised = partial(aliases.least_error_step, scene, survey.noise**2, _JITTER * scale, iterations, survey.frames)
    length = advised() if step is None else step
    if length >= aliases.longest_step:
        raise OptionError(
            f"`parameters={{'step': {step!r}}}`: the estimate would diverge. Give less than {aliases.longest_step:.3g}."
        )

    def estimates(problem: Problem) -> Iterator[Image]:
        # Smoothing acts only where this frame has data to hold against it.
        weight = np.float32(smoothing) * np.minimum(problem.cover * scale**2, 1) if smoothing else None

        def downhill(estimate: Image) -> Image:
            change = np.float32(length) * problem.back_project(problem.residuals(estimate))
            if weight is not None:
                laplacian = convolve(estimate, _LAPLACIAN)
                laplacian *= weight
                change -= convolve(laplacian, _LAPLACIAN)
            return change

        return descend(problem.start, downhill, [(1, 0)] * iterations)

    return Solver(estimates, survey.alias_halo, {"step": length})
