"""What a restoration or super-resolution method is given and returns, for one band.

A method is a function ``fit(survey, **parameters) -> Solver``.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from geofuse.estimation.spectrum import Spectrum
from geofuse.ops.filters import half_plane
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Gains, Psf
from geofuse.ops.solvers import last

Setting = TypeVar("Setting")

_MODEL_SIDE = 64
_HALO_SIDE = 384
_TAIL = 2e-5  # of a filter's weight: 0.5 DN, beside a step of 25000
_ALIAS_HALO = 16  # pixels of a frame; over this many, unmixing its aliases dies away
_MOST_ROUNDS = 400


@dataclass(frozen=True)
class Solver:
    """A method fitted to one band. It takes no statistic and no stopping decision from a tile."""

    estimates: Callable[[Problem], Iterator[Image]]  # from the first to the result; it may reuse one array
    halo: int  # in pixels of the result; what lies further changes it by under 1 DN
    measured: dict[str, Any] = field(default_factory=dict)  # the settings that the survey chose

    def solve(self, problem: Problem) -> Image:
        return last(self.estimates(problem))


@dataclass(frozen=True)
class Frequencies:
    """The half plane of a square's transform, and the blur's gain on it."""

    fy: Doubles
    fx: Doubles
    blur: Gains

    @classmethod
    def of(cls, psf: Psf, side: int) -> "Frequencies":
        fy, fx = half_plane(side)
        return cls(fy, fx, psf.gain(fy, fx))

    def after(self, rounds: int, step: float = 1, reblur: bool = True) -> Gains:
        """Return the gain of ``x += step * H'(y - Hx)`` from ``x = y``; without ``H'`` unless ``reblur``."""
        feed = step * (self.blur.conj() if reblur else 1)
        loss = feed * self.blur
        loss = np.where(np.abs(loss) < 1e-12, 1e-12, loss)
        with np.errstate(over="ignore", invalid="ignore"):
            kept = (1 - loss) ** rounds
            return kept + feed * (1 - kept) / loss


@dataclass(frozen=True, eq=False)
class BandSurvey:
    samples: Sequence[Problem]
    psf: Psf  # in pixels of the result
    spectrum: Spectrum  # its noise is what is left in one of those pixels, when all frames are averaged
    noise: float  # of one observation, in DN
    amplitude: tuple[float, float]  # the sensor's range, in DN
    scale: int = 1
    alpha: float = 0.0  # for super-resolution: the likeliest weight of `ops.priors.Smoothness`
    frames: int = 1  # in all; the samples of a recursive method hold only the first few

    @cached_property
    def frequencies(self) -> Frequencies:
        return Frequencies.of(self.psf, _MODEL_SIDE)

    def best(self, settings: Iterable[Setting], gain: Callable[[Frequencies, Setting], Gains]) -> Setting:
        """Return the setting whose filter has the least error under the measured spectrum."""
        at, spectrum = self.frequencies, self.spectrum
        signal = spectrum.signal(at.fy, at.fx)
        noise = spectrum.unwanted(at.fy, at.fx) + spectrum.leak * np.maximum(1 - np.abs(at.blur) ** 2, 0) * signal
        kept = spectrum.kept(at.fy, at.fx)

        def error(setting: Setting) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                filtering = gain(at, setting)
                total = np.sum(np.abs(1 - filtering * at.blur) ** 2 * signal + np.abs(filtering) ** 2 * noise)
                total += np.sum(np.abs(1 - filtering) ** 2 * kept)
            return float(np.nan_to_num(total, nan=np.inf))

        return min(settings, key=error)

    def best_rounds(self, step: float = 1, reblur: bool = True, most: int = _MOST_ROUNDS) -> int:
        """Return when plain descent should stop: later, it adds more noise than detail."""
        counts = np.unique(np.geomspace(1, most, 40).round().astype(int)).tolist()
        return self.best(counts, lambda at, rounds: at.after(rounds, step, reblur))

    def halo(self, gain: Callable[[Frequencies], Gains]) -> int:
        """Return how far a filter looks."""
        response = np.nan_to_num(gain(Frequencies.of(self.psf, _HALO_SIDE)), nan=1e30).astype(complex)
        distance = np.abs(np.fft.fftfreq(_HALO_SIDE, 1 / _HALO_SIDE)).round().astype(int)
        rings = np.bincount(np.maximum.outer(distance, distance).ravel(), np.abs(np.fft.irfft2(response)).ravel())
        halo = np.count_nonzero(rings[::-1].cumsum() > _TAIL)
        return max(int(halo), self.psf.radius, self.alias_halo)

    @property
    def alias_halo(self) -> int:
        return 0 if self.scale == 1 else max(_ALIAS_HALO * self.scale, 8 * self.psf.radius)

    def pooled(self, measure: Callable[[Problem], Image]) -> Doubles:
        """Return a measure's values at the samples' valid pixels."""
        values = [measure(one).ravel() if one.valid is None else measure(one)[one.valid] for one in self.samples]
        return np.concatenate(values, dtype=np.float64)

    def typical(self, measure: Callable[[Problem], Image]) -> float:
        """Return a positive mean, capped so that a dead line does not make all the ground look flat beside it."""
        values = self.pooled(measure)
        mean = np.minimum(values, 100 * np.percentile(values, 75)).mean() if len(values) else 0
        return max(float(mean), 1e-3 * self.noise**2, 1e-30)
