"""Scores that compare single pixels with a reference."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geofuse.ops.jit import Doubles
from geofuse.quality.sums import Mean, Sums, quotient


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the reference, the result and their difference, in that order; a column a band."""

    count: int
    means: Doubles
    squares: Doubles  # about the means

    @classmethod
    def of(cls, result: Doubles, reference: Doubles) -> "Moments":
        means, squares = np.zeros((2, 3, len(result)))
        if count := result.shape[1]:
            for band, (true, got) in enumerate(zip(reference, result, strict=True)):
                for row, values in enumerate((true, got, got - true)):
                    means[row, band] = values.mean()
                    centred = values - means[row, band]
                    squares[row, band] = np.einsum("i,i", centred, centred)
        return cls(count, means, squares)

    def __add__(self, other: "Moments") -> "Moments":
        """As Chan et al. (1979), which loses no digits to a large mean."""
        count, step = self.count + other.count, other.means - self.means
        share = other.count / max(count, 1)
        return Moments(count, self.means + share * step, self.squares + other.squares + self.count * share * step**2)


@dataclass(frozen=True, eq=False)
class Errors(Sums):
    """The properties that are arrays have a value a band."""

    moments: Moments
    angles: Mean  # in radians

    @classmethod
    def between(cls, result: ArrayLike, reference: ArrayLike) -> "Errors":
        """The first axis is the band."""
        got, true = (np.asarray(image) for image in (result, reference))
        got, true = got.reshape(len(got), -1), true.reshape(len(true), -1)
        if (invalid := np.isnan(got[0]) | np.isnan(true[0])).any():
            got, true = got.compress(~invalid, axis=1), true.compress(~invalid, axis=1)
        got, true = got.astype(np.float64), true.astype(np.float64)
        dot, own, other = (np.einsum("bi,bi->i", *two) for two in ((got, true), (got, got), (true, true)))
        lengths = np.sqrt(own * other)
        return cls(Moments.of(got, true), Mean.of(np.arccos((dot[lengths > 0] / lengths[lengths > 0]).clip(-1, 1))))

    @property
    def means(self) -> Doubles:
        """Of the reference, the result and the difference."""
        return self.moments.means if self.moments.count else self.moments.means * np.nan

    @property
    def spreads(self) -> Doubles:
        """Their standard deviations."""
        return np.sqrt(quotient(self.moments.squares, self.moments.count))

    @property
    def rmse(self) -> Doubles:
        return np.hypot(self.means[2], self.spreads[2])

    @property
    def cc(self) -> Doubles:
        true, got, difference = self.spreads
        correlation = quotient(true**2 + got**2 - difference**2, 2 * true * got)
        return np.where(true * got > 0, correlation.clip(-1, 1), np.nan)

    @property
    def mse(self) -> float:
        return float(np.mean(self.rmse**2))

    @property
    def sam(self) -> float:
        """The mean spectral angle, in degrees."""
        return math.degrees(self.angles.value)

    @property
    def rase(self) -> float:
        return float(quotient(100 * math.sqrt(self.mse), abs(self.means[0].mean())))

    def band_ergas(self, ratio: float) -> Doubles:
        return quotient(100 / ratio * self.rmse, np.abs(self.means[0]))

    def ergas(self, ratio: float) -> float:
        """The relative global error of Wald (2000); ``ratio`` is MS pixel size over pan pixel size."""
        return math.sqrt(np.mean(self.band_ergas(ratio) ** 2))

    def band_psnr(self, peak: float) -> Doubles:
        return 20 * np.log10(quotient(peak, self.rmse))

    def psnr(self, peak: float) -> float:
        return 10 * math.log10(quotient(peak**2, self.mse))

    def isnr(self, degraded: "Errors") -> float:
        """The gain over the degraded image, in decibels."""
        return 10 * math.log10(degraded.mse / self.mse)
