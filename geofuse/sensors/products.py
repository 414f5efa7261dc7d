"""Choosing, among the layers of a download, the pan and the bands that go with it."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from geofuse.errors import InputError
from geofuse.sensors.catalogue import Band, Sensor
from geofuse.sensors.layers import Layer
from geofuse.sensors.naming import Kind, Name, spectral_order

_MOST_LISTED = 8
_REMEDY = "Give the folder of one scene, or the pan file and then the band files."


@dataclass(frozen=True)
class BandSet:
    """One stack, or the one-band files of one scene in the sensor's order."""

    layers: Sequence[Layer]

    @property
    def sensor(self) -> Sensor | None:
        return self.layers[0].sensor

    @property
    def title(self) -> str:
        more = len(self.layers) - 1
        return self.layers[0].shown + (f" and {more} more band{'s' * (more > 1)}" if more else "")


def band_of(layer: Layer) -> Band | None:
    """Return the band of a file that is named as holding one."""
    bands = layer.bands(1) if layer.kind is Kind.BAND else None
    return bands[0] if bands else None


def sort_out(layers: Sequence[Layer]) -> tuple[list[Layer], list[BandSet]]:
    """Return the pans and the sets of bands. Everyday names count only where the agency's leave a gap."""

    def of_kinds(*kinds: Kind) -> list[Layer]:
        found = [layer for layer in unique if layer.kind in kinds]
        return [layer for layer in found if _name(layer).by_agency] or found

    # An archive and what was unpacked from it are one product.
    copies: dict[object, Layer] = {}
    for layer in layers:
        copies.setdefault(tuple((part.path.name.lower(), part.size) for part in layer.parts) + _place(layer), layer)
    unique = list(copies.values())
    repeated = Counter(layer.parts[0].path.name.lower() for layer in unique)
    scenes: dict[object, dict[str, Layer]] = {}
    for layer in of_kinds(Kind.BAND, Kind.STACK):
        path, name = layer.parts[0].path, _name(layer)
        folder = path.parent if repeated[path.name.lower()] > 1 else None
        key = (layer.sensor and layer.sensor.name, name.scene, folder) if name.kind is Kind.BAND else path
        scenes.setdefault(key, {}).setdefault(name.bands[0] if name.kind is Kind.BAND else "", layer)
    return of_kinds(Kind.PAN), [BandSet(sorted(scene.values(), key=_order)) for scene in scenes.values()]


def choose(
    where: str, layers: Sequence[Layer], preferred: Sensor | None, wanted: Sequence[str], warn: Callable[[str], None]
) -> tuple[Layer, BandSet]:
    """``wanted`` are the names given to ``--bands``; they and ``preferred`` settle a choice between cameras."""
    pans, sets = sort_out(layers)

    def within(text: str) -> str:
        return text.replace(f" {PurePath(where)}{os.sep}", " ")

    found = within(_found(layers, pans, sets))
    if preferred:
        pans = [pan for pan in pans if _serves(pan, preferred)] or pans
    if len(pans) != 1:
        raise InputError(f"{where}: holds {len(pans) or 'no'} pan image{'s' * (len(pans) > 1)}; {found}. {_REMEDY}")
    (pan,) = pans
    fitting = [bands for bands in sets if _serves(pan, bands.sensor)]
    if not fitting:
        raise InputError(f"{where}: holds no multispectral bands for its pan; {found}. {_REMEDY}")

    def merit(bands: BandSet) -> tuple[bool, ...]:
        own, name = _name(pan), _name(bands.layers[0])
        has_wanted = not bands.sensor or all(map(bands.sensor.band, wanted))
        of_one_scene = own.by_agency and (bands.sensor, name.scene) == (pan.sensor, own.scene)
        is_preferred = preferred is not None and bands.sensor == preferred
        return name.day == own.day, has_wanted, is_preferred, bands.sensor == pan.sensor, of_one_scene

    best, *others = sorted(fitting, key=merit, reverse=True)
    if others and merit(others[0]) == merit(best):
        raise InputError(f"{where}: holds more than one set of bands for its pan; {found}. {_REMEDY}")
    if others:
        left = _listed([bands.title for bands in others])
        warn(where + within(f": taking {best.title}. Left out: {left}. For those, pass --sensor or give the files."))
    if len(days := {_name(layer).day for layer in (pan, best.layers[0])} - {None}) > 1:
        warn(f"{where}: the pan and the bands are of different days ({' and '.join(sorted(map(str, days)))}).")
    return pan, best


def _serves(pan: Layer, sensor: Sensor | None) -> bool:
    return not (pan.sensor and sensor) or pan.sensor.name in (sensor.name, *sensor.pan_from)


def _place(layer: Layer) -> tuple[object, ...]:
    """A name that does not tell the scene leaves that to the folder."""
    return () if layer.name and layer.name.by_agency and layer.name.scene else (layer.parts[0].path.parent,)


def _name(layer: Layer) -> Name:
    assert layer.name
    return layer.name


def _order(layer: Layer) -> int:
    band = band_of(layer)
    if band and layer.sensor and band in layer.sensor.bands:
        return list(layer.sensor.bands).index(band)
    return spectral_order(band.name) if band else 0


def _found(layers: Sequence[Layer], pans: Sequence[Layer], sets: Sequence[BandSet]) -> str:
    groups = {
        "pan": [pan.shown for pan in pans],
        "bands": [bands.title for bands in sets],
        "already sharpened or SWIR": [layer.shown for layer in layers if layer.kind is Kind.OTHER],
        "not recognised": [layer.shown for layer in layers if layer.kind is None],
    }
    listed = "; ".join(f"{title}: {_listed(names)}" for title, names in groups.items() if names)
    return f"found {listed}" if listed else "found no image at all"


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
