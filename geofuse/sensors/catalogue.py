"""The sensor catalogue: look a camera up by name, or recognise it from a file."""

import re
import statistics
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import PurePath

from geofuse.errors import OptionError
from geofuse.grid import YX
from geofuse.ops.observation import sigma_for_mtf


@dataclass(frozen=True)
class Sensor:
    """An entry of ``catalogue.toml``, which explains the fields."""

    name: str
    title: str
    bits: int
    aliases: Sequence[str] = ()
    file_name: str | None = None
    satellite: str | None = None
    pixel: float | None = None
    sigma: Sequence[float] = ()
    mtf: Sequence[float] = ()
    pan_mtf: float | None = None
    source: str | None = None

    def psf(self, count: int, is_pan: bool, pixel: YX | None) -> list[YX] | None:
        """Return each band's sigma in the file's pixels, which measure ``pixel`` metres; None if unknown."""
        if self.sigma:
            sigmas = [(self.sigma[0], self.sigma[1])] * count
        elif is_pan and self.pan_mtf:
            sigmas = [(sigma_for_mtf(self.pan_mtf),) * 2] * count
        elif self.mtf:
            gains = self.mtf if len(self.mtf) == count else [statistics.mean(self.mtf)] * count
            sigmas = [(sigma_for_mtf(gain),) * 2 for gain in gains]
        else:
            return None
        if self.pixel and pixel:
            return [(down * self.pixel / pixel[0], across * self.pixel / pixel[1]) for down, across in sigmas]
        return sigmas


@cache
def sensors() -> list[Sensor]:
    entries = tomllib.loads(files("geofuse.sensors").joinpath("catalogue.toml").read_text("utf-8"))
    return [Sensor(name, **entry) for name, entry in entries.items() if name != "version"]


def named(name: str) -> Sensor:
    for sensor in sensors():
        if _plain(name) in map(_plain, (sensor.name, *sensor.aliases, sensor.satellite or sensor.name)):
            return sensor
    known = ", ".join(sensor.name for sensor in sensors())
    raise OptionError(f"--sensor {name}: not in the catalogue. Choose from: {known}.")


def recognise(path: str, satellite: str | None) -> Sensor | None:
    for sensor in sensors():
        by_name = sensor.file_name and re.search(sensor.file_name, PurePath(path).name, re.IGNORECASE)
        if by_name or (satellite and _plain(satellite) == _plain(sensor.satellite or "")):
            return sensor
    return None


def is_multispectral_name(path: str) -> bool:
    """Whether a one-band file is named as an MS band of IKONOS or of a Maxar product."""
    return bool(re.search(r"_(blu|grn|red|nir)_|\d-M\d[A-Z]", PurePath(path).name, re.IGNORECASE))


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())
