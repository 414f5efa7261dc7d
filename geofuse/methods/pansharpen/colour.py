"""Colour models: how bands give an intensity, and what a new intensity does to them.

A round trip through IHS, YUV or principal components comes down to one of two rules: add a fixed share of the
change to each band, or scale all the bands alike (Tu et al., 2001).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.errors import OptionError
from geofuse.methods.pansharpen.protocol import PairSurvey
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image, kernel

_LUMA = 0.299, 0.587, 0.114
_RIDGE = 1e-6
_LEAST_EXPLAINED, _WELL_EXPLAINED = 0.01, 0.8  # of the pan's variance
_DARKEST = 1e-3  # of the typical intensity; nothing less is divided by


@dataclass(frozen=True, eq=False)
class Colour:
    weights: Doubles
    gains: Doubles | None  # each band's share of a change in intensity; None to scale the bands instead
    typical: float  # intensity
    brightest_band: bool = False  # the intensity is the greatest of the weighted bands, not their sum

    @classmethod
    def of(cls, survey: PairSurvey, weights: Any, gains: Any = None, brightest_band: bool = False) -> "Colour":
        weights = np.asarray(weights, float)
        typical = max(float(np.mean(np.abs(weights) @ np.abs(survey.bands))), 1e-27)
        return cls(weights, None if gains is None else np.broadcast_to(gains, weights.shape), typical, brightest_band)

    @property
    def measured(self) -> dict[str, Any]:
        return {"weights": self.weights.tolist()} | ({} if self.gains is None else {"gains": self.gains.tolist()})

    def intensity(self, bands: Image) -> Image:
        out = scratch.empty(bands.shape[1:])
        rows = bands.reshape(len(bands), -1)
        # Signed bands could cancel to nothing, and a ratio to nothing is wild.
        _combine(rows, self.weights.astype(np.float32), self.gains is None, self.brightest_band, out.ravel())
        return out

    def substitute(self, bands: Image, old: Image, new: Image) -> None:
        """Give the bands a new intensity, in place."""
        rows = bands.reshape(len(bands), -1)
        if self.gains is None:
            _scale(rows, old.ravel(), new.ravel(), np.float32(_DARKEST * self.typical))
        else:
            _add(rows, old.ravel(), new.ravel(), self.gains.astype(np.float32))


def ihs(survey: PairSurvey, model: str, rgb: list[int] | None) -> Colour:
    """Where the colours are not known, every band counts: the generalised IHS of Tu et al. (2004)."""
    weights = np.zeros(len(survey.colours))
    weights[_red_green_blue(survey, rgb) or slice(None)] = 1
    if model == "hexcone":
        return Colour.of(survey, weights, brightest_band=True)
    return Colour.of(survey, weights / weights.sum(), 1.0 if model == "linear" else None)


def yuv(survey: PairSurvey, rgb: list[int] | None) -> Colour:
    count, chosen = len(survey.colours), _red_green_blue(survey, rgb)
    if count < len(_LUMA):
        survey.warn(f"YUV needs three bands; the mean of these {count} stands for the luma.")
        return ihs(survey, "linear", None)
    if not chosen and count > len(_LUMA):
        survey.warn(
            "The bands' colours are not known, so 1, 2 and 3 are taken as red, green and blue. "
            "Pass `parameters={'rgb': '3,2,1'}`."
        )
    weights = np.zeros(count)
    weights[chosen or [0, 1, 2]] = _LUMA
    return Colour.of(survey, weights, 1.0)


def principal_component(survey: PairSurvey) -> Colour:
    first = np.linalg.eigh(covariance(survey.bands))[1][:, -1]
    with_pan = first @ covariance(np.vstack([survey.bands, survey.low]))[-1, :-1]
    first = -first if with_pan < 0 else first
    return Colour.of(survey, first, first)


def covariance(rows: Doubles) -> Doubles:
    """With a floor far under any real spread, so that a flat scene divides nothing by zero."""
    floor = np.diag((1e-5 * np.abs(rows).mean(axis=1)) ** 2 + 1e-60)
    return np.atleast_2d(np.cov(rows, bias=True)) + floor


def regression(survey: PairSurvey, non_negative: bool = False) -> tuple[Doubles, float]:
    """Return the weights and the offset with which the bands best give the degraded pan."""
    moments = covariance(np.vstack([survey.bands, survey.low]))
    spreads = np.sqrt(moments.diagonal())
    moments /= np.outer(spreads, spreads)
    normal, cross = moments[:-1, :-1] + _RIDGE * np.eye(len(moments) - 1), moments[-1, :-1]
    if non_negative:
        from scipy.optimize import nnls

        root = np.linalg.cholesky(normal)
        weights = nnls(root.T, np.linalg.solve(root, cross))[0]
    else:
        weights = np.linalg.solve(normal, cross)
    weights *= spreads[-1] / spreads[:-1]
    return weights, float(survey.low.mean() - weights @ survey.bands.mean(axis=1))


def likeliest(survey: PairSurvey, weights: Doubles, independent: bool = False) -> Colour:
    """Return the model that changes the bands in the likeliest way: as they vary together, unless ``independent``."""
    shared = weights if independent else covariance(survey.bands) @ weights
    # Bands that have little of the pan would need a wild change to follow it.
    explained = weights @ covariance(survey.bands) @ weights / covariance(survey.low[None])[0, 0]
    trust = min(explained / _WELL_EXPLAINED, 1)
    return Colour.of(survey, weights, trust * shared / (weights @ shared) if explained > _LEAST_EXPLAINED else 0.0)


def _red_green_blue(survey: PairSurvey, given: list[int] | None) -> list[int] | None:
    if given:
        if max(given) > len(survey.colours):
            raise OptionError(
                f"`parameters={{'rgb': {given!r}}}`: there are {len(survey.colours)} bands. "
                "Give three of their positions."
            )
        return [number - 1 for number in given]
    colours, wanted = list(survey.colours), ("red", "green", "blue")
    return [colours.index(colour) for colour in wanted] if set(wanted) <= set(colours) else None


@kernel
def _combine(bands: Image, weights: Image, unsigned: bool, greatest: bool, out: Image) -> None:
    for i in range(len(out)):
        out[i] = 0
    for band in range(len(bands)):
        row, weight = bands[band], weights[band]
        for i in range(len(out)):
            value = weight * (abs(row[i]) if unsigned else row[i])
            out[i] = max(out[i], value) if greatest else out[i] + value


@kernel
def _scale(bands: Image, old: Image, new: Image, darkest: np.float32) -> None:
    for band in range(len(bands)):
        row = bands[band]
        for i in range(len(row)):
            row[i] *= max(new[i], np.float32(0)) / max(old[i], darkest)


@kernel
def _add(bands: Image, old: Image, new: Image, gains: Image) -> None:
    for band in range(len(bands)):
        row, gain = bands[band], gains[band]
        for i in range(len(row)):
            row[i] += gain * (new[i] - old[i])
