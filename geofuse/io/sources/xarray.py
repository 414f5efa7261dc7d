"""xarray's DataArrays, with their georeferencing and their bands' names as rioxarray keeps them."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.rpc import RPC

from geofuse.errors import GeofuseError, InputError
from geofuse.grid import Box, Grid
from geofuse.io.metadata import Band, Metadata, lasting
from geofuse.io.sources.arrays import ArraySource

_NODATA_ATTRIBUTES = "_FillValue", "missing_value", "fill_value", "nodata", "nodatavals"
# Each field of a band, and the attributes that hold it: for all bands alike, and for each.
_BAND_ATTRIBUTES = {
    "name": ("long_name", "long_name"),
    "scale": ("scale_factor", "scales"),
    "offset": ("add_offset", "offsets"),
    "unit": ("units", "units"),
}
_NOT_TAGS = {*_NODATA_ATTRIBUTES, *sum(_BAND_ATTRIBUTES.values(), ()), "grid_mapping", "crs", "transform"}
_UNEVEN = 0.25  # pixels; float32 coordinates are not much better than this
_SAME = 1e-6  # pixels


def is_data_array(given: Any) -> bool:
    """Told without importing xarray."""
    return any(kind.__module__.startswith("xarray.") and kind.__name__ == "DataArray" for kind in type(given).__mro__)


class DataArraySource(ArraySource):
    def __init__(self, given: Any, name: str) -> None:
        try:
            from rioxarray.exceptions import RioXarrayError
        except ImportError:
            raise GeofuseError("A DataArray needs rioxarray. Run: pip install rioxarray") from None
        plane: tuple[Any, ...] = ()
        with suppress(RioXarrayError):
            plane = given.rio.y_dim, given.rio.x_dim
        if given.ndim > 3:  # as a scene picked from a time series has
            given = given.squeeze([dim for dim in given.dims if dim not in (*plane, "band") and given.sizes[dim] == 1])
        order = (*(dim for dim in given.dims if dim not in plane), *plane)
        super().__init__(given.variable, name, given.get_axis_num(order) if plane else None)
        self._dims = [given.dims[axis] for axis in self._axes]
        self.grid = Grid(self.grid.shape, _transform(given, self._dims[-2], self._dims[-1], name), given.rio.crs)
        self.assume_nodata(None if given.rio.nodata is None else float(given.rio.nodata))

        band_dim = self._dims[0] if given.ndim == 3 else "band"
        self._labels = np.ravel(given[band_dim]).tolist() if band_dim in given.coords else []
        self._named = bool(self._labels) and all(isinstance(label, str) for label in self._labels)
        tags = {str(k): str(v) for k, v in given.attrs.items() if k not in _NOT_TAGS and np.isscalar(v)}
        self.metadata = Metadata(self._bands(given.attrs), lasting(tags), processed=tags.get("GEOFUSE_JOB"))
        if isinstance(path := given.encoding.get("source"), str) and os.path.isfile(path):
            self.origin, self.reads_origin = path, not getattr(given.variable, "_in_memory", False)
        self._take_rpcs(given)

    def _take_rpcs(self, given: Any) -> None:
        """rioxarray keeps them as JSON beside the CRS, which it sets to theirs, whatever the grid's is."""
        try:
            stored = given[given.rio.grid_mapping].attrs
            self.metadata = replace(self.metadata, rpcs=(rpcs := RPC(**json.loads(stored["rpcs"]))).to_gdal())
        except KeyError:
            return
        except (TypeError, ValueError):
            raise InputError(f"{self.name}: its RPCs cannot be read. Set them with rio.write_rpcs.") from None
        t, own = self.grid.transform, _stored_transform(given) or Affine.identity()
        if t is not None and t != own:  # its coordinates tell of a cut
            within = ~own @ t
            cut = Box(0, 0, *self.grid.shape).moved(round(within.f), round(within.c))
            is_cut = within.almost_equals(Affine.translation(cut.left, cut.top), _SAME)
            if is_cut or not own.is_identity:
                self.metadata = self.metadata.cropped(cut) if is_cut else replace(self.metadata, rpcs=None)
            t = None if is_cut and own.is_identity else t
        is_false = t is None or (self.grid.crs == "EPSG:4326" and not _is_in_degrees(t, rpcs))
        self.grid = Grid(self.grid.shape, t, None if is_false else self.grid.crs)

    def learn_from(self, file: Metadata, grid: Grid) -> bool:
        """Take what rioxarray leaves behind in the file. Return whether the array has that file's bands, in order."""
        self.metadata = replace(self.metadata, imagery=file.imagery, imd=file.imd)
        if (grid.shape, grid.transform) == (self.grid.shape, self.grid.transform):
            self.metadata = replace(self.metadata, rpcs=self.metadata.rpcs or file.rpcs, gcps=file.gcps)
            self.grid = replace(self.grid, crs=self.grid.crs or grid.crs) if file.rpcs else self.grid
        elif file.rpcs and self.metadata.rpcs == RPC.from_gdal(file.rpcs).to_gdal() and grid.shape != self.grid.shape:
            self.metadata = replace(self.metadata, rpcs=None)  # it was cut, and no coordinates say where
        if positions := self._positions(len(file.bands)):
            pairs = zip(self.metadata.bands, (file.bands[at] for at in positions), strict=True)
            bands = tuple(replace(known, scale=own.scale, offset=own.offset) for own, known in pairs)
            self.metadata = replace(self.metadata, bands=bands)
        return positions == list(range(len(file.bands)))

    @property
    def is_lazy(self) -> bool:
        return True

    def like(self, pixels: Any, grid: Grid, metadata: Metadata, nodata: float | None) -> Any:
        import xarray
        from rioxarray.rioxarray import affine_to_coords

        band_dim, y_dim, x_dim = ["band", *self._dims][-3:]
        names, attributes = [band.name for band in metadata.bands], dict[str, Any](metadata.tags)
        coords: dict[Any, Any] = {band_dim: names if self._named and all(names) else np.arange(len(names)) + 1}
        if grid.transform is not None:
            placed = affine_to_coords(grid.transform, grid.shape[1], grid.shape[0])
            if placed["x"].ndim == 1:
                coords |= {y_dim: placed["y"], x_dim: placed["x"]}
            else:
                coords |= {f"{axis}c": ((y_dim, x_dim), placed[axis]) for axis in "xy"}
        for field, (for_all, for_each) in _BAND_ATTRIBUTES.items():
            values = tuple(getattr(band, field) for band in metadata.bands)
            if set(values) != {getattr(Band(), field)}:
                each = tuple("" if value is None else value for value in values)
                attributes |= {for_all: values[0]} if len(set(values)) == 1 else {for_each: each}
        result = xarray.DataArray(pixels, coords, (band_dim, y_dim, x_dim), attrs=attributes).rename(None)
        if len(self._dims) == 2 and len(names) == 1:
            result = result.squeeze(band_dim)
        result.rio.set_spatial_dims(x_dim, y_dim, inplace=True)
        if grid.crs:
            result.rio.write_crs(grid.crs, inplace=True)
        if grid.transform is not None:
            result.rio.write_transform(grid.transform, inplace=True)
        elif metadata.gcps:
            result.rio.write_gcps(*metadata.gcps, inplace=True)
        if metadata.rpcs:
            _write_rpcs(result, RPC.from_gdal(metadata.rpcs))
        if nodata is not None:
            result.rio.write_nodata(nodata, inplace=True)
        return result

    def _bands(self, attributes: Mapping[str, Any]) -> tuple[Band, ...]:
        fields: dict[str, Sequence[Any]] = {}
        for field, (for_all, for_each) in _BAND_ATTRIBUTES.items():
            if isinstance(values := attributes.get(for_each), list | tuple | np.ndarray):
                # Selecting bands leaves these attributes as they were.
                if positions := self._positions(len(values)):
                    fields[field] = [values[at] for at in positions]
                elif len(values) == self.count:
                    fields[field] = list(values)
            elif for_all in attributes and (field != "name" or self.count == 1):
                fields[field] = [attributes[for_all]] * self.count
        if self._named:
            fields["name"] = self._labels
        return tuple(Band(**{field: values[at] for field, values in fields.items()}) for at in range(self.count))

    def _positions(self, count: int) -> list[int]:
        """Return each band's place among ``count``, if the labels are numbers from 1 that can tell it."""
        are_numbers = len(set(self._labels)) == self.count and all(
            label in range(1, count + 1) for label in self._labels
        )
        return [int(label) - 1 for label in self._labels] if are_numbers else []


