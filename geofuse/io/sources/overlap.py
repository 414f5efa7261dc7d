"""Where two images lie on each other, by way of the ground."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geofuse.errors import InputError
from geofuse.grid import YX, Box, Coordinates, same_crs
from geofuse.io.sources.georeference import (
    Georeference,
    Points,
    Rpcs,
    bounding_box,
    by_gcps,
    by_rpcs,
    by_transform,
    crs_name,
    lattice,
)
from geofuse.io.sources.source import Source

_LEAST_PARALLAX = 16  # pixels of the coarser image over all heights; less is lost among the errors of the models


@dataclass(frozen=True)
class Relation:
    """How a coarse image lies on a fine one, whatever their CRSs and axes."""

    coarse: Source
    fine: Source
    of_coarse: Georeference
    of_fine: Georeference

    @classmethod
    def between(cls, coarse: Source, fine: Source) -> "Relation | None":
        """Return None if their georeferencing cannot be compared. RPCs pair only with RPCs: there is no terrain."""
        pairs: list[tuple[Georeference | None, Georeference | None]] = [(by_transform(coarse), by_transform(fine))]
        if on_fine := by_rpcs(fine):
            pairs.append((by_rpcs(coarse, on_fine.height), on_fine))
        pairs.append((by_gcps(coarse) or pairs[0][0], by_gcps(fine) or pairs[0][1]))
        return next((cls(coarse, fine, first, second) for first, second in pairs if first and second), None)

    def locate(self, rows: Coordinates, cols: Coordinates) -> Points:
        """Return the coarse coordinates of fine ones; not finite where they have none."""
        return self.of_coarse.to_pixels(*self._reprojections[0](*self.of_fine.to_ground(rows, cols)))

    def to_fine(self, rows: Coordinates, cols: Coordinates) -> Points:
        return self.of_fine.to_pixels(*self._reprojections[1](*self.of_coarse.to_ground(rows, cols)))

    def levelled(self, fine: Points, coarse: Points) -> "Relation | None":
        """Return it on ground of the height at which these two pixels come nearest. None unless RPCs tell that."""
        first, second = self.of_coarse, self.of_fine
        if not (isinstance(first, Rpcs) and isinstance(second, Rpcs)):
            return None

        def at(height: float) -> "Relation":
            return replace(self, of_coarse=replace(first, height=height), of_fine=replace(second, height=height))

        (least, most), height = second.heights, second.height
        parallax = np.subtract(at(most).locate(*fine), at(least).locate(*fine)).ravel()
        if not np.hypot(*parallax) * min(*self.ratio, 1) >= _LEAST_PARALLAX:
            return None
        for _ in range(2):  # it is all but linear
            off = np.subtract(coarse, at(height).locate(*fine)).ravel()
            height = float(np.clip(height + (most - least) * (off @ parallax) / (parallax @ parallax), least, most))
        return at(height)

    @property
    def height(self) -> float | None:
        return self.of_fine.height if isinstance(self.of_fine, Rpcs) else None

    @cached_property
    def footprint(self) -> Box:
        """The fine pixels that the coarse image's outline spans, on the fine grid or beyond it."""
        return bounding_box(*self.to_fine(*lattice(self.coarse.grid.box)))

    @property
    def overlap(self) -> Box:
        """The part of the footprint that lies on the fine grid. Raises if the images share no pixel."""
        if self.shared is None:
            raise no_overlap(self.coarse, self.fine)
        return self.shared

    @cached_property
    def shared(self) -> Box | None:
        if (box := self.footprint & self.fine.grid.box).size:
            rows, cols = self.locate(*lattice(box))
            height, width = self.coarse.grid.shape
            if ((rows > 0) & (rows < height) & (cols > 0) & (cols < width)).any():
                return box
        return None

    @property
    def middle(self) -> YX:
        return (self.overlap.top + self.overlap.bottom) / 2, (self.overlap.left + self.overlap.right) / 2

    @cached_property
    def ratio(self) -> YX:
        """The fine rows and columns in which the coarse image moves on by one of its own."""
        box = self.shared or self.footprint
        step, middle = max(min(box.shape) / 8, 1), ((box.top + box.bottom) / 2, (box.left + box.right) / 2)
        rows, cols = self.locate(middle[0] + np.array([0, step, 0]), middle[1] + np.array([0, 0, step]))
        down, across = step / np.maximum(np.hypot(rows[1:] - rows[0], cols[1:] - cols[0]), 1e-9)
        return float(down), float(across)

    @cached_property
    def _reprojections(self) -> list[Callable[[Coordinates, Coordinates], Points]]:
        """To the coarse image's CRS, and back."""
        fine, coarse = self.of_fine.crs, self.of_coarse.crs
        if not fine or not coarse or same_crs(fine, coarse):
            return [lambda x, y: (x, y)] * 2
        import pyproj  # slow to import, and seldom needed

        try:
            return [
                pyproj.Transformer.from_crs(*two, always_xy=True).transform for two in ((fine, coarse), (coarse, fine))
            ]
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"{self.coarse.name}: is in {crs_name(coarse)}, which cannot be converted to {crs_name(fine)}, "
                f"the CRS of {self.fine.name}. Set the right CRS with gdal_edit."
            ) from None


def no_overlap(coarse: Source, fine: Source) -> InputError:
    return InputError(f"{coarse.name}: its footprint does not overlap that of {fine.name}. Give images of one place.")
