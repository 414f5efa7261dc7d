"""An image that is restored as it is read, for ``restore`` and for ``pansharpen --restore``."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse import limits
from geofuse.calibration.outliers import without_outliers
from geofuse.calibration.spectrum import Spectrum, fit_spectrum, periodogram
from geofuse.engine.reading import read_filled
from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError, OptionError
from geofuse.grid import YX, Box, Grid
from geofuse.io.source import Source
from geofuse.methods import registry
from geofuse.methods.method import Method
from geofuse.methods.restore.protocol import BandSurvey, Restorer
from geofuse.ops import scratch
from geofuse.ops.encoding import type_range
from geofuse.ops.filters import blur, gaussian_response
from geofuse.ops.jit import Image, Mask
from geofuse.ops.patch import Patch
from geofuse.sensors.catalogue import PAN, Band, Catalogue, Sensor
from geofuse.sensors.layers import Layer

DEFAULT_SIGMA = 0.5  # pixels; about the least blur that a real camera has
_WINDOW_SIDE = 256
_SPECTRUM_BLOCK = 64
_SAMPLE_FILL = 16
_MOST_MADE_UP = 0.2  # the share of a pixel's blur on nodata at which it is left as observed
_ROUNDING_VARIANCE = 1 / 12


@dataclass(frozen=True)
class RestoredSource:
    source: Source
    psfs: Sequence[YX]
    restorers: Sequence[Restorer]
    measured: dict[str, Any]

    @property
    def grid(self) -> Grid:
        return self.source.grid

    def read(self, box: Box) -> Patch:
        box &= self.grid.box
        patch = read_filled(self.source, box, max(restorer.reach for restorer in self.restorers))
        core = box.slices_in(patch.box)
        valid = None if patch.valid is None else patch.valid[(slice(None), *core)]
        if valid is not None and not valid.any():
            return Patch.blank(box, self.source.count)
        pixels = scratch.empty((self.source.count, *box.shape))
        for band, (restorer, observed) in enumerate(zip(self.restorers, patch.pixels, strict=True)):
            restored = restorer.restore(observed)
            if patch.valid is not None:
                _fade_near_nodata(restored, observed, patch.valid[band], self.psfs[band])
            pixels[band] = restored[core]
        return Patch(box, pixels, None if valid is None or valid.all() else valid)


@dataclass(frozen=True)
class Restoration:
    """The checked options of a restoration."""

    method: Method
    settings: dict[str, Any]
    psf_sigma: YX | None
    noise: float | None

    @classmethod
    def checked(
        cls,
        method: str,
        parameters: Mapping[str, Any] | None,
        psf_sigma: float | Sequence[float] | None,
        noise: float | None,
    ) -> "Restoration":
        entry = registry.find("restore", method)
        if noise is not None and not 0 <= noise < 1e18:
            raise OptionError(f"--noise {noise}: give the noise's standard deviation in counts, 0 or more.")
        sigma = None if psf_sigma is None else _checked_sigma(psf_sigma)
        return cls(entry, entry.settings(parameters), sigma, noise)

    def fit(self, source: Source, layer: Layer, catalogue: Catalogue, warn: Callable[[str], None]) -> RestoredSource:
        side = max(min(_WINDOW_SIDE, round(2 * _WINDOW_SIDE / math.sqrt(source.count))), _SPECTRUM_BLOCK)
        windows = sample_windows(source.grid.box, side, source.valid_share)
        if not windows:
            raise InputError(f"{source.name}: has no valid pixel. Check its nodata value and its mask.")
        patches = without_outliers([source.read(window) for window in windows])
        for patch in patches:
            patch.fill(_SAMPLE_FILL)

        recognised = layer.sensor or catalogue.named(source.metadata.imagery.get("SATELLITEID"))
        sensor = catalogue.chosen or (None if source.metadata.processed else recognised)
        psfs, origin = self._blur(source, sensor, warn)
        surveys = []
        for band, psf in enumerate(psfs):
            samples = [(patch.pixels[band], patch.band_validity[band]) for patch in patches]
            spectrum = self._spectrum(samples, psf)
            surveys.append(BandSurvey(samples, psf, spectrum, _amplitude(samples, source.dtype, sensor)))
        measured = {
            "sensor": sensor and sensor.name,
            "psf_from": origin,
            "bands": [
                {"psf_sigma": s.psf, "noise": math.sqrt(s.spectrum.noise), "leak": round(s.spectrum.leak, 4)}
                for s in surveys
            ],
        }
        return RestoredSource(source, psfs, [self.method.fit(survey, self.settings) for survey in surveys], measured)

    def _blur(self, source: Source, sensor: Sensor | None, warn: Callable[[str], None]) -> tuple[list[YX], str]:
        if self.psf_sigma:
            return [self.psf_sigma] * source.count, "option"
        known = [sensor.psf(band, source.grid.pixel_metres) for band in _bands(source, sensor)] if sensor else []
        if sensor and any(known):
            psfs = [psf or (DEFAULT_SIGMA, DEFAULT_SIGMA) for psf in known]
            if max(map(max, psfs)) > limits.MAX_PSF_SIGMA:
                raise InputError(
                    f"{source.name}: its pixels are far smaller than those of {sensor.title}. "
                    "Check the sensor, or pass --psf-sigma."
                )
            return psfs, "catalogue"
        cause = f"no blur is published for {sensor.title}" if sensor else "its sensor is not recognised"
        warn(
            f"{source.name}: {cause}, so a mild default blur is assumed (sigma {DEFAULT_SIGMA} pixel). "
            f"Pass --psf-sigma{'' if sensor else ' or --sensor'} to restore it fully."
        )
        return [(DEFAULT_SIGMA, DEFAULT_SIGMA)] * source.count, "default"

    def _spectrum(self, samples: Sequence[tuple[Image, Mask]], psf: YX) -> Spectrum:
        whole_counts = all(np.array_equal(image[valid], np.rint(image[valid])) for image, valid in samples)
        bounds = (_ROUNDING_VARIANCE * whole_counts, math.inf) if self.noise is None else (self.noise**2,) * 2
        power = periodogram(samples, _SPECTRUM_BLOCK, gaussian_response(psf))
        if power is None:  # flat, or a few pixels wide: nothing tells signal from noise, so sharpen gently
            return Spectrum(level=10 * bounds[0] + 1e-20, slope=2, bend=0, noise=bounds[0] + 1e-21)
        return fit_spectrum(power, gaussian_response(psf), bounds, leaky=True)


def _bands(source: Source, sensor: Sensor) -> list[Band | None]:
    """Match the bands to the sensor's by name; failing that, one band is the pan and more are in its order."""
    named = [sensor.band(band.aliases[0] if band.aliases else band.name) for band in source.metadata.bands]
    usual = [PAN] if source.count == 1 else sensor.stacked(source.count)
    return list(map(sensor.band, usual)) if usual and not any(named) else named


