"""Linear Bayesian interpolation from 3 x 3 coarse pixels under a separable Markov model (Mascarenhas et al., 1996).

It needs one frame. Of several, it takes their aligned mean.
"""

from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.problem import Problem
from geofuse.ops.resample import ONE_STRIP, Resampler, Taps

_SUPPORT = np.linspace(-3, 3, 61)  # of the PSF, in standard deviations


def fit(survey: BandSurvey, rho: float) -> Solver:
    scale = survey.scale
    # A coarse pixel's noise, over the mean square difference between the scene's neighbouring fine pixels.
    noise = survey.spectrum.noise / scale**2 / (survey.spectrum.level / 2)
    tables = [phase_weights(scale, sigma, rho, 2 * (1 - rho) * noise) for sigma in survey.psf.sigma]

    def estimates(problem: Problem) -> Iterator[Image]:
        assert problem.coarse is not None
        rows, cols = (_taps(table, size) for table, size in zip(tables, problem.coarse.shape, strict=True))
        yield Resampler(rows, cols, upsamples=True).forward(problem.coarse)

    return Solver(estimates, 2 * scale)


def phase_weights(scale: int, sigma: float, rho: float, noise: float) -> Doubles:
    """Return, for each fine pixel in a coarse one, the best weights with unit sum of that and its two neighbours.

    The scene has unit variance, and the correlation ``rho`` between neighbouring fine pixels.
    """
    taps = np.exp(-0.5 * _SUPPORT**2) / np.exp(-0.5 * _SUPPORT**2).sum()
    seen = scale * np.arange(-1, 2)[:, None] + sigma * _SUPPORT
    phases = np.arange(scale) - (scale - 1) / 2
    among = np.einsum("a,iajb,b->ij", taps, rho ** np.abs(seen[:, :, None, None] - seen), taps) + noise * np.eye(3)
    toward = np.einsum("a,iap->ip", taps, rho ** np.abs(seen[..., None] - phases))
    system = np.block([[among, np.ones((3, 1))], [np.ones((1, 3)), np.zeros((1, 1))]])
    return np.linalg.solve(system, np.vstack([toward, np.ones(scale)]))[:3].T.astype(float)


def _taps(table: Doubles, size: int) -> Taps:
    weights = np.tile(np.pad(table, [(0, 0), (0, 1)]), (size, 1))
    return Taps.normalised(np.arange(-1.0, size - 1).repeat(len(table))[None], weights[None], size, ONE_STRIP)
