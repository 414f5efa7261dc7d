"""Wavelet approximations of an image, decimated on a lattice that belongs to the scene and not to the tile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pywt

from geofuse.grid import Box
from geofuse.ops.binning import Bins
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.resample import Resampler, interpolated_at

B3_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
_MODE = "periodization"  # the frame's margin keeps the wrapped edge away from the tile


def stationary_taps(low_pass: Doubles, levels: int) -> Image:
    """Return the half kernel of the à trous cascade of a symmetric filter."""
    taps = np.ones(1)
    for level in range(levels):
        holed = np.zeros((len(low_pass) - 1) * 2**level + 1)
        holed[:: 2**level] = low_pass
        taps = np.convolve(taps, holed)
    return np.trim_zeros(taps[len(taps) // 2 :], "b").astype(np.float32)


@dataclass(frozen=True)
class Wavelets:
    """Approximations are in the image's own units: the factor of 2 a level is taken out."""

    name: str
    levels: int

    @property
    def halo(self) -> int:
        """Of an analysis and a synthesis, with cubic resampling between the lattices."""
        return (len(self._bank.dec_lo) + 4) * 2**self.levels

    def frame(self, tile: Box) -> Box:
        """Return the tile with its margin, out to the next corners of the coarsest lattice."""
        return Bins((2**self.levels, 2**self.levels)).covering(tile.padded(self.halo))

    def approximations(self, image: Image) -> list[Image]:
        """Return a frame at each level, from itself down to the coarsest."""
        pyramid = [image]
        for _ in range(self.levels):
            pyramid.append(pywt.dwt2(pyramid[-1], self._bank, _MODE)[0] / np.float32(2))
        return pyramid

    def with_approximation(self, image: Image, coarse: Image) -> Image:
        """Return a frame's details over another coarsest approximation."""
        _, *details = pywt.wavedec2(image, self._bank, _MODE, self.levels)
        return pywt.waverec2([coarse * np.float32(2**self.levels), *details], self._bank, _MODE)

    @property
    def undecimated_taps(self) -> Image:
        """The half kernel that gives what the stationary transform's approximation holds."""
        return stationary_taps(np.convolve(self._bank.dec_lo, self._bank.rec_lo) / 2, self.levels)

    def resampler(self, frame: Box, source: int, target: int) -> Resampler:
        """Return cubic convolution from a frame's lattice at one level to that at another."""

        def positions(size: int) -> Doubles:
            centres = self._first_centre(target) + 2**target * np.arange(size >> target)
            return (centres - self._first_centre(source)) / 2**source + 0.5

        rows, cols = (interpolated_at(positions(size), size >> source) for size in frame.shape)
        return Resampler(rows, cols, upsamples=target < source)

    def _first_centre(self, level: int) -> float:
        """Filters lag, each by its own amount. A ramp's approximation shows where its samples lie."""
        return 0.5 + self._lag * (2**level - 1)

    @cached_property
    def _lag(self) -> float:
        middle = len(self._bank.dec_lo)
        return pywt.dwt(np.arange(4.0 * middle), self._bank, _MODE)[0][middle] / np.sqrt(2) - 2 * middle

    @cached_property
    def _bank(self) -> pywt.Wavelet:
        return pywt.Wavelet(self.name)
