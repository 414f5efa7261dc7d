"""A pan and its bands, found, opened and matched: what ``pansharpen`` fuses and ``info`` describes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from geofuse.engine.reading import PairReader
from geofuse.engine.survey import blank_bands
from geofuse.errors import InputError
from geofuse.grid import Box, Grid
from geofuse.inputs.bands import Wanted
from geofuse.inputs.find import PairLayers
from geofuse.inputs.open import Opener
from geofuse.inputs.placement import Pairing, pair_up
from geofuse.io.files.urls import address
from geofuse.io.sources.source import Scaled, Source
from geofuse.io.sources.views import Reordered, Zeroed
from geofuse.sensors.layers import Layer


@dataclass(frozen=True)
class Scene:
    layers: PairLayers
    pan: Source
    pairing: Pairing
    blank: Sequence[int] = ()  # bands that are all nodata, and that `ms` holds as zeros

    @classmethod
    def open(
        cls, layers: PairLayers, opener: Opener, bands: Wanted | None, same_extent: bool, ratio: float | None = None
    ) -> "Scene":
        if len(layers.ms) > 1 and layers.pan.parts[0].path in (layer.parts[0].path for layer in layers.ms):
            raise InputError(f"{layers.pan.shown}: is the pan and among the bands. Give the folder, or leave it out.")
        pan, ms = opener.open([layers.pan]), opener.open(layers.ms, bands, layers.found)
        return cls(layers, pan, pair_up(pan, ms, same_extent, opener.warn, ratio))

    def with_blank_bands(self, warn: Callable[[str], None]) -> "Scene":
        """Find the bands that are all nodata, such as a cube's absorption bands. It may read the whole MS."""
        ms = self.ms
        if not 0 < len(blank := blank_bands(ms.grid.box, ms.read)) < ms.count:
            return self
        names = ", ".join(ms.metadata.bands[at].name or str(at + 1) for at in blank)
        warn(f"{ms.name}: {f'band {names} is' if len(blank) == 1 else f'bands {names} are'} all nodata, and left so.")
        return replace(self, pairing=replace(self.pairing, ms=Zeroed(ms, blank)), blank=blank)

    def without_blank_bands(self, warn: Callable[[str], None]) -> "Scene":
        """For scores, which such bands cannot have. ``blank`` still tells where they were."""
        if not (scene := self.with_blank_bands(warn)).blank:
            return self
        kept = [at for at in range(self.ms.count) if at not in scene.blank]
        return replace(scene, pairing=replace(self.pairing, ms=Reordered(self.ms, kept)))

    @property
    def ms(self) -> Source:
        return self.pairing.ms

    @property
    def reader(self) -> PairReader:
        return PairReader(self.pan, self.ms, self.pairing.mapping)

    @property
    def scaled(self) -> list[Scaled]:
        return [(self.ms, self.pairing.mapping.ratio[0]), (self.pan, 1)]

    def grid(self, area: Box) -> Grid:
        """Return the output's grid over a box of the pan's."""
        grid = self.pan.grid.crop(area)
        return replace(grid, crs=self.ms.grid.crs) if grid.transform is not None and not grid.crs else grid

    @property
    def inputs(self) -> dict[str, Any]:
        used = {member.name for member in _leaves(self.ms)}
        sensor = self.layers.ms[0].sensor or self.layers.pan.sensor
        return {
            "sensor": sensor and sensor.name,
            "pan": [part.shown for part in self.layers.pan.parts],
            "ms": [part.shown for layer in self.layers.ms for part in layer.parts if part.shown in used],
            "bands": [band.name for band in self.ms.metadata.bands],
        }

    @property
    def files(self) -> list[str]:
        return [*self.layers.files, *self.own_files]

    @property
    def own_files(self) -> list[str]:
        """Without the other files of its download."""
        return files_of([self.layers.pan, *self.layers.ms])


def files_of(layers: Sequence[Layer]) -> list[str]:
    entries = (entry for layer in layers for entry in (*layer.parts, *layer.sidecars))
    return [str(entry.archive) if entry.archive else address(entry.for_gdal) for entry in entries]


def _leaves(source: Source) -> list[Source]:
    return [leaf for member in source.members for leaf in _leaves(member)] or [source]
