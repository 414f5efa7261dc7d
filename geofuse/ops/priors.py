"""Smoothness penalties, by their gradients. Edges are mirrored, so each operator is its own adjoint."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.filters import blur, convolve, detail
from geofuse.ops.jit import Doubles, Image, kernel

BENDING = 1.5  # the squared Laplacian's weight in `Smoothness`, over the squared slopes'
_LAPLACIAN = np.array([[1, -0.25], [-0.25, 0]], np.float32)
DETAIL_SIGMA = 1.0, 1.0


class Prior(Protocol):
    def __call__(self, image: Image) -> Image: ...

    @property
    def bound(self) -> Image | float:
        """A diagonal that bounds the operator."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """``alpha C'SC``, for the Laplacian ``C`` with 1 at its centre and local weights ``S`` of at most 1."""

    alpha: float
    weights: Image | None = None

    def __call__(self, image: Image) -> Image:
        laplacian = convolve(image, _LAPLACIAN)
        if self.weights is not None:
            laplacian *= self.weights
        return convolve(laplacian, np.float32(self.alpha) * _LAPLACIAN)

    @property
    def bound(self) -> float:
        return 4 * self.alpha

    def gain(self, fy: Doubles, fx: Doubles) -> Doubles:
        """Return the frequency response where the weights are 1."""
        return self.alpha * (np.sin(np.pi * fy) ** 2 + np.sin(np.pi * fx) ** 2) ** 2


@dataclass(frozen=True, eq=False)
class Tension:
    """Springs between neighbours: the gradient of half the weighted sum of their squared differences."""

    weights: Image  # of each pixel; a spring has the mean of its two

    def __call__(self, image: Image) -> Image:
        out = scratch.empty(image.shape)
        _tension(image, self.weights, out)
        return out

    @property
    def bound(self) -> Image:
        return convolve(self.weights, np.array([[4, 1], [1, 0]], np.float32))


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Tension, and bending with it: real scenes have less of the finest detail than springs alone expect."""

    weights: Image

    def __call__(self, image: Image) -> Image:
        pull = Curvature(16 * BENDING, self.weights)(image)
        return np.add(pull, Tension(self.weights)(image), out=pull)

    @property
    def bound(self) -> Image:
        return np.multiply(Tension(self.weights).bound, np.float32(1 + 8 * BENDING))


def slope_energy(image: Image) -> Image:
    """Return half the sum of each pixel's squared differences from its four neighbours."""
    energy = np.zeros_like(image)
    for lines, total in ((image, energy), (image.T, energy.T)):
        half = np.float32(0.5) * np.square(lines[1:] - lines[:-1])
        total[1:] += half
        total[:-1] += half
    return energy


def local_variance(image: Image, window: YX = DETAIL_SIGMA) -> Image:
    """Return the mean square of the detail around each pixel."""
    fine = detail(image, DETAIL_SIGMA)
    return blur(np.square(fine, out=fine), window)


@kernel
def _tension(image: Image, weights: Image, out: Image) -> None:
    height, width = image.shape
    half = np.float32(0.5)
    pulls = np.zeros(width + 1, np.float32)
    ahead = pulls[1:]
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        row, own, target = image[y], weights[y], out[y]
        right, right_weight = row[1:], own[1:]
        for x in range(width - 1):
            ahead[x] = (own[x] + right_weight[x]) * (row[x] - right[x])
        above, below, above_weight, below_weight = image[up], image[down], weights[up], weights[down]
        for x in range(width):
            upward = (own[x] + above_weight[x]) * (row[x] - above[x])
            target[x] = half * (upward + (own[x] + below_weight[x]) * (row[x] - below[x]) + ahead[x] - pulls[x])
