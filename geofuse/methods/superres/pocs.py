"""The eight variants of Antunes (2016): projections onto each pixel's slab, with or without a spectral step.

The spectral step is one of Richardson-Lucy on the estimate itself, so it sharpens again in every round.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geofuse.methods.inverse.lucy import Lucy
from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.ops import scratch
from geofuse.ops.convex import excesses, project_amplitude
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image
from geofuse.ops.priors import slope_energy
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Gaussian


@dataclass(frozen=True)
class _Variant:
    projections: str
    spectral: bool = False
    tv: bool = False
    at_edges: bool = True


_VARIANTS = {
    1: _Variant("sequential"),
    2: _Variant("parallel"),
    3: _Variant("sequential", spectral=True),
    4: _Variant("replicated"),
    5: _Variant("sequential", spectral=True, tv=True),
    6: _Variant("sequential", spectral=True, tv=True, at_edges=False),
    7: _Variant("parallel", spectral=True, tv=True),
    8: _Variant("by frame", spectral=True, tv=True),
}
_PATIENCE = 1.5  # slabs take up noise more slowly than plain descent does
_EDGE_WINDOW = 1.0, 1.0
_EDGE_SHARE = 0.15  # of the spectral step that the strongest edge takes
_HALF_EDGE = 4.0  # typical slope energies, at which an edge takes half of that
_SPECTRAL_PSF = Gaussian((0.6, 0.6))


def fit(survey: BandSurvey, variant: int, eta: float, tv: float, relaxation: float | None, iterations: int) -> Solver:
    kind, tolerance, amplitude = _VARIANTS[variant], eta * survey.noise, survey.amplitude
    steps = iterations * (survey.frames if kind.projections == "sequential" else 1)
    share = np.float32(min(_PATIENCE * survey.best_rounds() / steps, 1) if relaxation is None else relaxation)
    lucy = Lucy.of(survey, tv * kind.tv)
    half_edge = np.float32(_HALF_EDGE * survey.typical(lambda one: _edges(one.start)))
    footprint = survey.scale / np.sqrt(12) / max(*survey.psf.sigma, 1e-3)  # a coarse pixel's, in widths of the PSF

    def estimates(problem: Problem) -> Iterator[Image]:
        yield (estimate := scratch.copy(problem.start))
        frames, replicated = problem.alone(), problem.narrowed(min(footprint, 1))
        for _ in range(iterations):
            if kind.projections == "sequential":
                for frame in frames:
                    estimate += share * frame.correction(excesses(estimate, frame, tolerance))
            elif kind.projections == "by frame":
                pairs = zip(frames, excesses(estimate, problem, tolerance), strict=True)
                estimate += sum(frame.correction([excess]) for frame, excess in pairs) * (share / problem.frames)
            else:
                back = replicated if kind.projections == "replicated" else problem
                estimate += share * back.correction(excesses(estimate, problem, tolerance))
            if kind.spectral:
                change = lucy.change(Problem.of_image(problem.box, estimate, _SPECTRAL_PSF), estimate)
                if kind.at_edges:
                    edges = _edges(estimate)
                    change *= np.float32(_EDGE_SHARE) * edges / (edges + half_edge)
                estimate += change
            project_amplitude(estimate, problem.start, *amplitude)
            yield estimate

    return Solver(estimates, survey.alias_halo + 4 * survey.scale, {"relaxation": float(share)})


def _edges(image: Image) -> Image:
    return blur(slope_energy(image), _EDGE_WINDOW)
