"""A source seen on another grid. Unlike GDAL's warper, it fills nodata first and knows a collar."""

import numpy as np

from geofuse.grid import Box, Coordinates, Grid, GridMap, linear_weights
from geofuse.io.georeference import bounding_box
from geofuse.io.relation import Relation
from geofuse.io.source import Source
from geofuse.ops.jit import Image, Mask
from geofuse.ops.warp import RADIUS, warp

_NODE_SPACING = 16  # pixels between the points that are located exactly


class Warped(Source):
    def __init__(self, source: Source, grid: Grid, relation: Relation, to_fine: GridMap) -> None:
        """``to_fine`` maps ``grid`` to that of the relation's fine image."""
        self.name, self.dtype, self.metadata, self.members = source.name, source.dtype, source.metadata, [source]
        self.grid, self._relation, self._to_fine = grid, relation, to_fine

    def read_into(self, box: Box, out: Image) -> Mask | None:
        (source,), (rows, cols) = self.members, self._positions(box)
        inside = (rows >= 0) & (rows <= source.grid.shape[0]) & (cols >= 0) & (cols <= source.grid.shape[1])
        if not inside.any():
            out.fill(0)
            return np.zeros(out.shape, bool)
        patch = source.read(bounding_box(rows[inside], cols[inside]).padded(2 * RADIUS + 1))
        patch.fill(RADIUS)
        rows, cols = rows - patch.box.top, cols - patch.box.left
        warp(patch.pixels, rows, cols, out)
        height, width = patch.box.shape
        nearest = (..., rows.clip(0, height - 1).astype(np.intp), cols.clip(0, width - 1).astype(np.intp))
        np.maximum(out, 0, out=out, where=patch.pixels[nearest] >= 0)  # ringing makes no count negative
        valid = np.broadcast_to(inside, out.shape) if patch.valid is None else inside & patch.valid[nearest]
        return None if valid.all() else valid

    @property
    def marks_invalid(self) -> bool:
        return True

    @property
    def may_be_invalid(self) -> bool:
        return True

    def cache_bytes(self, rows: int) -> int:
        middle = self.grid.shape[0] // 2
        crossed = np.ptp(self._positions(Box(middle, 0, middle + 1, self.grid.shape[1]))[0])
        return super().cache_bytes(rows + int(crossed))

    def _positions(self, box: Box) -> Coordinates:
        """Return the source's row and column at each pixel. The nodes belong to the grid, not to the box."""
        spans = (box.top, box.bottom), (box.left, box.right)
        nodes = [
            _NODE_SPACING * np.arange(start // _NODE_SPACING, -(-stop // _NODE_SPACING) + 1.0) for start, stop in spans
        ]
        rows, cols = np.meshgrid(self._to_fine.rows.at(nodes[0]), self._to_fine.cols.at(nodes[1]), indexing="ij")
        located = np.nan_to_num(self._relation.locate(rows.ravel(), cols.ravel()), nan=-1e9, posinf=-1e9, neginf=-1e9)
        down, across = (linear_weights(np.arange(*span) + 0.5, at) for span, at in zip(spans, nodes, strict=True))
        return np.round(down @ np.reshape(located, (2, *rows.shape)) @ across.T, 6)
