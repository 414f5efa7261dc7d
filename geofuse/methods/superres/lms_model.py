"""The step size and the expected error of LMS super-resolution, after Costa and Bermudez (2007).

They propagate the error's correlation matrix on a small patch. For a stationary scene under shifts, that matrix
falls apart by frequency: sampling couples only the ``scale^2`` frequencies that alias together, and over random
shifts their errors are uncorrelated. So the same recursion runs here on the matrix's diagonal, for an unbounded image.
"""

from dataclasses import dataclass

import numpy as np

from geofuse.ops.jit import Doubles
from geofuse.ops.psf import Psf
from geofuse.ops.resample import keys

_SIDE = 48  # frequencies of a frame, along each axis
_SIGNIFICANT = 0.9  # the share of the eigenvalues' sum that sets the step


@dataclass(frozen=True, eq=False)
class Aliases:
    """Arrays here are indexed by a fine row frequency, then a column one."""

    scale: int
    frequencies: Doubles  # cycles per fine pixel
    passed: Doubles  # the power that the unitary form of blurring and sampling keeps

    @classmethod
    def of(cls, psf: Psf, scale: int) -> "Aliases":
        frequencies = np.fft.fftfreq(_SIDE * scale).astype(float)
        return cls(scale, frequencies, np.abs(psf.gain(frequencies[:, None], frequencies[None]) / scale) ** 2)

    def folded(self, values: Doubles) -> Doubles:
        """Return, at each frequency, the sum over all that alias with it."""
        return np.tile(values.reshape(self.scale, _SIDE, self.scale, _SIDE).sum(axis=(0, 2)), (self.scale, self.scale))

    @property
    def eigenvalues(self) -> Doubles:
        """Those of ``D'D`` that are not zero, the largest first."""
        return np.sort(self.folded(self.passed)[:_SIDE, :_SIDE], axis=None)[::-1]

    @property
    def fastest_step(self) -> float:
        values = self.eigenvalues
        return float(2 / (values[0] + values[np.searchsorted(values.cumsum(), _SIGNIFICANT * values.sum())]))

    @property
    def longest_step(self) -> float:
        return float(2 / self.eigenvalues[0])

    def markov_scene(self, variance: float, rho: float) -> Doubles:
        """Return the spectrum of a scene whose neighbouring pixels have the correlation ``rho`` along both axes."""
        line = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * self.frequencies))
        return variance * np.outer(line, line)

    def least_error_step(self, scene: Doubles, noise: float, jitter: float, rounds: int, frames: int) -> float:
        """Return the step, up to the fastest, that leaves the least error after the last frame."""
        steps = (self.fastest_step * 0.5 ** np.arange(0, 6, 0.5)).tolist()
        return min(steps, key=lambda step: self.errors(scene, noise, jitter, step, rounds, frames)[-1])

    def errors(self, scene: Doubles, noise: float, jitter: float, step: float, rounds: int, frames: int) -> list[float]:
        """Return the mean square error after each frame.

        ``noise`` is a variance, and ``jitter`` is the registration error's standard deviation, in fine pixels.
        """
        passed, f = self.passed, self.frequencies
        seen = np.maximum(self.folded(passed), 1e-12)
        gain = (1 - (1 - step * seen) ** rounds) / seen  # of all the rounds on one frame
        # The first frame is upsampled by cubic convolution, then stepped toward: one filter in all.
        lags = np.arange(-2 * self.scale, 2 * self.scale + 1) + (self.scale + 1) % 2 / 2
        cubic = np.cos(2 * np.pi * f[:, None] * lags) @ keys(lags / self.scale) / np.sqrt(self.scale)
        root, first = np.sqrt(passed), np.outer(cubic, cubic)
        first += gain * root * (1 - self.folded(root * first))
        bias = first * root - 1  # the part of the error that follows the scene
        error = scene * (1 - 2 * first * root) + first**2 * (self.folded(passed * scene) + noise)
        lost = np.exp(-2 * (np.pi * jitter) ** 2 * np.add.outer(f**2, f**2)) - 1  # by a misplaced frame, on average
        curve = [float(error.mean())]
        while len(curve) < frames:
            shared = lost * bias * scene
            residual = self.folded(passed * (error - 2 * shared - 2 * lost * scene)) + noise
            error = error - 2 * gain * passed * (error - shared) + gain**2 * passed * residual
            bias -= gain * passed * (bias - lost)
            curve.append(float(error.mean()))
        return curve
