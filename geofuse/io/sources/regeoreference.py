"""Georeferencing, corrected by an affine motion of the pixels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from geofuse.grid import Coordinates, Grid
from geofuse.io.metadata import Metadata

_TERMS = "1 x y z xy xz yz xx yy zz xyz xxx xyy xzz xxy yyy yzz xxz yyz zzz"  # of an RPC polynomial, in order


def regeoreferenced(grid: Grid, metadata: Metadata, kind: str, matrix: Coordinates) -> tuple[Grid, Metadata]:
    """Give each pixel the ground that georeferencing of this kind now gives to ``matrix @ (row, column, 1)``."""
    if kind == "transform":
        (a, b, down), (c, d, across), _ = matrix.tolist()
        assert grid.transform is not None
        return replace(grid, transform=grid.transform @ Affine(d, c, across, b, a, down)), metadata
    back = np.linalg.inv(matrix)[:2]
    if kind == "RPCs":
        assert metadata.rpcs
        return grid, replace(metadata, rpcs=_moved_rpcs(metadata.rpcs, back))
    assert metadata.gcps
    points, crs = metadata.gcps
    moved = [GroundControlPoint(*(back @ [p.row, p.col, 1]).tolist(), p.x, p.y, p.z, p.id, p.info) for p in points]
    return grid, replace(metadata, gcps=(moved, crs))


def _moved_rpcs(tags: Mapping[str, str], matrix: Coordinates) -> dict[str, str]:
    """A shift changes only the offsets. More mixes the two ratios, so each numerator is fitted anew."""
    rpcs = RPC.from_gdal(tags)
    offsets = matrix @ [rpcs.line_off + 0.5, rpcs.samp_off + 0.5, 1] - 0.5  # RPCs count from a pixel's centre
    changed = {"LINE_OFF": offsets[:1], "SAMP_OFF": offsets[1:]}
    if not np.allclose(matrix[:, :2], np.eye(2), rtol=0, atol=1e-9):
        cube = dict(zip("xyz", np.mgrid[-1:1:7j, -1:1:7j, -1:1:7j].reshape(3, -1), strict=True), **{"1": np.ones(7**3)})
        terms = np.transpose([np.prod([cube[axis] for axis in term], axis=0) for term in _TERMS.split()])
        above = np.array([rpcs.line_num_coeff, rpcs.samp_num_coeff]) @ terms.T
        below = np.array([rpcs.line_den_coeff, rpcs.samp_den_coeff]) @ terms.T
        scales = np.array([[rpcs.line_scale], [rpcs.samp_scale]])
        wanted = matrix[:, :2] @ (scales * above / below) / scales * below
        changed["LINE_NUM_COEFF"], changed["SAMP_NUM_COEFF"] = np.linalg.lstsq(terms, wanted.T)[0].T
    return {**tags, **{key: " ".join(map(repr, values.tolist())) for key, values in changed.items()}}