def _write_rpcs(result: Any, rpcs: RPC) -> None:
    """Store them as ``rio.write_rpcs`` does. Older versions lack that, and it would replace the grid's CRS."""
    if hasattr(result.rio, "write_rpcs") and result.rio.grid_mapping not in result.coords:
        result.rio.write_crs("EPSG:4326", inplace=True)
    if (name := result.rio.grid_mapping) not in result.coords:
        result.coords[name] = 0
    result.coords[name].attrs["rpcs"] = json.dumps(rpcs.to_dict())


def _is_in_degrees(transform: Affine, rpcs: RPC) -> bool:
    """Whether it lies near the ground of the RPCs. Metres do not, nor do the pixels of a world file."""
    east, north = (transform.c - rpcs.long_off + 180) % 360 - 180, transform.f - rpcs.lat_off
    reach = 1 + 2 * max(abs(rpcs.long_scale), abs(rpcs.lat_scale))
    return abs(transform.c) <= 360 and max(abs(east), abs(north)) <= reach


def _stored_transform(given: Any) -> Affine | None:
    with suppress(KeyError):
        stored = Affine.from_gdal(*map(float, given[given.rio.grid_mapping].attrs["GeoTransform"].split()))
        return Affine.identity() if stored.is_degenerate else stored
    return None