def _fade_near_nodata(restored: Image, observed: Image, valid: Mask, psf: YX) -> None:
    """Beside nodata the filters have sharpened made-up values, so keep to the observation there."""
    made_up = blur(scratch.copy(~valid), (max(psf[0], DEFAULT_SIGMA), max(psf[1], DEFAULT_SIGMA)))
    restored += np.minimum(made_up / np.float32(_MOST_MADE_UP), 1) * (observed - restored)


def _checked_sigma(given: float | Sequence[float]) -> YX:
    try:
        down, across = np.broadcast_to(np.asarray(given, float), 2).tolist()
    except (TypeError, ValueError):
        down = across = math.nan
    if not (0 <= down <= limits.MAX_PSF_SIGMA and 0 <= across <= limits.MAX_PSF_SIGMA):
        raise OptionError(
            f"--psf-sigma {given}: give the blur down and across, from 0 to {limits.MAX_PSF_SIGMA:g} pixels."
        )
    return down, across


def _amplitude(samples: Sequence[tuple[Image, Mask]], dtype: str, sensor: Sensor | None) -> YX:
    """Return the type's range, narrowed to 0 and to the sensor's bits where the samples agree."""
    low, high = type_range(dtype)
    if all(image.min(where=valid, initial=0) >= 0 for image, valid in samples):
        low = 0
    if sensor and sensor.bits and all(image.max(where=valid, initial=0) < 2**sensor.bits for image, valid in samples):
        high = min(high, 2**sensor.bits - 1)
    return low, high
