"""Restoration by one filter."""

from collections.abc import Iterator

import numpy as np

from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Filter, Gains
from geofuse.ops.wiener import wiener_response

_STOP = 0.1  # times the cutoff: the blur's gain at which the modified inverse has faded out


def wiener(survey: BandSurvey, max_gain: float) -> Solver:
    return _solver(*filter_for(survey, capped_leak(survey, max_gain)))


def capped_leak(survey: BandSurvey, max_gain: float) -> float:
    """``H / (H^2 + r)`` never exceeds ``1 / (2 sqrt(r))``, so treating a leak as noise caps the gain."""
    return max(survey.spectrum.leak, 1 / (2 * max_gain) ** 2)


def filter_for(survey: BandSurvey, leak: float, activity: float = 1) -> tuple[Filter, int]:
    """Return the filter for ground with ``activity`` times the scene's signal power, and its radius."""
    psf, spectrum = survey.psf, survey.spectrum

    def noise(fy: Doubles, fx: Doubles) -> Doubles:
        stopped = np.maximum(1 - np.abs(psf.gain(fy, fx)) ** 2, 0)
        return spectrum.unwanted(fy, fx, activity) / activity + leak * stopped * spectrum.signal(fy, fx)

    return psf.inverse(
        *wiener_response(psf.gain, spectrum.signal, noise, lambda fy, fx: spectrum.kept(fy, fx) / activity)
    )


def modified_inverse(survey: BandSurvey, cutoff: float) -> Solver:
    """The inverse where the blur's gain exceeds ``cutoff``, then faded by a half cosine (Fonseca et al., 1993)."""
    psf, spectrum = survey.psf, survey.spectrum
    # For a Gaussian, sqrt(-log(gain)) is in proportion to the frequency.
    start, stop = np.sqrt(-np.log([cutoff, _STOP * cutoff]))

    def ideal(fy: Doubles, fx: Doubles) -> Gains:
        gain = psf.gain(fy, fx)
        size = np.abs(gain).clip(1e-9, None)
        fading = ((np.sqrt(-np.log(np.minimum(size, 1))) - start) / (stop - start)).clip(0, 1)
        return (1 + np.cos(np.pi * fading)) / 2 * gain.conj() / size**2

    _, observed = wiener_response(psf.gain, spectrum.signal, spectrum.unwanted, spectrum.kept)
    return _solver(*psf.inverse(ideal, observed))


def _solver(filtered: Filter, radius: int) -> Solver:
    def estimates(problem: Problem) -> Iterator[Image]:
        yield problem.start
        yield filtered(problem.start)

    return Solver(estimates, radius)
