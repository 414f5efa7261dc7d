"""Wiener filters."""

import numpy as np

from geofuse.ops.filters import Response
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.short_filters import fitted_filter


def wiener_response(
    blur: Response, signal: Response, noise: Response, kept: Response = lambda fy, fx: np.zeros(())
) -> tuple[Response, Response]:
    """Return the ideal filter's gain, and the power of the image that it meets.

    The others are powers: of the ``signal`` before the blur, of ``noise`` to remove, and of what is to be ``kept``.
    """

    def observed(fy: Doubles, fx: Doubles) -> Doubles:
        return np.abs(blur(fy, fx)) ** 2 * signal(fy, fx) + noise(fy, fx) + kept(fy, fx)

    return lambda fy, fx: (blur(fy, fx).conj() * signal(fy, fx) + kept(fy, fx)) / observed(fy, fx), observed


def wiener_filter(blur: Response, signal: Response, noise: Response, radius: tuple[int, int]) -> Image:
    """Return the quadrant of the unit-sum kernel of this radius that best undoes a symmetric ``blur``."""
    return fitted_filter(*wiener_response(blur, signal, noise), radius)
