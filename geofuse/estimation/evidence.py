"""The frames' noise and the scene's roughness, from how well one smooth image explains them all (MacKay, 1992)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from geofuse.estimation.spectrum import Spectrum
from geofuse.ops.jit import Image
from geofuse.ops.priors import BENDING, Smoothness
from geofuse.ops.problem import Problem
from geofuse.ops.solvers import Regularised, chebyshev_steps, last

# The smoothness's weight. Under the least, errors in the blur and the motion would be sharpened as if they were detail.
_LEAST_ALPHA, _FIRST_ALPHA, _MOST_ALPHA = 1e-4, 2e-3, 1.0
_ROUNDS, _STEPS = 3, 20


def measure_evidence(
    samples: Sequence[Problem], least_noise: float, most_noise: float
) -> tuple[float, float, Spectrum]:
    """Return the noise of one observation, within these bounds; the weight of smoothness; and the fine spectrum."""
    random, density = np.random.default_rng(0), samples[0].density
    probes = [_probe(sample, random) for sample in samples]
    signs = {probe: [view.observed for view in probe.views] for probe in probes}
    estimates = {problem: problem.start for problem in (*samples, *probes)}
    count = sum(_weighted(sample, [np.ones_like(view.observed) for view in sample.views]) for sample in samples)
    alpha, variance = _FIRST_ALPHA, least_noise**2
    for _ in range(_ROUNDS):
        for problem, start in estimates.items():
            system = Regularised(problem, Smoothness(np.full_like(start, alpha)))
            estimates[problem] = last(system.solve(chebyshev_steps(_STEPS), start))
        # What a solution explains of random signs counts the unknowns that the data really fix (Hutchinson, 1989).
        fixed = sum(_weighted(one, map(np.multiply, signs[one], one.predict(estimates[one]))) for one in probes)
        misfit = sum(_weighted(one, map(np.square, one.residuals(estimates[one]))) for one in samples)
        rough = sum(_roughness(estimates[one]) for one in samples)
        variance = min(max(misfit / max(count - fixed, 1), least_noise**2), most_noise**2) + 1e-30
        alpha = min(max(variance / density * max(fixed, 1) / max(rough, 1e-30), _LEAST_ALPHA), _MOST_ALPHA)
    log = np.linspace(-1.5, 1, 11)
    roll_off, slope, level = np.polyfit(log, np.log(np.exp(2 * log) + BENDING * np.exp(4 * log)), 2).tolist()
    floor = variance / density
    return math.sqrt(variance), alpha, Spectrum(floor / alpha * math.exp(-level), slope, roll_off, floor)


def _roughness(image: Image) -> float:
    centred = image - image.mean()
    return float(np.sum(centred * Smoothness(np.ones_like(image))(centred), dtype=float))


def _probe(sample: Problem, random: np.random.Generator) -> Problem:
    signs = np.array([-1, 1], np.float32)
    views = [replace(view, observed=random.choice(signs, view.observed.shape)) for view in sample.views]
    return replace(sample, views=views, start=np.zeros_like(sample.start))


def _weighted(problem: Problem, values: Iterable[Image]) -> float:
    pairs = zip(problem.views, values, strict=True)
    return sum(float(np.sum(one if view.weight is None else one * view.weight, dtype=float)) for view, one in pairs)
