"""One band's inverse problem over a box: views ``observed = sample(blur(scene)) + noise`` of one fine image.

Restoration has one view and no sampling. Super-resolution has a view a frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from geofuse.grid import Box
from geofuse.ops import scratch
from geofuse.ops.filters import half_plane
from geofuse.ops.jit import Image, Mask
from geofuse.ops.psf import Gaussian, Psf
from geofuse.ops.sampling import Sampler

_LEAST_COVER = 0.5  # of one view's; holes change slowly, so they carry no influence far


@dataclass(frozen=True, eq=False)
class View:
    observed: Image
    psf: Psf
    sampler: Sampler | None = None
    weight: Image | None = None  # of each observation, from 0 to 1


@dataclass(frozen=True, eq=False)
class Problem:
    box: Box
    views: Sequence[View]
    start: Image  # a first estimate, which solvers leave as it is
    valid: Mask | None = None  # where some view sees the box; None if everywhere
    coarse: Image | None = None  # the frames' mean on the first one's grid, from which `start` is upsampled
    density: float = 1.0  # the weight of the observations for each fine pixel, where none is masked or rejected
    frames: int = 1  # in the scene; some may have no view of this box

    @classmethod
    def of_image(cls, box: Box, observed: Image, psf: Psf, valid: Mask | None = None) -> "Problem":
        return cls(box, [View(observed, psf)], observed, valid)

    def alone(self) -> list["Problem"]:
        return [replace(self, views=[view], density=self.density / self.frames, frames=1) for view in self.views]

    def narrowed(self, factor: float) -> "Problem":
        """Return the problem under Gaussian blurs of ``factor`` times the width."""
        psfs = [Gaussian((factor * view.psf.sigma[0], factor * view.psf.sigma[1])) for view in self.views]
        return replace(self, views=[replace(view, psf=psf) for view, psf in zip(self.views, psfs, strict=True)])

    def predict(self, estimate: Image) -> list[Image]:
        blurred = {psf: psf.forward(estimate) for psf in {view.psf for view in self.views}}
        return [view.sampler.forward(blurred[view.psf]) if view.sampler else blurred[view.psf] for view in self.views]

    def residuals(self, estimate: Image) -> list[Image]:
        pairs = zip(self.views, self.predict(estimate), strict=True)
        return [np.subtract(view.observed, seen, out=seen) for view, seen in pairs]

    def back_project(self, residuals: Sequence[Image]) -> Image:
        """Return the adjoint of ``predict``, after the weights and over the density. It overwrites the residuals."""
        if self.views[0].sampler is None:
            return self.views[0].psf.adjoint(residuals[0])
        sums: dict[Psf, Image] = {}
        for view, residual in zip(self.views, residuals, strict=True):
            assert view.sampler and view.weight is not None
            if view.psf not in sums:
                sums[view.psf] = scratch.empty(self.box.shape)
                sums[view.psf].fill(0)
            view.sampler.add_adjoint(np.multiply(residual, view.weight, out=residual), sums[view.psf])
        total = reduce(np.add, (psf.adjoint(spread) for psf, spread in sums.items()))
        total *= np.float32(1 / self.density)
        return total

    def correction(self, residuals: Sequence[Image]) -> Image:
        """Return the local mean of the residuals: a step that never overshoots. It overwrites them."""
        step = self.back_project(residuals)
        if not np.isscalar(self.stiffness) or self.stiffness != 1:
            step /= self.stiffness
        return step

    @cached_property
    def cover(self) -> Image:
        """The weight of the observations around each pixel: about 1 where all count fully."""
        return self.back_project([np.ones_like(view.observed) for view in self.views])

    @cached_property
    def stiffness(self) -> Image | np.float32:
        """A diagonal that bounds the normal operator."""
        view = self.views[0]
        if view.sampler is None and isinstance(view.psf, Gaussian):
            return np.float32(1)
        return np.maximum(self.cover, _LEAST_COVER / self.frames) * np.float32(_greatest_power(view.psf))


def _greatest_power(psf: Psf) -> float:
    """It exceeds 1 only for a kernel with negative lobes."""
    if psf.taps.min() >= 0:
        return 1.0
    return float(np.abs(psf.gain(*half_plane(128))).max() ** 2)
