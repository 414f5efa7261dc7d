"""Short Wiener filters, designed by weighted least squares."""

import numpy as np

from geofuse.ops.filters import Response
from geofuse.ops.jit import Image


def wiener_filter(blur: Response, signal: Response, noise: Response, radius: tuple[int, int]) -> Image:
    """Return the quadrant of the unit-sum kernel of this radius that best undoes ``blur``.

    ``signal`` and ``noise`` are power spectra. The kernel minimises the expected squared error, which
    takes about half the radius that cutting off the ideal filter would.
    """
    axes = [(np.arange(2 * r + 16) + 0.5) / (4 * r + 32) for r in radius]
    fy, fx = axes[0][:, None], axes[1][None, :]
    gain, power = blur(fy, fx), signal(fy, fx)
    observed = gain**2 * power + noise(fy, fx)
    ideal = gain * power / observed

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
