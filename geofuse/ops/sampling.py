"""Sampling a fine image at scattered places, through a cubic B-spline, and the adjoint of that.

The spline's weights are never negative, which keeps the solvers' step sizes safe. It blurs a little, by a
known amount that the PSF leaves out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, Mask, inline, kernel

SPLINE_VARIANCE = 1 / 3  # fine pixels squared


@dataclass(frozen=True, eq=False)
class Sampler:
    first: NDArray[np.int32]  # the flat index of each sample's top left tap, or -1 if its taps leave the image
    fractions: Image  # of a row, then of a column
    shape: tuple[int, int]  # of the fine image

    @classmethod
    def at(cls, places: Doubles, shape: tuple[int, int]) -> "Sampler":
        """``places`` holds rows, then columns; the first pixel's centre is 0.5."""
        corner = np.round(places - 1.5, 6)
        top, left = whole = np.floor(corner)
        inside = (top >= 0) & (top <= shape[0] - 4) & (left >= 0) & (left <= shape[1] - 4)
        first = np.where(inside, top * shape[1] + left, -1).astype(np.int32)
        return cls(first, (corner - whole).astype(np.float32), shape)

    @property
    def inside(self) -> Mask:
        return self.first >= 0

    def forward(self, image: Image) -> Image:
        """Samples outside the image are 0."""
        assert image.shape == self.shape
        out = scratch.empty(self.first.shape)
        _gather(image.ravel(), self.shape[1], self.first.ravel(), self.fractions.reshape(2, -1), out.ravel())
        return out

    def add_adjoint(self, samples: Image, image: Image) -> None:
        assert samples.shape == self.first.shape and image.shape == self.shape and image.flags.c_contiguous
        _scatter(samples.ravel(), self.shape[1], self.first.ravel(), self.fractions.reshape(2, -1), image.ravel())


@inline
def spline_weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    s, sixth, half = np.float32(1) - t, np.float32(1 / 6), np.float32(0.5)
    top, one = np.float32(2 / 3), np.float32(1)
    return sixth * s * s * s, top + t * t * (half * t - one), top + s * s * (half * s - one), sixth * t * t * t


@inline
def spline_slopes(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the derivatives of `spline_weights`."""
    s, half, two = np.float32(1) - t, np.float32(0.5), np.float32(2)
    return -half * s * s, t * (np.float32(1.5) * t - two), s * (two - np.float32(1.5) * s), half * t * t


@kernel
def _gather(image: Image, width: int, first: NDArray[np.int32], fractions: Image, out: Image) -> None:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for n in range(len(first)):
        total = np.float32(0)
        if first[n] >= 0:
            rows, (a, b, c, d) = spline_weights(fractions[0, n]), spline_weights(fractions[1, n])
            for j in range(4):
                at = np.uint64(first[n] + j * width)
                total += rows[j] * (a * image[at] + b * image[at + one] + c * image[at + two] + d * image[at + three])
        out[n] = total


@kernel
def _scatter(samples: Image, width: int, first: NDArray[np.int32], fractions: Image, image: Image) -> None:
    for n in range(len(first)):
        if first[n] >= 0:
            row_weights, col_weights = spline_weights(fractions[0, n]), spline_weights(fractions[1, n])
            for j in range(4):
                at, share = np.uint64(first[n] + j * width), row_weights[j] * samples[n]
                for i in range(4):
                    image[at + np.uint64(i)] += share * col_weights[i]
