"""Point spread functions: a Gaussian, or any kernel. Both mirror the image at its edges."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.filters import Response, blur, convolve, gaussian_radius, gaussian_response, gaussian_taps
from geofuse.ops.jit import Doubles, Image, kernel
from geofuse.ops.short_filters import cut_filter, fitted_filter

Gains = NDArray[Any]  # real or complex, by frequency
Filter = Callable[[Image], Image]

_WIDEST_FILTER = 24  # pixels from the centre


class Psf(Protocol):
    @property
    def sigma(self) -> YX:
        """Its standard deviation, in pixels."""

    @property
    def taps(self) -> Image:
        """The image of a point, with odd sides."""

    @property
    def radius(self) -> int: ...

    def forward(self, image: Image) -> Image: ...

    def adjoint(self, image: Image) -> Image: ...

    def gain(self, fy: Doubles, fx: Doubles) -> Gains:
        """Return the response to a column and a row of frequencies, in cycles per pixel."""

    def inverse(self, ideal: Callable[[Doubles, Doubles], Gains], power: Response) -> tuple[Filter, int]:
        """Return a short filter that acts like ``ideal`` on an image of this power spectrum, and its radius."""


@dataclass(frozen=True)
class Gaussian:
    sigma: YX

    @property
    def taps(self) -> Image:
        rows, cols = (np.pad(half, (len(half) - 1, 0), "reflect") for half in map(gaussian_taps, self.sigma))
        return np.outer(rows, cols)

    @property
    def radius(self) -> int:
        return gaussian_radius(max(self.sigma))

    def forward(self, image: Image) -> Image:
        return blur(image, self.sigma)

    adjoint = forward

    def gain(self, fy: Doubles, fx: Doubles) -> Gains:
        return gaussian_response(self.sigma)(fy, fx)

    def inverse(self, ideal: Callable[[Doubles, Doubles], Gains], power: Response) -> tuple[Filter, int]:
        radius = filter_radius(self.sigma[0]), filter_radius(self.sigma[1])
        return partial(convolve, quadrant=fitted_filter(ideal, power, radius)), max(radius)


@dataclass(frozen=True, eq=False)
class Kernel:
    taps: Image

    @cached_property
    def offsets(self) -> tuple[Doubles, Doubles]:
        rows, cols = (np.arange(side, dtype=float) - side // 2 for side in self.taps.shape)
        return rows, cols

    @property
    def centroid(self) -> YX:
        return float(self.taps.sum(axis=1) @ self.offsets[0]), float(self.taps.sum(axis=0) @ self.offsets[1])

    @property
    def sigma(self) -> YX:
        rows, cols = (
            math.sqrt(max(self.taps.sum(axis=1 - axis) @ (self.offsets[axis] - self.centroid[axis]) ** 2, 0))
            for axis in (0, 1)
        )
        return rows, cols

    @property
    def radius(self) -> int:
        return max(self.taps.shape) // 2

    def forward(self, image: Image) -> Image:
        out = scratch.empty(image.shape)
        padded = np.pad(image, [(side // 2,) * 2 for side in self.taps.shape], "symmetric")
        _correlate(padded, self.taps[::-1, ::-1].copy(), out)
        return out

    def adjoint(self, image: Image) -> Image:
        spread = scratch.empty(tuple(np.add(image.shape, self.taps.shape) - 1))
        _correlate(np.pad(image, [(side - 1,) * 2 for side in self.taps.shape]), self.taps, spread)
        return scratch.copy(_folded(_folded(spread, len(image)).T, image.shape[1]).T)

    def gain(self, fy: Doubles, fx: Doubles) -> Gains:
        rows, cols = (np.exp(-2j * np.pi * np.outer(f, at)) for f, at in zip((fy, fx), self.offsets, strict=True))
        return rows @ self.taps @ cols.T

    def inverse(self, ideal: Callable[[Doubles, Doubles], Gains], power: Response) -> tuple[Filter, int]:
        radius = 2 * filter_radius(max(self.sigma))
        return Kernel(cut_filter(ideal, radius)).forward, radius


def filter_radius(sigma: float) -> int:
    return min(math.ceil(5 * sigma) + 2, _WIDEST_FILTER)


def _folded(padded: Image, size: int) -> Image:
    """Add the margins' rows to those that they mirror, in place."""
    margin = (len(padded) - size) // 2
    inner, origins = padded[margin : margin + size], np.pad(np.arange(size), margin, "symmetric")
    for row in (*range(margin), *range(margin + size, len(padded))):
        inner[origins[row]] += padded[row]
    return inner


@kernel
def _correlate(padded: Image, taps: Image, out: Image) -> None:
    height, width = out.shape
    for y in range(height):
        target = out[y]
        for x in range(width):
            target[x] = 0
        for j in range(len(taps)):
            for i in range(0, taps.shape[1], 2):  # two taps a pass halve the traffic on `out`
                k = min(i + 1, taps.shape[1] - 1)
                first, second = taps[j, i], taps[j, k] if k > i else np.float32(0)
                a, b = padded[y + j, i:], padded[y + j, k:]
                for x in range(width):
                    target[x] = target[x] + first * a[x] + second * b[x]
