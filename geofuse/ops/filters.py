"""Symmetric filters with mirrored edges, as scipy's ``mode="reflect"``. Each is its own adjoint.

A symmetric kernel is stored from its centre outwards: half of it in one dimension, a quadrant in two.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, Mask, kernel

Response = Callable[[Doubles, Doubles], Doubles]  # of (fy, fx), in cycles per pixel

BINOMIAL = (np.array([6, 4, 1]) / 16).astype(np.float32)  # the shortest kernel with a sigma of 1
_GAUSSIAN_EXTENT = 3.5  # standard deviations


def half_plane(side: int) -> tuple[Doubles, Doubles]:
    """Return the frequencies of a square's real transform, as a column and a row."""
    return np.fft.fftfreq(side).astype(float)[:, None], np.fft.rfftfreq(side).astype(float)[None]


def quick_length(size: int) -> int:
    """Return the least size from this one whose transform is quick: a product of 2, 3 and 5."""
    while 30**20 % size:
        size += 1
    return size


def gaussian_radius(sigma: float) -> int:
    return max(math.floor(_GAUSSIAN_EXTENT * sigma + 0.5), 1)


@lru_cache(maxsize=64)
def gaussian_taps(sigma: float) -> Image:
    """Return half of a sampled Gaussian with unit sum; ``sigma`` is in pixels."""
    taps = np.exp(-0.5 * (np.arange(gaussian_radius(sigma) + 1) / max(sigma, 1e-3)) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def response(taps: Image | Doubles, frequencies: Doubles) -> Doubles:
    """Return the gain of a half kernel at ``frequencies``, in cycles per pixel."""
    cosines = np.cos(2 * np.pi * frequencies[..., None] * np.arange(len(taps)))
    return 2 * cosines @ taps - taps[0]


def gaussian_response(sigma: YX) -> Response:
    """Return the frequency response of ``blur``."""
    return lambda fy, fx: response(gaussian_taps(sigma[0]), fy) * response(gaussian_taps(sigma[1]), fx)


def blur(image: Image, sigma: YX) -> Image:
    """Convolve with a Gaussian; ``sigma`` is in pixels."""
    return filter_both_ways(image, gaussian_taps(sigma[0]), gaussian_taps(sigma[1]))


def filter_both_ways(image: Image, taps: Image, col_taps: Image | None = None) -> Image:
    """Convolve with a half kernel along both axes, or with ``col_taps`` along the second."""
    out = scratch.empty(image.shape)
    _separable(image, taps, taps if col_taps is None else col_taps, out)
    return out


def detail(image: Image, sigma: YX) -> Image:
    """Return the image minus its blur."""
    smooth = blur(image, sigma)
    return np.subtract(image, smooth, out=smooth)


class MaskedDetail:
    """``detail`` that is blind to the pixels outside a mask, and zero there."""

    def __init__(self, mask: Mask, sigma: YX) -> None:
        self.mask, self._sigma = mask, sigma
        weight = mask.astype(np.float32)
        self._scale = weight / np.maximum(blur(weight, sigma), np.float32(1e-12))

    def __call__(self, image: Image) -> Image:
        # Removing the level first leaves a flat image exactly flat.
        masked: Image = (image - image.flat[self.mask.argmax()]) * self.mask
        masked -= blur(masked, self._sigma) * self._scale
        return masked

    def each(self, images: Iterable[Image]) -> Image:
        return np.stack(list(map(self, images)))


def dilate(mask: Mask, radius: int) -> Mask:
    """Grow a mask by ``radius`` pixels along both axes."""
    grown = mask.copy()
    for lines in (grown, grown.T):
        for _ in range(radius):
            lines[1:] |= lines[:-1].copy(order="K")
            lines[:-1] |= lines[1:].copy(order="K")
    return grown


def convolve(image: Image, quadrant: Image) -> Image:
    """Convolve with a kernel that is symmetric about both axes."""
    out = scratch.empty(image.shape)
    _convolve(image, quadrant, out)
    return out


@kernel
def mirror(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@kernel
def _add_filtered_line(line: Image, taps: Image, out: Image) -> None:
    """Add to ``out`` the filtered middle of ``line``, whose margins are filled here."""
    width, radius = len(out), len(taps) - 1
    for i in range(1, radius + 1):
        line[radius - i] = line[radius + mirror(-i, width)]
        line[radius + width - 1 + i] = line[radius + mirror(width - 1 + i, width)]
    centre, weight = line[radius:], taps[0]
    for x in range(width):
        out[x] += weight * centre[x]
    for i in range(1, radius + 1, 2):  # two taps a pass halve the traffic on `out`
        j = min(i + 1, radius)
        near, far = taps[i], taps[j] if j > i else np.float32(0)
        a, b, c, d = line[radius - i :], line[radius + i :], line[radius - j :], line[radius + j :]
        for x in range(width):
            out[x] = out[x] + near * (a[x] + b[x]) + far * (c[x] + d[x])


@kernel
def _separable(image: Image, row_taps: Image, col_taps: Image, out: Image) -> None:
    height, width = image.shape
    line = np.empty(width + 2 * len(col_taps), np.float32)
    middle = line[len(col_taps) - 1 :]
    for y in range(height):
        row, target, weight = image[y], out[y], row_taps[0]
        for x in range(width):
            middle[x] = weight * row[x]
            target[x] = 0
        for i in range(1, len(row_taps)):
            above, below, weight = image[mirror(y - i, height)], image[mirror(y + i, height)], row_taps[i]
            for x in range(width):
                middle[x] += weight * (above[x] + below[x])
        _add_filtered_line(line, col_taps, target)


@kernel
def _convolve(image: Image, quadrant: Image, out: Image) -> None:
    height, width = image.shape
    line = np.empty(width + 2 * quadrant.shape[1], np.float32)
    middle = line[quadrant.shape[1] - 1 :]
    for y in range(height):
        target = out[y]
        for x in range(width):
            target[x] = 0
        for i in range(len(quadrant)):
            above, below = image[mirror(y - i, height)], image[mirror(y + i, height)]
            share = np.float32(1 if i else 0.5)  # the centre row pairs with itself
            for x in range(width):
                middle[x] = share * (above[x] + below[x])
            _add_filtered_line(line, quadrant[i], target)
