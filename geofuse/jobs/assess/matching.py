"""Matching an image to what it is scored against: pixel to pixel, and band to band."""

import numpy as np

from geofuse.errors import InputError, Warn
from geofuse.grid import Box, map_between, same_crs
from geofuse.inputs.bands import labels
from geofuse.io.metadata import ALTERED_TAG, Metadata
from geofuse.io.sources.overlap import no_overlap
from geofuse.io.sources.source import Source

_EXACT, _NEAR = 0.02, 1.0  # pixels


def place_on(image: Source, other: Source, usual: Box, warn: Warn) -> Box:
    """Return the image's box on the other's grid. Without georeferencing it covers that grid, or ``usual``."""
    own, grid = image.grid, other.grid
    if own.transform is None or grid.transform is None:
        for box in (grid.box, usual):
            if box.shape == own.shape:
                return box
        raise InputError(
            f"{image.name}: has {own.shape[1]} x {own.shape[0]} pixels and {other.name} has {grid.shape[1]} x "
            f"{grid.shape[0]}, with no transform to match them by. Crop both to the same ground."
        )
    if (not own.crs or not grid.crs or same_crs(own.crs, grid.crs)) and (mapping := map_between(own, grid)):
        place = own.box.moved(round(mapping.rows.offset), round(mapping.cols.offset))
        edges = [*mapping.rows.at(np.array([0, own.shape[0]])), *mapping.cols.at(np.array([0, own.shape[1]]))]
        apart = np.abs(np.subtract(edges, [place.top, place.bottom, place.left, place.right])).max()
        if apart <= _NEAR:
            if not (place & usual).size:
                raise no_overlap(image, other)
            if apart > _EXACT:  # as GDAL's results are, where the pan and the MS differ in extent
                warn(f"{image.name}: lies up to {apart:.2f} pixel off {other.name}. The nearest pixels are compared.")
            return place
    raise InputError(
        f"{image.name}: is not on the grid of {other.name}; their pixels differ in size, direction or CRS. "
        "Check the files, or resample it with gdalwarp."
    )


def same_names(image: Metadata, other: Metadata) -> list[str] | None:
    """Return the image's band names, if each names one of the other's and they are not simply all, in order."""
    own, known = labels(image), labels(other)
    if own != known and all(name and not name.isdecimal() and known.count(name) == 1 for name in own):
        return own
    return None


def check_bands(image: Source, other: Source, warn: Warn) -> None:
    if image.count != other.count:
        raise InputError(
            f"{image.name}: has {image.count} bands, and {other.name} has {other.count}. "
            "Say with `bands` which of those it holds."
        )
    own_names, names = labels(image.metadata), labels(other.metadata)
    if any(name and name != beside and name in names for name, beside in zip(own_names, names, strict=True)):
        warn(f"{image.name}: its bands seem to be in another order than those of {other.name}. Pass `bands`.")
    own, known = ([(band.scale, band.offset) for band in source.metadata.bands] for source in (image, other))
    if _converted_to(image) != _converted_to(other):
        warn(f"{image.name}: is in other units than {other.name}, so the scores mean little. Give both in DN.")
    elif not np.allclose(own, known):
        warn(f"{image.name}: has another scale or offset than {other.name}. The stored values are compared.")


def _converted_to(image: Source) -> set[str | None]:
    """Return its units, if geofuse has converted or stretched it."""
    is_altered = image.metadata.tags.get(ALTERED_TAG) in ("conversion", "visual")
    return {band.unit for band in image.metadata.bands} if is_altered else set()
