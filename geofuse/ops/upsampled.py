"""The blur of an image that was sampled coarsely, and then upsampled to the grid on which it is to be restored.

Cubic upsampling loses nothing. With it in the model, one inversion undoes the blur and the sampling together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import YX, AxisMap, Box, GridMap
from geofuse.ops.filters import Response, convolve
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.observation import CUBIC_RADIUS, Optics, observation, upsampling
from geofuse.ops.psf import Filter, Gains, Gaussian, filter_radius
from geofuse.ops.resample import Resampler, keys
from geofuse.ops.short_filters import fitted_filter

_DETECTOR_SIGMA = 12**-0.5  # of a square pixel with no other blur


def finer(scale: int) -> GridMap:
    """Return the mapping from a grid to that of the same footprint with pixels ``scale`` times smaller."""
    return GridMap(AxisMap(scale), AxisMap(scale))


def upsampled(image: Image, scale: int) -> Image:
    return image if scale == 1 else _upsampling(Box(0, 0, *image.shape), scale).forward(image)


def repeated(pixels: NDArray[Any], scale: int) -> NDArray[Any]:
    return pixels if scale == 1 else pixels.repeat(scale, axis=-2).repeat(scale, axis=-1)


@dataclass(frozen=True)
class UpsampledBlur:
    """It acts on fine images that cover whole coarse pixels. Its ``taps`` and ``gain`` leave out the aliases."""

    sigma: YX  # of the camera, in fine pixels
    scale: int

    @classmethod
    def of(cls, sigma: YX, scale: int) -> "UpsampledBlur":
        """``sigma`` is in coarse pixels."""
        return cls((scale * max(sigma[0], _DETECTOR_SIGMA), scale * max(sigma[1], _DETECTOR_SIGMA)), scale)

    @property
    def taps(self) -> Image:
        lags = np.arange(-CUBIC_RADIUS * self.scale, CUBIC_RADIUS * self.scale + 1)
        camera, cubic = Gaussian(self.sigma).taps, keys(lags / self.scale) / self.scale
        return np.outer(*(np.convolve(camera.sum(axis=axis), cubic) for axis in (1, 0))).astype(np.float32)

    @property
    def radius(self) -> int:
        return Gaussian(self.sigma).radius + CUBIC_RADIUS * self.scale

    def forward(self, image: Image) -> Image:
        down, up = self._passes(image)
        return up.forward(down.forward(image))

    def adjoint(self, image: Image) -> Image:
        down, up = self._passes(image)
        return down.adjoint(up.adjoint(image))

    def gain(self, fy: Doubles, fx: Doubles) -> Gains:
        return self.camera_gain(fy, fx) * self.cubic_gain(fy, fx)

    def camera_gain(self, fy: Doubles, fx: Doubles) -> Doubles:
        return np.exp(-2 * np.pi**2 * ((self.sigma[0] * fy) ** 2 + (self.sigma[1] * fx) ** 2))

    def coarse_gain(self, fy: Doubles, fx: Doubles) -> Doubles:
        """Return the gain that the coarse image shows, with the aliases of a scene whose power falls as 1 / f^2."""
        folds = [(y, x) for y in (np.abs(fy), 1 - np.abs(fy)) for x in (fx, 1 - fx)]
        powers = [self.camera_gain(y / self.scale, x / self.scale) ** 2 / (y**2 + x**2 + 1e-12) for y, x in folds]
        return np.asarray(np.sqrt(np.sum(powers, axis=0) * (fy**2 + fx**2 + 1e-12)))

    def cubic_gain(self, fy: Doubles, fx: Doubles) -> Doubles:
        lags = np.arange(-CUBIC_RADIUS * self.scale, CUBIC_RADIUS * self.scale) + (1 - self.scale % 2) / 2
        rows, cols = (np.cos(2 * np.pi * f[..., None] * lags) @ keys(lags / self.scale) / self.scale for f in (fy, fx))
        return np.asarray(rows * cols)

    def inverse(self, ideal: Callable[[Doubles, Doubles], Gains], power: Response) -> tuple[Filter, int]:
        rows, cols = map(filter_radius, self.sigma)
        return partial(convolve, quadrant=fitted_filter(ideal, power, (rows, cols))), max(rows, cols)

    def _passes(self, image: Image) -> tuple[Resampler, Resampler]:
        fine = Box(0, 0, *image.shape)
        coarse = finer(self.scale).behind(fine)
        return observation(finer(self.scale), Optics((0, 0), self.sigma), fine, coarse), _upsampling(coarse, self.scale)


def _upsampling(coarse: Box, scale: int) -> Resampler:
    return upsampling(finer(scale), Optics((0, 0), (0, 0)), coarse, finer(scale).touching(coarse))
