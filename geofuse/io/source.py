"""An image to read: the bands of one file or of several, on one grid."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from geofuse import limits
from geofuse.errors import InputError
from geofuse.grid import Box, map_between, same_crs
from geofuse.io.collar import Collar, find_collar
from geofuse.io.metadata import Metadata
from geofuse.io.raster import Raster
from geofuse.ops import scratch
from geofuse.ops.patch import Patch


class Source:
    """Files of one lattice may differ in extent; the source covers what they share."""

    def __init__(self, rasters: Sequence[Raster]) -> None:
        first = rasters[0]
        self.rasters = tuple(rasters)
        self.name = first.path
        self.dtype = np.result_type(*(raster.dtype for raster in rasters)).name
        self.metadata = Metadata.stack([raster.metadata for raster in rasters])
        self.count = len(self.metadata.bands)
        if self.count > limits.MAX_BANDS:
            raise InputError(f"{self.name}: one of {self.count} bands; the limit is {limits.MAX_BANDS}. Give fewer.")
        places = [_place(raster, first) for raster in rasters]
        shared = first.grid.box
        for raster, place in zip(rasters, places, strict=True):
            shared &= place
            if not shared.size:
                raise InputError(f"{raster.path}: does not overlap the other bands. Give bands of one scene.")
        self.grid = first.grid.crop(shared)
        self._collar: Collar | None = None
        self._origins = [(shared.top - place.top, shared.left - place.left) for place in places]

    def find_collar(self) -> bool:
        """Look for undeclared zero fill. It may read the whole image, so it follows the quick checks."""
        if not all(raster.declares_invalid for raster in self.rasters):
            self._collar = find_collar(lambda box: self.read(box).pixels != 0, self.count, self.grid.shape)
        return self._collar is not None

    @property
    def fill_value(self) -> float | None:
        """The value that marks invalid pixels, if one does."""
        values = (value for raster in self.rasters for value in raster.nodata if value is not None)
        return next(values, 0 if self._collar else None)

    @property
    def declares_invalid(self) -> bool:
        return self._collar is not None or any(raster.declares_invalid for raster in self.rasters)

    def valid_share(self, box: Box) -> float:
        valid = self.read(box).valid
        return 1.0 if valid is None else float(valid.mean())

    def read(self, box: Box) -> Patch:
        """Return the part of ``box`` that lies on the grid. Invalid pixels hold anything until filled."""
        box &= self.grid.box
        pixels = scratch.empty((self.count, *box.shape))
        valid, start = self._collar.footprint(box) if self._collar else None, 0
        for raster, origin in zip(self.rasters, self._origins, strict=True):
            bands = slice(start, start := start + len(raster.nodata))
            if (mask := raster.read(box.moved(*origin), pixels[bands])) is not None:
                valid = np.ones(pixels.shape, bool) if valid is None else valid
                valid[bands] &= mask
        return Patch(box, pixels, valid)


@contextmanager
def open_source(files: Sequence[Any], assumed_nodata: float | None = None) -> Iterator[Source]:
    with ExitStack() as stack:
        rasters = []
        for file in files:
            rasters.append(Raster(file, assumed_nodata))
            stack.callback(rasters[-1].close)
        yield Source(rasters)


def _place(raster: Raster, first: Raster) -> Box:
    """Return the raster's box on the first one's grid."""
    own, grid = raster.grid, first.grid
    if own.transform is None or grid.transform is None:
        if (own.shape, own.transform) == (grid.shape, grid.transform):
            return own.box
    elif (not own.crs or not grid.crs or same_crs(own.crs, grid.crs)) and (mapping := map_between(own, grid)):
        place = own.box.moved(round(mapping.rows.offset), round(mapping.cols.offset))
        edges = *mapping.rows.span(0, own.shape[0]), *mapping.cols.span(0, own.shape[1])
        upright = mapping.rows.scale > 0 and mapping.cols.scale > 0
        if upright and np.allclose(edges, (place.top, place.bottom, place.left, place.right), rtol=0, atol=0.02):
            return place
    raise InputError(
        f"{raster.path}: is not on the same pixel grid as {first.path}. Give the pan first, then bands of one grid."
    )
