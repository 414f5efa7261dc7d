"""What sample windows tell of each band of an image: its blur, its spectrum, its noise and its range."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError
from geofuse.estimation.noise import measure_grain
from geofuse.estimation.outliers import without_outliers
from geofuse.estimation.spectrum import Spectrum, UpsampledSpectrum, fit_spectrum, periodogram
from geofuse.grid import YX, Box
from geofuse.io.sources.source import Source
from geofuse.methods.inverse.protocol import BandSurvey
from geofuse.ops.encoding import type_range
from geofuse.ops.filters import Response
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import mtf_for_sigma
from geofuse.ops.patch import Patch
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Psf
from geofuse.ops.upsampled import UpsampledBlur, finer, repeated, upsampled
from geofuse.sensors.catalogue import Sensor

Samples = Sequence[tuple[Image, Mask]]

ROUNDING_VARIANCE = 1 / 12
_WINDOW_SIDE = 256
_SPECTRUM_BLOCK = 64
_SAMPLE_FILL = 16
_BLIND_LEAK = 0.004  # a gain of at most 8
_NOISE_LEEWAY = 1.2  # times the variance on flat ground, which is the less exact measure


def sample_patches(source: Source, area: Box, widest: int = _WINDOW_SIDE) -> list[Patch]:
    side = max(min(widest, round(2 * widest / math.sqrt(source.count))), _SPECTRUM_BLOCK)
    windows = sample_windows(area, side, source.valid_share)
    if not windows:
        raise InputError(f"{source.name}: has no valid pixel. Check its nodata value and its mask.")
    patches = without_outliers([source.read(window) for window in windows])
    for patch in patches:
        patch.fill(_SAMPLE_FILL)
    return patches


def band_samples(patches: Sequence[Patch], band: int) -> Samples:
    return [(patch.pixels[band], patch.band_validity[band]) for patch in patches]


def described_blur(widths: YX | None) -> dict[str, list[float] | None]:
    sigma = widths and [round(math.sqrt(width), 3) for width in widths]
    return {"blur_sigma": sigma, "mtf_at_nyquist": sigma and [round(mtf_for_sigma(one), 4) for one in sigma]}


def described_noise(spectrum: Spectrum) -> dict[str, Any]:
    correlation = [round(one, 2) + 0.0 for one in spectrum.grain.correlation] if spectrum.grain else None
    return {"noise": spectrum.noise_sigma, "noise_correlation": correlation, "leak": round(spectrum.leak, 4)}


def survey_band(
    patches: Sequence[Patch], band: int, psf: Psf, noise: float | None, limits: YX, blind: bool = False
) -> BandSurvey:
    """A ``blind`` restoration is not sure of its blur. It limits its gain, and removes no noise that was not given."""
    images, scale = band_samples(patches, band), psf.scale if isinstance(psf, UpsampledBlur) else 1
    spectrum = _spectrum(images, psf.coarse_gain if isinstance(psf, UpsampledBlur) else psf.gain, noise)
    if blind:
        spectrum = replace(spectrum, leak=max(spectrum.leak, _BLIND_LEAK), smooths=noise is not None)
    samples = []
    for patch in patches:
        part = patch.crop(_middle(patch.box, scale))  # so that the fine samples are no larger
        image, valid = upsampled(part.pixels[band], scale), repeated(part.band_validity[band], scale)
        samples.append(Problem.of_image(finer(scale).touching(part.box), image, psf, valid))
    seen = UpsampledSpectrum.of(spectrum, psf) if isinstance(psf, UpsampledBlur) else spectrum
    return BandSurvey(samples, psf, seen, math.sqrt(spectrum.noise), limits)


def amplitude(samples: Samples, dtype: str, sensor: Sensor | None) -> YX:
    """Return the type's range, narrowed to 0 and to the sensor's bits where the samples agree."""
    low, high = type_range(dtype)
    if all(image.min(where=valid, initial=0) >= 0 for image, valid in samples):
        low = 0
    if sensor and sensor.bits and all(image.max(where=valid, initial=0) < 2**sensor.bits for image, valid in samples):
        high = min(high, 2**sensor.bits - 1)
    return low, high


def _spectrum(samples: Samples, blur: Response, noise: float | None) -> Spectrum:
    least = ROUNDING_VARIANCE * all(np.array_equal(image[valid], np.rint(image[valid])) for image, valid in samples)
    grain = measure_grain(samples) if noise is None else None
    most = max(_NOISE_LEEWAY * grain.finest, least) if grain else math.inf
    bounds = (least, most) if noise is None else (noise**2,) * 2
    power = periodogram(samples, _SPECTRUM_BLOCK, blur)
    if power is None:  # flat, or a few pixels wide: nothing tells signal from noise, so sharpen gently
        return Spectrum(level=10 * bounds[0] + 1e-20, slope=2, roll_off=0, noise=bounds[0] + 1e-21)
    return replace(fit_spectrum(power, blur, bounds, leaky=True), grain=grain)


def _middle(box: Box, scale: int) -> Box:
    height, width = (max(size // scale, min(size, _SPECTRUM_BLOCK)) for size in box.shape)
    top, left = box.top + (box.shape[0] - height) // 2, box.left + (box.shape[1] - width) // 2
    return Box(top, left, top + height, left + width)
