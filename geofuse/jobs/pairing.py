"""How the MS lies on the pan: the mapping between their grids, or the reason why there is none."""

from collections.abc import Callable

from geofuse import limits
from geofuse.errors import InputError
from geofuse.grid import AxisMap, Box, GridMap, map_between, same_crs
from geofuse.io.source import Source

_SWAP = "Give the pan file first, then the multispectral files."
_SHAPE_TOLERANCE = 0.05
_LEAST_RATIO = 0.98  # an MS enlarged to the pan's grid may differ from it by rounding


def pair_up(pan: Source, ms: Source, same_extent: bool, warn: Callable[[str], None]) -> tuple[GridMap, Box]:
    """Return the mapping from the MS grid to the pan grid, and the pan pixels that both cover."""
    if pan.count != 1:
        raise InputError(f"{pan.name}: has {pan.count} bands, but a pan image has one; are the inputs swapped? {_SWAP}")
    unplaced = [source for source in (pan, ms) if source.grid.transform is None]
    if not unplaced:
        if same_extent:
            warn("--same-extent is ignored: both images are georeferenced.")
        mapping = _by_transforms(pan, ms, warn)
    elif same_extent:
        mapping = _by_shapes(pan, ms)
    else:
        raise InputError(
            f"{unplaced[0].name}: has no geotransform, so the images cannot be matched by coordinates. "
            "If the pan and the MS cover the same ground, pass --same-extent."
        )

    if min(mapping.ratio) < _LEAST_RATIO:
        raise InputError(f"{pan.name}: has larger pixels than {ms.name}; are the inputs swapped? {_SWAP}")
    area = mapping.centred_in(ms.grid.box) & pan.grid.box
    if not area.size:
        raise InputError(f"{ms.name}: its footprint does not overlap that of {pan.name}. Give images of one place.")
    if max(mapping.ratio) > limits.MAX_RATIO * 1.001:
        raise InputError(
            f"{ms.name}: its pixels are {max(mapping.ratio):.4g} times those of {pan.name}; "
            f"the limit is {limits.MAX_RATIO}. Check the georeferencing, or reduce the pan."
        )
    return mapping, area


def _by_transforms(pan: Source, ms: Source, warn: Callable[[str], None]) -> GridMap:
    remedy = "Warp the MS onto the pan's CRS and axes with gdalwarp first."
    if pan.grid.crs and ms.grid.crs:
        if not same_crs(pan.grid.crs, ms.grid.crs):
            raise InputError(f"{ms.name}: is in {_crs_name(ms)}, but {pan.name} is in {_crs_name(pan)}. {remedy}")
    elif pan.grid.crs or ms.grid.crs:
        bare, other = (ms, pan) if pan.grid.crs else (pan, ms)
        warn(f"{bare.name}: has no CRS; that of {other.name} is assumed.")
    mapping = map_between(ms.grid, pan.grid)
    if mapping is None:
        raise InputError(f"{ms.name}: its grid is turned against that of {pan.name}. {remedy}")
    return mapping


def _by_shapes(pan: Source, ms: Source) -> GridMap:
    down, across = (fine / coarse for fine, coarse in zip(pan.grid.shape, ms.grid.shape, strict=True))
    if abs(down / across - 1) > _SHAPE_TOLERANCE + 1 / min(ms.grid.shape):
        sizes = [f"{source.grid.shape[1]} x {source.grid.shape[0]}" for source in (ms, pan)]
        raise InputError(
            f"{ms.name}: at {sizes[0]} pixels it cannot have the extent of {pan.name}, at {sizes[1]}. "
            "Crop both to the same ground, or georeference them."
        )
    return GridMap(AxisMap(down), AxisMap(across))


def _crs_name(source: Source) -> str:
    authority = source.grid.crs.to_authority()
    return ":".join(authority) if authority else source.grid.crs.to_proj4() or "a local CRS"
