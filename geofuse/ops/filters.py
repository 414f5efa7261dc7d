"""Symmetric filters with mirrored edges, as scipy's ``mode="reflect"``. Each is its own adjoint.

A symmetric kernel is stored from its centre outwards: half of it in one dimension, a quadrant in two.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, Indices, Mask, inline, kernel
from geofuse.ops.lanes import LANES, runs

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
    return filter_both_ways(image, *blur_taps(sigma))


def blur_taps(sigma: YX) -> tuple[Image, Image]:
    return gaussian_taps(sigma[0]), gaussian_taps(sigma[1])


def filter_both_ways(image: Image, taps: Image, col_taps: Image | None = None) -> Image:
    """Convolve with a half kernel along both axes, or with ``col_taps`` along the second."""
    out = scratch.empty(image.shape)
    separable(image, taps, taps if col_taps is None else col_taps, out)
    return out


def detail(image: Image, sigma: YX) -> Image:
    """Return the image minus its blur."""
    smooth = blur(image, sigma)
    return np.subtract(image, smooth, out=smooth)


class MaskedDetail:
    """``detail`` that is blind to the pixels outside a mask, and zero there."""

    def __init__(self, mask: Mask, sigma: YX) -> None:
        self.mask, self._taps, self._known = mask, blur_taps(sigma), int(mask.argmax())
        self._weight = mask.astype(np.float32, order="C")
        self._scale: Image = np.divide(self._weight, np.maximum(blur(self._weight, sigma), np.float32(1e-12)))

    def __call__(self, image: Image) -> Image:
        return self.each([image])[0]

    def each(self, images: Iterable[Image]) -> Image:
        details = np.array(list(images), np.float32, order="C")
        assert details.shape[1:] == self.mask.shape
        _masked_detail(details, self._weight, self._scale, self._known, self._taps, scratch.empty(self.mask.shape))
        return details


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


@inline
def mirror(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@inline
def _mirror_rows(y: int, height: int, rows: Indices) -> None:
    for i in range(len(rows)):
        rows[i, 0], rows[i, 1] = mirror(y - i, height), mirror(y + i, height)


@inline
def _mirror_ends(lines: Image, line: int, start: int, width: int, radius: int) -> None:
    """Fill the margins of a line whose pixels lie from ``start``."""
    for i in range(1, radius + 1):
        lines[line, np.uint64(start - i)] = lines[line, np.uint64(start + mirror(-i, width))]
        lines[line, np.uint64(start + width - 1 + i)] = lines[line, np.uint64(start + mirror(width - 1 + i, width))]


@kernel
def separable(image: Image, row_taps: Image, col_taps: Image, out: Image) -> None:
    """`filter_both_ways`, for other kernels. Each call from Python has to win the interpreter's lock back."""
    (height, width), start = image.shape, LANES * (len(col_taps) // LANES + 1)
    line, rows = np.empty((1, width + 2 * start), np.float32), np.empty((len(row_taps), 2), np.intp)
    for y in range(height):
        _mirror_rows(y, height, rows)
        for x in runs(0, width):
            total = row_taps[0] * image[y, x]
            for i in range(1, len(row_taps)):
                total += row_taps[i] * (image[rows[i, 0], x] + image[rows[i, 1], x])
            line[0, x + start] = total
        _mirror_ends(line, 0, start, width, len(col_taps) - 1)
        for x in runs(0, width):
            total = col_taps[0] * line[0, x + start]
            for i in range(1, len(col_taps)):
                total += col_taps[i] * (line[0, x + start - i] + line[0, x + start + i])
            out[y, x] = total


@kernel
def _masked_detail(
    images: Image, weight: Image, scale: Image, known: int, taps: tuple[Image, Image], smooth: Image
) -> None:
    height, width = weight.shape
    for at in range(len(images)):
        image = images[at]
        level = image[known // width, known % width]  # removing it first leaves a flat image exactly flat
        for y in range(height):
            for x in runs(0, width):
                image[y, x] = (image[y, x] - level) * weight[y, x]
        separable(image, taps[0], taps[1], smooth)
        for y in range(height):
            for x in runs(0, width):
                image[y, x] -= smooth[y, x] * scale[y, x]


@kernel
def _convolve(image: Image, quadrant: Image, out: Image) -> None:
    """Each column of the kernel filters down the image first. Their results are then moved apart and added."""
    (height, width), (tall, wide) = image.shape, quadrant.shape
    start, last = LANES * (wide // LANES + 1), wide - 1
    lines, rows = np.empty((wide, width + 2 * start), np.float32), np.empty((tall, 2), np.intp)
    for y in range(height):
        _mirror_rows(y, height, rows)
        for j in range(0, wide, 3):
            k, m = min(j + 1, last), min(j + 2, last)
            for x in runs(0, width):
                both = image[y, x]
                a, b, c = quadrant[0, j] * both, quadrant[0, k] * both, quadrant[0, m] * both
                for i in range(1, tall):
                    both = image[rows[i, 0], x] + image[rows[i, 1], x]
                    a, b, c = a + quadrant[i, j] * both, b + quadrant[i, k] * both, c + quadrant[i, m] * both
                lines[j, x + start], lines[k, x + start], lines[m, x + start] = a, b, c
        for j in range(1, wide):
            _mirror_ends(lines, j, start, width, j)
        for x in runs(0, width):
            total = lines[0, x + start]
            for j in range(1, wide):
                total += lines[j, x + start - j] + lines[j, x + start + j]
            out[y, x] = total
