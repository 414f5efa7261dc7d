"""Short unit-sum kernels that stand in for a frequency response."""

import numpy as np

from geofuse.ops.filters import Response, half_plane
from geofuse.ops.jit import Image

_FLAT_PART = 0.5  # of the taper's radius


def fitted_filter(response: Response, power: Response, radius: tuple[int, int]) -> Image:
    """Return the quadrant of the kernel that errs least on an image of this power spectrum.

    The response is symmetric about both axes. This takes about half the radius that cutting it off would.
    """
    axes = [(np.arange(2 * r + 16) + 0.5) / (4 * r + 32) for r in radius]
    fy, fx = axes[0][:, None], axes[1][None, :]
    ideal, observed = response(fy, fx), power(fy, fx)

    counts = [np.where(np.arange(r + 1) > 0, 2.0, 1.0) for r in radius]
    cosines = [n * np.cos(2 * np.pi * f[:, None] * np.arange(len(n))) for f, n in zip(axes, counts, strict=True)]
    # The centre tap is whatever gives a unit sum, so it leaves the unknowns.
    copies = np.kron(*counts)[1:]
    basis = np.kron(*cosines)[:, 1:] - copies
    weighted = basis.T * (observed / observed.max()).ravel()
    normal = weighted @ basis
    normal[np.diag_indices_from(normal)] *= 1 + 1e-12
    taps = np.linalg.solve(normal, weighted @ (ideal - 1).ravel())
    return np.append(1 - copies @ taps, taps).reshape(radius[0] + 1, -1).astype(np.float32)


def cut_filter(response: Response, radius: int) -> Image:
    """Return the tapered middle of the ideal kernel, for any response."""
    whole = np.fft.irfft2(response(*half_plane(8 * radius)))
    lags = np.arange(-radius, radius + 1)
    taper = np.cos(np.pi / 2 * np.maximum(np.abs(lags) / (radius + 1) - _FLAT_PART, 0) / (1 - _FLAT_PART)) ** 2
    window = np.outer(taper, taper)
    taps = whole[np.ix_(lags, lags)] * window
    return (taps + (1 - taps.sum()) * window / window.sum()).astype(np.float32)
