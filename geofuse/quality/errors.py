"""Pixel errors against a reference, as sums that add up over tiles."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from geofuse.ops.jit import Doubles


@dataclass(frozen=True, eq=False)
class Errors:
    pixels: int
    reference: Doubles  # a sum for each band
    squared: Doubles
    angle: float  # radians
    angles: int

    @classmethod
    def between(cls, result: ArrayLike, reference: ArrayLike) -> "Errors":
        """Compare valid pixels; the first axis is the band."""
        got, true = (np.asarray(image, np.float64) for image in (result, reference))
        got, true = got.reshape(len(got), -1), true.reshape(len(true), -1)
        lengths = np.linalg.norm(got, axis=0) * np.linalg.norm(true, axis=0)
        cosines = (got * true).sum(axis=0)[lengths > 0] / lengths[lengths > 0]
        angle = float(np.arccos(cosines.clip(-1, 1)).sum())
        return cls(true.shape[1], true.sum(axis=1), np.square(got - true).sum(axis=1), angle, len(cosines))

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    @property
    def mse(self) -> float:
        return float(self.squared.mean() / self.pixels)

    @property
    def sam(self) -> float:
        """The mean spectral angle, in degrees."""
        return math.degrees(self.angle / self.angles)

    def ergas(self, ratio: float) -> float:
        """The relative global error of Wald (2000); ``ratio`` is MS pixel size over pan pixel size."""
        return 100 / ratio * math.sqrt(np.mean(self.squared * self.pixels / self.reference**2))

    def psnr(self, peak: float) -> float:
        return 10 * math.log10(peak**2 / self.mse)

    def isnr(self, degraded: "Errors") -> float:
        """The gain over the degraded image, in decibels."""
        return 10 * math.log10(degraded.mse / self.mse)
