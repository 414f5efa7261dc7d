"""Regularised Bayesian fusion: the bands that fit both the MS and the pan, under a prior.

    f += gamma k (pan - w.f) + (1 - gamma) C(m - A f) - alpha Q (f - mean)

The Markov prior (Mascarenhas et al., 1996) has the inverse covariance ``Q x S^-1``, with ``S`` that of the bands.
The step is preconditioned by ``S``, which leaves it in ``k = S w / w'S w`` and converges in a few rounds. The
Laplacian prior knows nothing of how bands covary: ``S`` is the identity.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen.colour import Colour, likeliest, regression
from geofuse.methods.pansharpen.interpolate import upsampled
from geofuse.methods.pansharpen.iterative import framed
from geofuse.methods.pansharpen.native import on_native_pixels
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops import scratch
from geofuse.ops.filters import convolve
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair


@dataclass(frozen=True, eq=False)
class Wiener:
    optics: tuple[Optics, ...]
    colour: Colour  # w and k
    toward_pan: Colour  # w and gamma k
    offset: float
    means: Image
    prior: Image  # alpha Q, as a quadrant
    gamma: float
    iterations: int
    halo: Halo
    measured: dict[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        pair, views = framed(pair, tile, self.halo, self.optics)
        frame, gamma = pair.pan.box, np.float32(self.gamma)
        pan = np.subtract(pair.pan.pixels[0], np.float32(self.offset), out=scratch.empty(frame.shape))
        bands = upsampled(pair, self.optics, frame, scratch.empty((len(out), *frame.shape)))
        self.colour.substitute(bands, self.colour.intensity(bands), pan)
        pull = convolve(np.ones((1, 1), np.float32), self.prior).item()  # of the prior, toward the mean
        kept = -self.prior  # 1 - alpha Q
        kept[0, 0] += 1
        for _ in range(self.iterations):
            intensity = self.colour.intensity(bands)
            for band, observed, optics, mean in zip(bands, pair.ms.pixels, self.optics, self.means, strict=True):
                # Upsampling keeps a constant, so this sum is made on the MS's few pixels.
                step = (1 - gamma) * views[optics].residual(band, observed) + pull * mean
                np.add(convolve(band, kept), views[optics].upsample.forward(step), out=band)
            self.toward_pan.substitute(bands, intensity, pan)
        out[:] = bands[(..., *tile.slices_in(frame))]


def prior_kernel(prior: str, rho: float) -> Image:
    """Return a quadrant of ``Q``, scaled to a greatest gain of 1."""
    if prior == "laplacian":  # the Laplacian, twice
        return (np.array([[20, -8, 1], [-8, 2, 0], [1, 0, 0]]) / 64).astype(np.float32)
    inverse = np.array([1 + rho**2, -rho]) / (1 + rho) ** 2
    return np.outer(inverse, inverse).astype(np.float32)


@on_native_pixels
def fit(survey: PairSurvey, prior: str, gamma: float, alpha: float, rho: float, iterations: int) -> Wiener:
    weights, offset = regression(survey, non_negative=True)
    colour = likeliest(survey, weights, independent=prior == "laplacian")
    means, kernel = survey.bands.mean(axis=1).astype(np.float32), np.float32(alpha) * prior_kernel(prior, rho)
    # Each round spreads an error by a blur, so the halo grows as the square root.
    halo = survey.halo(2 * iterations, round(1.2 * iterations**0.5))
    assert colour.gains is not None
    optics, toward_pan = survey.calibration.bands, replace(colour, gains=gamma * colour.gains)
    return Wiener(optics, colour, toward_pan, offset, means, kernel, gamma, iterations, halo, colour.measured)
