"""Scores over sliding windows. Each takes every window that lies wholly in its arrays."""

import numpy as np

from geofuse.ops.jit import Doubles, Image, kernel
from geofuse.quality.sums import Mean

UIQI_SIDE, SSIM_SIDE, SOBEL_SIDE = 32, 11, 3
_SSIM_SIGMA = 1.5
_FLAT = 1e-14  # a variance under this share of the squared means is rounding


def uiqi(result: Image, reference: Image) -> Mean:
    """The universal image quality index of Wang and Bovik (2002), for each band."""
    return _similarity(result, reference, np.full(UIQI_SIDE, 1 / UIQI_SIDE), 0, 0)


def ssim(result: Image, reference: Image, peak: float) -> Mean:
    """The structural similarity of Wang et al. (2004), for each band."""
    taps = np.exp(-0.5 * ((np.arange(SSIM_SIDE) - SSIM_SIDE // 2) / _SSIM_SIGMA) ** 2)
    return _similarity(result, reference, taps / taps.sum(), (0.01 * peak) ** 2, (0.03 * peak) ** 2)


def edge_products(result: Image, reference: Image) -> Doubles:
    """Sum the Sobel magnitudes' products for each band: with each other, then each with itself."""
    sums = np.zeros((len(result), 3))
    for got, true, own in zip(result, reference, sums, strict=True):
        _add_edge_products(np.ascontiguousarray(got), np.ascontiguousarray(true), own)
    return sums.T


def laplacian(image: Image) -> Doubles:
    """The high-pass of Zhou et al. (1998): each pixel less the mean of its 3 x 3 window."""
    exact = image.astype(np.float64)
    rows = exact[..., :-2, :] + exact[..., 1:-1, :] + exact[..., 2:, :]
    return 9 * exact[..., 1:-1, 1:-1] - (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:])


def _similarity(result: Image, reference: Image, taps: Doubles, c1: float, c2: float) -> Mean:
    sums = [
        _similarity_sum(np.ascontiguousarray(got), np.ascontiguousarray(true), taps, float(c1), float(c2))
        for got, true in zip(result, reference, strict=True)
    ]
    return Mean(*np.transpose(sums))


@kernel
def _similarity_sum(first: Image, second: Image, taps: Doubles, c1: float, c2: float) -> tuple[float, int]:
    height, width = first.shape
    side, total, count = len(taps), 0.0, 0
    if min(height, width) < side:
        return total, count
    # The two images, the sum of their squares, and their product: summed over rows, then over columns.
    sums, means = np.empty((4, width)), np.empty((4, width - side + 1))
    ones, others, squares, products = sums[0], sums[1], sums[2], sums[3]
    for top in range(height - side + 1):
        for x in range(width):
            ones[x] = others[x] = squares[x] = products[x] = 0
        for k in range(side):
            row, other_row, weight = first[top + k], second[top + k], taps[k]
            for x in range(width):
                a, b = np.float64(row[x]), np.float64(other_row[x])
                ones[x] += weight * a
                others[x] += weight * b
                squares[x] += weight * (a * a + b * b)
                products[x] += weight * (a * b)
        for term in range(4):
            target = means[term]
            for x in range(len(target)):
                target[x] = 0
            for k in range(side):
                line, weight = sums[term, k:], taps[k]
                for x in range(len(target)):
                    target[x] += weight * line[x]
        for x in range(means.shape[1]):
            a, b = means[0, x], means[1, x]
            if not np.isnan(a + b):
                level = a * a + b * b
                spread = means[2, x] - level + c2
                brightness = (2 * a * b + c1) / (level + c1) if level + c1 > 0 else 1.0
                total += brightness * ((2 * (means[3, x] - a * b) + c2) / spread if spread > _FLAT * level else 1.0)
                count += 1
    return total, count


@kernel
def _sobel(image: Image, y: int, x: int) -> float:
    dy = dx = 0 * np.float64(image[y + 1, x + 1])  # NaN if the centre is invalid
    for k in range(3):
        weight = 1 + (k == 1)
        dy += weight * (np.float64(image[y + 2, x + k]) - image[y, x + k])
        dx += weight * (np.float64(image[y + k, x + 2]) - image[y + k, x])
    return np.sqrt(dy * dy + dx * dx)


@kernel
def _add_edge_products(first: Image, second: Image, sums: Doubles) -> None:
    for y in range(first.shape[0] - 2):
        for x in range(first.shape[1] - 2):
            a, b = _sobel(first, y, x), _sobel(second, y, x)
            if not np.isnan(a + b):
                sums[0] += a * b
                sums[1] += a * a
                sums[2] += b * b
