"""The values that the ground can plausibly have, judged from the frames around each place.

Undoing a blur is linear, and the ground is not: it has a floor, the light that the air scatters into the deepest
shadow. Left alone, a method digs through that floor at every narrow shadow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # loads a submodule on first use

from geofuse.methods.inverse.protocol import Solver
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image
from geofuse.ops.problem import Problem

HALO = 7  # pixels of a frame
_WINDOW, _SEAM_SIGMA, _RINGING = 5, 0.4, (0.6, 0.6)
# How far a value may lie under and over those around it, in ranges of those values, and beyond the scene's extremes.
# Small things can be much brighter than any pixel of a frame, but hardly darker.
_UNDER, _OVER = 2.0, 5.0
_UNDER_DARKEST, _OVER_BRIGHTEST = 0.1, 0.75
# In a scene with no negative values, the least share of the darkest value around, and of the scene's.
_OF_LOW, _OF_DARKEST = 0.4, 0.75


@dataclass(frozen=True)
class Limits:
    """Those of one band."""

    darkest: float
    brightest: float
    scale: int

    @classmethod
    def of(cls, samples: Sequence[Problem], scale: int) -> "Limits":
        seen = [(one.coarse, one.valid) for one in samples if one.coarse is not None and one.valid is not None]
        values = np.concatenate([image[valid[::scale, ::scale]] for image, valid in seen])
        if not len(values):
            return cls(-np.inf, np.inf, scale)
        # Aligning a frame rings at edges, which its own pixels do not.
        own = [view.observed[view.weight > 0] for one in samples for view in one.views if view.weight is not None]
        darkest = max(values.min(), min((one.min() for one in own if len(one)), default=-np.inf))
        return cls(float(darkest), float(values.max()), scale)

    def around(self, coarse: Image) -> tuple[Image, Image]:
        """Return the least and the most for each fine pixel of an image on the first frame's grid."""
        low, high = scipy.ndimage.minimum_filter(coarse, _WINDOW), scipy.ndimage.maximum_filter(coarse, _WINDOW)
        # The survey may have missed the extremes.
        darkest = np.minimum(scipy.ndimage.minimum_filter(blur(coarse, _RINGING), _WINDOW), self.darkest)
        span, brightest = high - low, np.maximum(high, self.brightest)
        least = np.maximum(low - _UNDER * span, np.minimum(low, darkest - _UNDER_DARKEST * span))
        most = np.minimum(high + _OVER * span, brightest + _OVER_BRIGHTEST * span)
        if self.darkest >= 0:
            least = np.maximum(least, np.minimum(low, np.maximum(_OF_LOW * low, _OF_DARKEST * darkest)))
        return self._enlarged(least), self._enlarged(most)

    def _enlarged(self, coarse: Image) -> Image:
        return blur(coarse.repeat(self.scale, axis=0).repeat(self.scale, axis=1), (_SEAM_SIGMA * self.scale,) * 2)


def solve_within(solver: Solver, problem: Problem, least: Image, most: Image) -> Image:
    """Each estimate is clipped in place, so the later steps make up for it in the pixels nearby."""
    for estimate in solver.estimates(problem):
        np.minimum(np.maximum(estimate, least, out=estimate), most, out=estimate)
    return estimate
