"""Substitution that takes only wavelet detail from the pan, or takes the pan a level at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen import colour as models
from geofuse.methods.pansharpen.colour import Colour
from geofuse.methods.pansharpen.protocol import Fuser, PairSurvey
from geofuse.methods.pansharpen.substitution import Sharpener, substitution
from geofuse.ops import scratch
from geofuse.ops.filters import filter_both_ways
from geofuse.ops.jit import Image
from geofuse.ops.resample import Resampler
from geofuse.ops.wavelets import B3_SPLINE, Wavelets, stationary_taps


@dataclass(frozen=True, eq=False)
class Undecimated:
    """The intensity, plus what a smoothing filter takes from the pan."""

    taps: Image

    @property
    def halo(self) -> int:
        return len(self.taps) - 1

    def frame(self, tile: Box) -> Box:
        return tile.padded(self.halo)

    def sharpen(self, colour: Colour, bands: Image, pan: Image, frame: Box) -> None:
        intensity, smooth = colour.intensity(bands), filter_both_ways(pan, self.taps)
        detail = np.subtract(pan, smooth, out=smooth)
        colour.substitute(bands, intensity, np.add(intensity, detail, out=detail))


@dataclass(frozen=True)
class Decimated:
    """The pan, with the intensity in place of its coarsest approximation."""

    wavelets: Wavelets

    @property
    def halo(self) -> int:
        return self.wavelets.halo

    def frame(self, tile: Box) -> Box:
        return self.wavelets.frame(tile)

    def sharpen(self, colour: Colour, bands: Image, pan: Image, frame: Box) -> None:
        intensity = colour.intensity(bands)
        coarse = self.wavelets.resampler(frame, 0, self.wavelets.levels).forward(intensity)
        colour.substitute(bands, intensity, self.wavelets.with_approximation(pan, coarse))


@dataclass(frozen=True, eq=False)
class Reiterated(Decimated):
    """Fermino (2013): each approximation of the pan in turn is the intensity, and the chroma alone is upsampled.

    The trip to RGB and back changes the chroma only where the bands leave their range.
    """

    limits: Image

    def sharpen(self, colour: Colour, bands: Image, pan: Image, frame: Box) -> None:
        wavelets, pyramid = self.wavelets, self.wavelets.approximations(pan)
        chroma = _resampled(bands, wavelets.resampler(frame, 0, wavelets.levels))
        for level in range(wavelets.levels, 0, -1):
            colour.substitute(chroma, colour.intensity(chroma), np.ascontiguousarray(pyramid[level]))
            chroma.clip(*self.limits[..., None, None], out=chroma)
            # At one intensity the bands are the chroma as a vector, which has no seam where a hue angle wraps.
            colour.substitute(chroma, colour.intensity(chroma), np.full(chroma.shape[1:], colour.typical, np.float32))
            chroma = _resampled(chroma, wavelets.resampler(frame, level, level - 1), bands if level == 1 else None)
        colour.substitute(bands, colour.intensity(bands), pan)


def _resampled(bands: Image, resampler: Resampler, out: Image | None = None) -> Image:
    out = scratch.empty((len(bands), *resampler.shape)) if out is None else out
    for band, target in zip(bands, out, strict=True):
        resampler.forward(band, target)
    return out


def _hybrid(survey: PairSurvey, colour: Colour, wavelet: str, decimated: bool, **radiometry: Any) -> Fuser:
    wavelets = Wavelets(wavelet, survey.octaves)
    sharpener: Sharpener = Decimated(wavelets) if decimated else Undecimated(wavelets.undecimated_taps)
    return substitution(survey, colour, sharpener, **radiometry)


def _reiterated(survey: PairSurvey, colour: Colour, wavelet: str, **radiometry: Any) -> Fuser:
    return substitution(survey, colour, Reiterated(Wavelets(wavelet, survey.octaves), survey.limits), **radiometry)


def ihs_wt(survey: PairSurvey, model: str, rgb: list[int] | None, **others: Any) -> Fuser:
    return _hybrid(survey, models.ihs(survey, model, rgb), **others)


def yuv_wt(survey: PairSurvey, rgb: list[int] | None, **others: Any) -> Fuser:
    return _hybrid(survey, models.yuv(survey, rgb), **others)


def pca_wt(survey: PairSurvey, **others: Any) -> Fuser:
    return _hybrid(survey, models.principal_component(survey), **others)


def r_ihs_wt(survey: PairSurvey, model: str, rgb: list[int] | None, **others: Any) -> Fuser:
    return _reiterated(survey, models.ihs(survey, model, rgb), **others)


def r_yuv_wt(survey: PairSurvey, rgb: list[int] | None, **others: Any) -> Fuser:
    return _reiterated(survey, models.yuv(survey, rgb), **others)


def awlp(survey: PairSurvey) -> Fuser:
    mean = Colour.of(survey, np.full(len(survey.colours), 1 / len(survey.colours)))
    return substitution(survey, mean, Undecimated(stationary_taps(B3_SPLINE, survey.octaves)))
