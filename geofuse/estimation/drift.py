"""A shift that changes across the scene: a robust polynomial through the shifts of small cells.

Water and fill match nowhere, and have no say. A cloud has moved between the pan and the MS, or is in
only one of them, so it is outvoted. Lengths are in native MS pixels, unless named otherwise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.estimation.matching import MOST_DOUBT, Cells, match_cells
from geofuse.grid import Box, Drift, GridMap
from geofuse.ops.jit import Doubles, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair

_LEAST_DOUBT = 0.03  # so that no cell counts for more than a few others
_MOST_SCATTER = 0.75  # of the cells about the fit; beyond it they matched by chance
_FEWEST_CELLS = 5
_MAX_DEGREE = 3
_TUKEY = 4.685
_LEAST_DRIFT = 0.04  # root mean square; less than this is not worth following
_STEEPEST = 0.2  # pan pixels of drift a pan pixel
_DEPENDENCE = 4  # cells that share an error, as neighbours on one hill do
_ROUNDS = 6
_CONVERGED = 0.03


@dataclass(frozen=True)
class Found:
    optics: Optics  # with the mean shift
    drift: Drift | None  # about that shift
    mapping: GridMap  # with that drift


def measure_drift(samples: Sequence[Pair], area: Box, optics: Optics) -> Found | None:
    """Follow the shift over ``area``, from that of ``optics``. Return None if the cells do not agree on one."""
    cells, nominal = Cells.of(samples, optics), samples[0].mapping
    pixel = cells.pixel(nominal)
    knots = np.stack(np.meshgrid(*Drift.knots(area), indexing="ij"), axis=-1)
    mapping, drift = nominal, None
    for _ in range(_ROUNDS):
        matches = [match for pair in samples for match in match_cells(replace(pair, mapping=mapping), optics, cells)]
        sure = [match for match in matches if match.is_sure(pixel)]
        if len(sure) < _FEWEST_CELLS * cells.overlap:
            return None
        places = np.array([match.place for match in sure])
        before = np.add(optics.shift, drift.over(*places.T).diagonal(axis1=1, axis2=2).T if drift else 0)
        surface = _fit_surface(
            _normalised(places, area),
            (before + np.array([match.shift for match in sure])) / pixel,
            np.array([match.variance for match in sure]) / pixel**2 + _LEAST_DOUBT**2,
            _normalised(knots.reshape(-1, 2), area),
            _DEPENDENCE * cells.overlap**2,
        )
        if surface is None:
            return None
        at_cells, at_knots, agree = surface
        mean = at_cells[agree].mean(axis=0)
        drift = Drift(area, ((at_knots - mean) * pixel).T.reshape(2, *knots.shape[:2]))
        if drift.slope > _STEEPEST:
            return None
        if _rms((at_cells - mean)[agree]) < _LEAST_DRIFT:
            drift = None
        optics = replace(optics, shift=tuple((mean * pixel).tolist()))
        mapping = nominal.drifted(drift) if drift else nominal
        if drift is None or _rms((at_cells - before / pixel)[agree]) < _CONVERGED:
            break
    return Found(optics, drift, mapping)


def _fit_surface(
    places: Doubles, shifts: Doubles, variances: Doubles, targets: Doubles, dependence: float
) -> tuple[Doubles, Doubles, Mask] | None:
    """Return the fit at the places and at the targets, and which shifts agree with it.

    The degree is that with the least expected error at the targets, so where half of the scene is cloud
    no high degree is extrapolated into it.
    """
    fitted, best, least = _consensus(places, shifts), None, math.inf
    for degree in (*range(1, _MAX_DEGREE + 1), 0):
        terms, at_targets = _powers(places, degree), _powers(targets, degree)
        if len(places) < 2 * terms.shape[1]:
            continue
        if degree == 0:
            fitted = np.median(shifts, axis=0)[None]
        for _ in range(5):
            misfit = np.sqrt(((shifts - fitted) ** 2 / variances).mean(axis=1))
            trust = np.maximum(1 - (misfit / (_TUKEY * max(np.median(misfit), 1))) ** 2, 0) ** 2
            weights = (trust[:, None] / variances).T
            inverses = np.linalg.inv(terms.T * weights[:, None] @ terms + 1e-6 * np.eye(terms.shape[1]))
            coefficients = (inverses @ ((weights * shifts.T) @ terms)[..., None])[..., 0].T
            fitted = terms @ coefficients
        distance = np.linalg.norm(shifts - fitted, axis=1)
        scatter = np.median(distance) * math.sqrt(len(places) / (len(places) - terms.shape[1]))
        leverage = ((at_targets @ inverses * at_targets).sum(axis=2).T * weights.mean(axis=1)).mean()
        expected = (scatter**2 + _LEAST_DOUBT**2 / 4) * (1 + dependence * leverage)
        if expected < least and scatter < _MOST_SCATTER:
            best, least = (fitted, at_targets @ coefficients, (trust > 0) | (distance < MOST_DOUBT)), expected
    return best


def _consensus(places: Doubles, shifts: Doubles) -> Doubles:
    """Return the shifts of the plane through three cells that most cells lie near (Rousseeuw, 1984)."""
    terms = _powers(places, 1)
    triples = np.random.default_rng(0).integers(len(places), size=(200, 3))
    planes = terms @ np.linalg.pinv(terms[triples], 1e-2) @ shifts[triples]
    distances = np.sort(np.linalg.norm(planes - shifts, axis=2), axis=1)
    return planes[distances[:, len(places) // 2 + 1].argmin()]


def _powers(places: Doubles, degree: int) -> Doubles:
    y, x = places.T
    return np.column_stack([y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)])


def _normalised(places: Doubles, area: Box) -> Doubles:
    return 2 * (places - (area.top, area.left)) / area.shape - 1


def _rms(shifts: Doubles) -> float:
    return math.sqrt(np.square(shifts).sum(axis=1).mean())
