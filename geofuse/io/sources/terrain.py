"""The heights of the ground: a DEM, and what lifts its heights to the ellipsoid that RPCs count from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse import limits
from geofuse.grid import Box, Coordinates
from geofuse.io.sources.crs import METRES_A_DEGREE, TURNS, WGS84, Converter, horizontal
from geofuse.io.sources.georeference import Transform
from geofuse.io.sources.source import Source
from geofuse.ops import scratch
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.places import pieces, places_in, sample_linearly

_MOST_PIXELS = 2**21  # read at once
_GEOID_REACH = 2000  # metres past its grid, in which a geoid changes by centimetres


class HeightGrid:
    """A raster of heights, interpolated linearly as GDAL does, in metres. A void is NaN."""

    def __init__(self, source: Source, unit: float, longitude: float) -> None:
        """``unit`` is that of its values, in metres, and ``longitude`` is the scene's."""
        grid, band, crs = source.grid, source.metadata.bands[0], horizontal(source.grid.crs)
        assert grid.transform is not None
        self.source, self._scale, self._offset = source, band.scale * unit, band.offset * unit
        self._placed = Transform(grid.transform, grid.crs)
        self._convert = Converter.between(WGS84, crs, source.name, longitude)
        self._turns = TURNS if crs.is_geographic else (0,)
        metres = METRES_A_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
        self._reach = 1 + _GEOID_REACH / metres / abs(grid.transform.determinant) ** 0.5

    def pixels_of(self, longitudes: Coordinates, latitudes: Coordinates) -> list[Doubles]:
        """Return their rows and columns; in degrees, also a turn to the west and a turn to the east."""
        x, y = self._convert(longitudes, latitudes)
        return [np.array(self._placed.to_pixels(x + turn, y)) for turn in self._turns]

    def over(self, box: Box, spacing: int, longitudes: Coordinates, latitudes: Coordinates) -> Image:
        """Return the height of each pixel of a box of another grid, from where the nodes around it lie."""
        out, shape = scratch.empty(box.shape), self.source.grid.shape
        out.fill(np.nan)
        for nodes in self.pixels_of(longitudes, latitudes):
            if all((axis >= 0).any() and (axis <= size).any() for axis, size in zip(nodes, shape, strict=True)):
                self._sample(places_in(box, spacing, nodes[None], shape), out)
        return out

    def at(self, longitudes: Coordinates, latitudes: Coordinates, anywhere: bool = True) -> Doubles:
        """Beyond the grid it is the height of its edge: ``anywhere``, or else only nearby."""
        found, ends = np.array(self.pixels_of(longitudes, latitudes)), np.reshape(self.source.grid.shape, (2, 1, 1))
        inside = found.clip(0.5, ends - 0.5)
        off = np.abs(found - inside).max(axis=1, keepdims=True)
        places = np.take_along_axis(inside, off.argmin(axis=0)[None], axis=0)[0]
        out = np.full(longitudes.shape, np.nan, np.float32)
        self._sample(np.ascontiguousarray(np.where(anywhere | (off.min(axis=0) <= self._reach), places, np.nan)), out)
        return out.astype(float)

    def _sample(self, places: Doubles, out: Image) -> None:
        lowest, highest = limits.HEIGHTS
        for part, window in pieces(places, _MOST_PIXELS):
            if window:
                patch = self.source.read(window.padded(1))
                with np.errstate(over="ignore", invalid="ignore"):
                    heights = patch.pixels[0] * np.float32(self._scale) + np.float32(self._offset)
                heights[~(patch.band_validity[0] & (heights >= lowest) & (heights <= highest))] = np.nan
                sample_linearly(heights, patch.box, places, part, out)


@dataclass(frozen=True)
class DeclaredDatum:
    """The vertical datum in a DEM's CRS, as PROJ relates it to the ellipsoid."""

    to_dem: Converter
    transformer: Any

    @classmethod
    def of(cls, crs: Any, name: str, longitude: float, latitude: float) -> "DeclaredDatum | None":
        """Return None if PROJ lacks the grid. By default it would then take the geoid for the ellipsoid."""
        import pyproj

        # An older PROJ, such as 9.2, finds nothing for an area that is a point.
        (west, east), (south, north) = (sorted((at, at - math.copysign(1e-3, at))) for at in (longitude, latitude))
        area = pyproj.transformer.AreaOfInterest(west, south, east, north)
        try:
            lift = pyproj.Transformer.from_crs(
                crs, "EPSG:4979", always_xy=True, area_of_interest=area, allow_ballpark=False
            )
        except pyproj.exceptions.ProjError:
            return None
        return cls(Converter.between(WGS84, crs, name), lift)

    def at(self, longitudes: Coordinates, latitudes: Coordinates) -> Doubles:
        heights = self.transformer.transform(*self.to_dem(longitudes, latitudes), np.zeros(longitudes.shape))[2]
        return np.where(np.isfinite(heights), heights, np.nan)


@dataclass(frozen=True)
class Terrain:
    dem: HeightGrid | float
    geoid: HeightGrid | DeclaredDatum | None  # the height of the DEM's zero above the ellipsoid

    @property
    def sources(self) -> list[Source]:
        return [one.source for one in (self.dem, self.geoid) if isinstance(one, HeightGrid)]
