"""The Wiener estimate under a Markov prior whose correlation follows the ground, in k-means classes of roughness.

For a first-order Markov field, neighbours with correlation ``rho`` differ by ``2 variance (1 - rho)`` in the mean
square, and the prior is a spring between them of the inverse stiffness.
"""

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.methods.superres.robust import reweighted
from geofuse.ops.filters import blur
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.priors import slope_energy

_LLOYD_ROUNDS = 20
_FLATTEST = 0.02  # of the mean slope energy


def fit(survey: BandSurvey, classes: int) -> Solver:
    window = (float(survey.scale),) * 2
    energies = survey.pooled(lambda one: blur(slope_energy(one.start), window)) + 1e-30
    centres = _k_means(np.log(energies / energies.mean() + _FLATTEST), classes)
    variance = float(survey.pooled(lambda one: one.start).var()) + 1e-30
    rho = (1 - energies.mean() * np.exp(centres) / (4 * variance)).clip(0, 1)
    alpha = survey.alpha

    def springs(energy: Image) -> Image:
        # Between two classes' centres the stiffness is blended, or their border would show.
        stiffness = np.interp(np.log(energy + np.float32(_FLATTEST)), centres, alpha * np.exp(-centres))
        return stiffness.astype(np.float32)

    return reweighted(survey, springs, 1, {"rho": rho.tolist()})


def _k_means(values: Doubles, count: int) -> Doubles:
    """Return the sorted centres, by Lloyd's iteration from the quantiles."""
    centres = np.quantile(values, (np.arange(count) + 0.5) / count)
    for _ in range(_LLOYD_ROUNDS):
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, values)
        sizes = np.bincount(nearest, minlength=count)
        centres = np.where(sizes, np.bincount(nearest, values, count) / np.maximum(sizes, 1), centres)
    return centres
