"""Pixels that know where they lie and which of them are valid."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from geofuse.grid import YX, Box, GridMap, Place
from geofuse.ops import scratch
from geofuse.ops.fill import fill
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import Optics, observation, upsampling
from geofuse.ops.resample import Resampler


@dataclass(frozen=True, eq=False)
class Patch:
    box: Box
    pixels: Image  # bands, rows, columns
    valid: Mask | None = None  # the same shape; None where every pixel is valid

    @property
    def complete(self) -> Mask:
        """Where every band is valid."""
        return np.ones(self.box.shape, bool) if self.valid is None else np.asarray(self.valid.all(axis=0))

    @property
    def band_validity(self) -> Mask:
        return np.broadcast_to(True, self.pixels.shape) if self.valid is None else self.valid

    def valid_values(self, band: int) -> Image:
        return self.pixels[band].ravel() if self.valid is None else self.pixels[band][self.valid[band]]

    @classmethod
    def blank(cls, box: Box, count: int) -> "Patch":
        pixels = scratch.empty((count, *box.shape))
        pixels.fill(0)
        return cls(box, pixels, np.broadcast_to(False, pixels.shape))

    def crop(self, box: Box) -> "Patch":
        if box == self.box:
            return self
        index = (slice(None), *box.slices_in(self.box))
        valid = None if self.valid is None or self.valid[index].all() else self.valid[index]
        return Patch(box, scratch.copy(self.pixels[index]), valid)

    def with_shared_validity(self) -> "Patch":
        """Count a pixel as valid only if it is valid in every band."""
        if self.valid is None:
            return self
        return replace(self, valid=np.broadcast_to(self.complete, self.pixels.shape))

    def with_bands_moved(self, steps: Sequence[Place]) -> "Patch":
        """Move each band by whole pixels, under the same validity. Filled and edge pixels come in at the sides."""
        if not (halo := int(np.abs(steps).max(initial=0))):
            return self
        moved = replace(self, pixels=scratch.copy(self.pixels))
        moved.fill(halo)
        for band, step in zip(moved.pixels, steps, strict=True):
            rows, cols = (np.arange(size) - by for size, by in zip(band.shape, step, strict=True))
            band[:] = band.take(rows, 0, mode="clip").take(cols, 1, mode="clip")
        return moved

    def fill(self, halo: int) -> None:
        """Replace invalid pixels, in place, from the valid ones within ``halo``."""
        if self.valid is not None:
            for band, valid in zip(self.pixels, self.valid, strict=True):
                fill(band, valid.copy(), halo)


@dataclass(frozen=True, eq=False)
class Pair:
    """The pan and the MS over one area, with invalid pixels filled."""

    pan: Patch
    ms: Patch
    mapping: GridMap  # from the whole MS grid to the whole pan grid, with any drift but no band's shift
    suspect: Mask | None = None  # in a survey sample, MS pixels where the images disagree, as at a cloud
    _views: dict[Optics, Image] = field(default_factory=dict, init=False, repr=False)

    @property
    def guide(self) -> Image:
        """Where several sharp bands stand in for the pan, the mixes of them that follow it. Else empty."""
        return self.pan.pixels[1:]

    @property
    def usable(self) -> Mask:
        return self.ms.complete if self.suspect is None else self.ms.complete & ~self.suspect

    def observe(self, optics: Optics, fine: Image | None = None) -> Image:
        """Return the pan, or another image on its grid, as a band with these optics would see it."""
        operator = observation(self.mapping, optics, self.pan.box, self.ms.box)
        return operator.forward(self.pan.pixels[0] if fine is None else fine)

    def views(self, several: Iterable[Optics]) -> Iterator[Image]:
        """As ``observe`` of the pan for each. Those with the same shift and blur in y share the costlier pass."""
        shortened: dict[YX, Image] = {}
        for optics in several:
            operator = observation(self.mapping, optics, self.pan.box, self.ms.box)
            if (key := (optics.shift[0], optics.sigma[0])) not in shortened:
                shortened[key] = operator.down(self.pan.pixels[0])
            yield operator.across(shortened[key])

    def filled_view(self, optics: Optics, halo: int, fine: Image | None = None) -> Image:
        """As ``observe``, but filled where the bands are, and in the same way: the two errors cancel."""
        if fine is None and optics not in self._views:  # several steps of a tile need the pan's
            self._views[optics] = self.observe(optics)
        low = scratch.copy(self._views[optics]) if fine is None else self.observe(optics, fine)
        if self.ms.valid is not None:
            fill(low, self.ms.complete, halo)
        return low

    def upsampling(self, optics: Optics, target: Box) -> Resampler:
        return upsampling(self.mapping, optics, self.ms.box, target)

    def comparable(self, optics: Optics, margin: float = 0.0) -> Mask:
        """Return the MS pixels that are valid and see only real pan.

        Their centres lie at least ``margin`` MS pixels inside the pan.
        """
        inner = self.pan.box.padded(-math.ceil(margin * max(self.mapping.ratio)))
        mask = self.mapping.shifted(optics.shift).centres_within(self.ms.box, inner)
        if self.pan.valid is not None:
            mask &= self.observe(optics, scratch.copy(self.pan.valid[0])) > 0.98
        return mask & self.usable


def padded_to(image: Image, held: Box, box: Box, mode: Literal["edge", "symmetric"]) -> Image:
    """Extend an image of ``held`` over a box around that."""
    margins = (held.top - box.top, box.bottom - held.bottom), (held.left - box.left, box.right - held.right)
    return image if held == box else np.pad(image, [*[(0, 0)] * (image.ndim - 2), *margins], mode)


def pixels_at(image: Image, mask: Mask) -> Image:
    """Return ``image[..., mask]``. numpy's own way is several times slower, and leaves each band's pixels apart."""
    return image[mask] if image.ndim == 2 else pool([image], [mask])


def pool(images: Iterable[Image], masks: Iterable[Mask]) -> Image:
    """Join the pixels of each image at its mask, along the last axis."""
    masks, pooled, start = list(masks), None, 0
    for image, mask in zip(images, masks, strict=True):
        if pooled is None:
            pooled = np.empty((*image.shape[:-2], area_of(masks)), image.dtype)
        stop = start + area_of([mask])
        for band in product(*map(range, image.shape[:-2])):
            pooled[band][start:stop] = image[band][mask]
        start = stop
    assert pooled is not None
    return pooled


def area_of(masks: Iterable[Mask]) -> int:
    return int(sum(map(np.count_nonzero, masks)))


def under(coarse: Mask, box: Box, mapping: GridMap, fine: Box, nearest: bool = False) -> Mask:
    """Give each pixel of ``fine`` the mask of the coarse pixel under it; outside ``box``, False or the nearest."""
    rows, cols = mapping.to_coarse(fine)
    inside = nearest | ((rows >= box.top) & (rows <= box.bottom)) & ((cols >= box.left) & (cols <= box.right))
    rows = (rows - box.top).astype(np.intp).clip(0, box.shape[0] - 1)
    cols = (cols - box.left).astype(np.intp).clip(0, box.shape[1] - 1)
    if mapping.drift:
        return coarse[..., rows, cols] & inside
    return coarse.take(cols[0], -1).take(rows[:, 0], -2) & inside