def _transform(given: Any, y_dim: Any, x_dim: Any, name: str) -> Affine | None:
    """The coordinates follow slicing, and the stored transform does not; but it has no rounding error."""
    stored = _stored_transform(given)
    if stored is not None and stored.is_identity:
        stored = None
        if not given.rio.crs:
            return None
    if {"xc", "yc"} <= set(given.coords) and min(given.xc.shape) > 1:  # a rotated grid
        x, y = (given[key].transpose(y_dim, x_dim)[:2, :2].values for key in ("xc", "yc"))
        centres = Affine(x[0, 1] - x[0, 0], x[1, 0] - x[0, 0], x[0, 0], y[0, 1] - y[0, 0], y[1, 0] - y[0, 0], y[0, 0])
    elif {y_dim, x_dim} <= set(given.coords):
        width, left = _spacing(given[x_dim].values, stored.a if stored else 1, name)
        height, top = _spacing(given[y_dim].values, stored.e if stored else -1, name)
        centres = Affine(width, 0, left, 0, height, top)
    else:
        return stored
    found: Affine = centres @ Affine.translation(-0.5, -0.5)
    if stored is not None:
        within = ~stored @ found
        if within.almost_equals(cut := Affine.translation(round(within.c), round(within.f)), _SAME):
            return stored @ cut
    return None if found.is_identity else found


def _spacing(centres: Any, lone: float, name: str) -> tuple[float, float]:
    """Return the step and the first of evenly spaced coordinates."""
    if centres.dtype.kind in "uif":
        centres = centres.astype(float)
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else lone
        if np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < _UNEVEN * abs(step):
            return float(step), float(centres[0])
    raise InputError(f"{name}: its coordinates are not evenly spaced. Resample it onto a regular grid.")
