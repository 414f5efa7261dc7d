"""The blur to undo: from an option, else from the catalogue, else a default."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse import limits
from geofuse.errors import InputError, OptionError
from geofuse.grid import YX
from geofuse.io.files.kernel_file import read_kernel
from geofuse.io.sources.source import Source
from geofuse.ops.observation import mtf_for_sigma, sigma_for_mtf
from geofuse.ops.psf import Gaussian, Kernel, Psf
from geofuse.sensors.catalogue import PAN, Catalogue, Sensor, SensorBand
from geofuse.sensors.layers import Layer

OneOrTwo = float | Sequence[float] | None

_EIFOV_SIGMAS = math.pi / math.sqrt(2 * math.log(2))  # the EIFOV is half the period at which the MTF is 0.5
_OFF_CENTRE = 0.25  # pixels


@dataclass(frozen=True)
class Blur:
    """The checked PSF options."""

    sigma: YX | None = None
    eifov: YX | None = None
    file: str | None = None

    @classmethod
    def checked(cls, sigma: OneOrTwo, eifov: OneOrTwo, mtf: OneOrTwo, file: str | os.PathLike[str] | None) -> "Blur":
        given = {"--psf-sigma": sigma, "--psf-eifov": eifov, "--psf-mtf": mtf, "--psf-file": file}
        if len(named := [option for option, value in given.items() if value is not None]) > 1:
            raise OptionError(f"{' and '.join(named)} each describe the blur. Give one of them.")
        most = limits.MAX_PSF_SIGMA
        if sigma is not None:
            return cls(_pair("--psf-sigma", sigma, 0, most, f"the blur down and across, from 0 to {most:g} pixels"))
        if mtf is not None:
            gains = _pair("--psf-mtf", mtf, mtf_for_sigma(most), 1, "the gain at Nyquist, above 0 and at most 1")
            return cls((abs(sigma_for_mtf(gains[0])), abs(sigma_for_mtf(gains[1]))))
        if eifov is not None:
            return cls(eifov=_pair("--psf-eifov", eifov, 0, 1e9, "the EIFOV down and across, in metres"))
        return cls(file=None if file is None else os.fspath(file))

    @property
    def files(self) -> list[str]:
        return [self.file] if self.file else []

    def known(self, source: Source, sensor: Sensor | None, warn: Callable[[str], None]) -> tuple[list[Psf | None], str]:
        """Return each band's PSF, None where nothing gives it, and what gave them."""
        if self.file is not None:
            return [_kernel(self.file, warn)] * source.count, "file"
        if sigma := self.sigma or self._from_eifov(source):
            return [Gaussian(sigma)] * source.count, "option"
        sigmas = [sensor.psf(band, source.grid.pixel_metres) for band in _bands(source, sensor)] if sensor else []
        if not sensor or not any(sigmas):
            return [None] * source.count, "default"
        if max(max(sigma) for sigma in sigmas if sigma) > limits.MAX_PSF_SIGMA:
            raise InputError(
                f"{source.name}: its pixels are far smaller than those of {sensor.title}. "
                "Check the sensor, or pass --psf-sigma."
            )
        return [Gaussian(sigma) if sigma else None for sigma in sigmas], "catalogue"

    def _from_eifov(self, source: Source) -> YX | None:
        if self.eifov is None:
            return None
        if (pixel := source.grid.pixel_metres) is None:
            raise InputError(f"{source.name}: has no projected CRS to measure --psf-eifov in. Pass --psf-sigma.")
        down, across = (float(width) for width in np.divide(self.eifov, pixel) / _EIFOV_SIGMAS)
        if max(down, across) > limits.MAX_PSF_SIGMA:
            raise InputError(
                f"{source.name}: --psf-eifov makes a sigma of {max(down, across):.3g} of its pixels; "
                f"the limit is {limits.MAX_PSF_SIGMA:g}. Give it in metres."
            )
        return down, across


def sensor_of(source: Source, layer: Layer, catalogue: Catalogue) -> Sensor | None:
    """Return the camera whose blur the image has. An output of geofuse has lost that."""
    recognised = layer.sensor or catalogue.named(source.metadata.imagery.get("SATELLITEID"))
    return catalogue.chosen or (None if source.metadata.processed else recognised)


def _kernel(path: str, warn: Callable[[str], None]) -> Kernel:
    psf = Kernel(read_kernel(path))
    if max(map(abs, psf.centroid)) > _OFF_CENTRE:
        warn(
            "{}: its centre of mass lies {:+.2f} pixels down and {:+.2f} across from its middle, ".format(
                path, *psf.centroid
            )
            + "so the result moves back by as much. Centre it, if that is not meant."
        )
    return psf


def _bands(source: Source, sensor: Sensor) -> list[SensorBand | None]:
    """Match the bands to the sensor's by name; failing that, one band is the pan and more are in its order."""
    named = [sensor.band(band.aliases[0] if band.aliases else band.name) for band in source.metadata.bands]
    usual = [PAN] if source.count == 1 else sensor.stacked(source.count)
    return list(map(sensor.band, usual)) if usual and not any(named) else named


def _pair(option: str, given: Any, least: float, most: float, wanted: str) -> YX:
    try:
        down, across = np.broadcast_to(np.asarray(given, float), 2).tolist()
    except (TypeError, ValueError):
        down = across = math.nan
    if not (least <= down <= most and least <= across <= most):
        raise OptionError(f"{option} {given}: give {wanted}.")
    return down, across
