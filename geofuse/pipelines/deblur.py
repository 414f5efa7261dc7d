"""An image that is restored as it is read, for ``restore`` and for the pan in ``pansharpen``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.engine.reading import read_filled
from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError
from geofuse.estimation.outliers import without_outliers
from geofuse.estimation.spectrum import Spectrum, fit_spectrum, periodogram
from geofuse.grid import YX, Box, Grid
from geofuse.inputs.open import Opener
from geofuse.inputs.psf import Blur, sensor_of
from geofuse.io.sources.source import Source
from geofuse.methods.inverse.protocol import BandSurvey, Solver
from geofuse.methods.method import Method
from geofuse.ops import scratch
from geofuse.ops.encoding import type_range
from geofuse.ops.filters import blur
from geofuse.ops.jit import Image, Mask
from geofuse.ops.patch import Patch
from geofuse.ops.problem import Problem
from geofuse.ops.psf import Gaussian, Psf
from geofuse.options import Options
from geofuse.sensors.catalogue import Catalogue, Sensor
from geofuse.sensors.layers import Layer

DEFAULT_SIGMA = 0.5  # pixels; about the least blur that a real camera has
_WINDOW_SIDE = 256
_SPECTRUM_BLOCK = 64
_SAMPLE_FILL = 16
_MOST_MADE_UP = 0.2  # the share of a pixel's blur on nodata at which it is left as observed
ROUNDING_VARIANCE = 1 / 12


@dataclass(frozen=True)
class RestoredSource:
    source: Source
    psfs: Sequence[Psf]
    solvers: Sequence[Solver]
    measured: dict[str, Any]

    @property
    def grid(self) -> Grid:
        return self.source.grid

    def read(self, box: Box) -> Patch:
        box &= self.grid.box
        patch = read_filled(self.source, box, max(solver.halo for solver in self.solvers))
        core = box.slices_in(patch.box)
        valid = None if patch.valid is None else patch.valid[(slice(None), *core)]
        if valid is not None and not valid.any():
            return Patch.blank(box, self.source.count)
        pixels = scratch.empty((self.source.count, *box.shape))
        for band, (solver, psf, observed) in enumerate(zip(self.solvers, self.psfs, patch.pixels, strict=True)):
            restored = solver.solve(Problem.of_image(patch.box, observed, psf))
            if patch.valid is not None:
                _fade_near_nodata(restored, observed, patch.valid[band], psf.sigma)
            pixels[band] = restored[core]
        return Patch(box, pixels, None if valid is None or valid.all() else valid)


@dataclass(frozen=True)
class Restoration:
    """The checked options of a restoration."""

    method: Method
    settings: dict[str, Any]
    blur: Blur
    noise: float | None

    @classmethod
    def checked(cls, method: Method, parameters: Mapping[str, Any] | None, options: Options) -> "Restoration":
        return cls(method, method.settings(parameters), Blur.checked(options), options.noise)

    def fit(self, source: Source, layer: Layer, opener: Opener) -> RestoredSource:
        sensor, warn = sensor_of(source, layer, opener.catalogue), opener.warn
        known, origin = self.blur.known(source, sensor, warn)
        if origin == "default":
            cause = f"no blur is published for {sensor.title}" if sensor else "its sensor is not recognised"
            warn(
                f"{source.name}: {cause}, so a mild default blur is assumed (sigma {DEFAULT_SIGMA} pixel). "
                f"Pass `psf_sigma`{'' if sensor else ' or `sensor`'} to restore it fully."
            )
        psfs = [psf or Gaussian((DEFAULT_SIGMA, DEFAULT_SIGMA)) for psf in known]
        surveys = survey_bands(sample_patches(source, source.grid.box), psfs, self.noise, source.dtype, sensor)
        solvers = [self.method.fit(survey, self.settings) for survey in surveys]
        bands = [
            {"psf_sigma": s.psf.sigma, "noise": s.noise, "leak": round(s.spectrum.leak, 4), **solver.measured}
            for s, solver in zip(surveys, solvers, strict=True)
        ]
        measured = {"sensor": sensor and sensor.name, "psf_from": origin, "bands": bands}
        return RestoredSource(source, psfs, solvers, measured)


def described_inputs(source: Source, layer: Layer, catalogue: Catalogue) -> dict[str, Any]:
    sensor, bands = sensor_of(source, layer, catalogue), [band.name for band in source.metadata.bands]
    return {"sensor": sensor and sensor.name, "image": [part.shown for part in layer.parts], "bands": bands}


def sample_patches(source: Source, area: Box, widest: int = _WINDOW_SIDE) -> list[Patch]:
    side = max(min(widest, round(2 * widest / math.sqrt(source.count))), _SPECTRUM_BLOCK)
    windows = sample_windows(area, side, source.valid_share)
    if not windows:
        raise InputError(f"{source.name}: has no valid pixel. Check its nodata value and its mask.")
    patches = without_outliers([source.read(window) for window in windows])
    for patch in patches:
        patch.fill(_SAMPLE_FILL)
    return patches


def survey_bands(
    patches: Sequence[Patch], psfs: Sequence[Psf], noise: float | None, dtype: str, sensor: Sensor | None
) -> list[BandSurvey]:
    surveys = []
    for band, psf in enumerate(psfs):
        images = [(patch.pixels[band], patch.band_validity[band]) for patch in patches]
        spectrum = _spectrum(images, psf, noise)
        samples = [Problem.of_image(patch.box, patch.pixels[band], psf, patch.band_validity[band]) for patch in patches]
        surveys.append(BandSurvey(samples, psf, spectrum, math.sqrt(spectrum.noise), amplitude(images, dtype, sensor)))
    return surveys


def _spectrum(samples: Sequence[tuple[Image, Mask]], psf: Psf, noise: float | None) -> Spectrum:
    whole_dn = all(np.array_equal(image[valid], np.rint(image[valid])) for image, valid in samples)
    bounds = (ROUNDING_VARIANCE * whole_dn, math.inf) if noise is None else (noise**2,) * 2
    power = periodogram(samples, _SPECTRUM_BLOCK, psf.gain)
    if power is None:  # flat, or a few pixels wide: nothing tells signal from noise, so sharpen gently
        return Spectrum(level=10 * bounds[0] + 1e-20, slope=2, roll_off=0, noise=bounds[0] + 1e-21)
    return fit_spectrum(power, psf.gain, bounds, leaky=True)


def _fade_near_nodata(restored: Image, observed: Image, valid: Mask, psf: YX) -> None:
    """Beside nodata the filters have sharpened made-up values, so keep to the observation there."""
    made_up = blur(scratch.copy(~valid), (max(psf[0], DEFAULT_SIGMA), max(psf[1], DEFAULT_SIGMA)))
    restored += np.minimum(made_up / np.float32(_MOST_MADE_UP), 1) * (observed - restored)


def amplitude(samples: Sequence[tuple[Image, Mask]], dtype: str, sensor: Sensor | None) -> YX:
    """Return the type's range, narrowed to 0 and to the sensor's bits where the samples agree."""
    low, high = type_range(dtype)
    if all(image.min(where=valid, initial=0) >= 0 for image, valid in samples):
        low = 0
    if sensor and sensor.bits and all(image.max(where=valid, initial=0) < 2**sensor.bits for image, valid in samples):
        high = min(high, 2**sensor.bits - 1)
    return low, high
