"""Sources seen through a small change: cropped, masked, averaged over their bands, reordered or smoothed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geofuse.grid import YX, Box
from geofuse.io.sources.source import Source
from geofuse.ops.filters import blur, gaussian_radius
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.patch import Patch


class Wrapper(Source):
    """It has the grid, the type and the metadata of the source that it wraps, until it sets its own."""

    def __init__(self, source: Source) -> None:
        self.name, self.grid, self.dtype, self.metadata = source.name, source.grid, source.dtype, source.metadata
        self.members = [source]


class Cropped(Wrapper):
    def __init__(self, source: Source, area: Box) -> None:
        super().__init__(source)
        self.grid, self.metadata, self._corner = (
            source.grid.crop(area),
            source.metadata.cropped(area),
            (area.top, area.left),
        )

    def read(self, box: Box) -> Patch:
        box &= self.grid.box
        return replace(self.members[0].read(box.moved(*self._corner)), box=box)


class Masked(Wrapper):
    """Invalid also where a mask of the same size is 0 or nodata. The mask has one band, or one for each."""

    def __init__(self, source: Source, mask: Source) -> None:
        super().__init__(source)
        self._mask = mask

    def read_into(self, box: Box, out: Image) -> Mask | None:
        valid, mask = self.members[0].read_into(box, out), self._mask.read(box)
        clear = (mask.pixels != 0) & mask.band_validity
        clear = np.broadcast_to(clear if len(clear) == len(out) else clear.any(axis=0), out.shape)
        return valid if clear.all() else clear if valid is None else valid & clear

    @property
    def may_be_invalid(self) -> bool:
        return True


class BandMean(Wrapper):
    """The mean of the bands, or their weighted sum, where all that count are valid."""

    def __init__(self, source: Source, weights: Doubles | None = None) -> None:
        super().__init__(source)
        self._weights = np.full(source.count, 1 / source.count) if weights is None else weights
        self.metadata = replace(source.metadata, bands=source.metadata.bands[:1])

    def read_into(self, box: Box, out: Image) -> Mask | None:
        patch = self.members[0].read(box)
        out.fill(0)
        for at in (used := np.flatnonzero(self._weights)):
            band = patch.pixels[at] if patch.valid is None else np.where(patch.valid[at], patch.pixels[at], 0)
            out[0] += np.float32(self._weights[at]) * band
        return None if patch.valid is None else np.asarray(patch.valid[used].all(axis=0, keepdims=True))


class Reordered(Wrapper):
    def __init__(self, source: Source, bands: Sequence[int]) -> None:
        super().__init__(source)
        self._bands = list(bands)
        self.metadata = replace(source.metadata, bands=tuple(source.metadata.bands[at] for at in bands))

    def read_into(self, box: Box, out: Image) -> Mask | None:
        patch = self.members[0].read(box)
        out[:] = patch.pixels[self._bands]
        return None if patch.valid is None else patch.valid[self._bands]


class Smoothed(Wrapper):
    """Under a Gaussian, so that a coarser grid can sample it without aliasing."""

    def __init__(self, source: Source, sigma: YX) -> None:
        super().__init__(source)
        self._sigma = sigma

    def read_into(self, box: Box, out: Image) -> Mask | None:
        halo = gaussian_radius(max(self._sigma))
        patch = self.members[0].read(box.padded(2 * halo))
        patch.fill(halo)
        core = box.slices_in(patch.box)
        for band, target in zip(patch.pixels, out, strict=True):
            target[:] = blur(band, self._sigma)[core]
        return None if patch.valid is None else patch.valid[(slice(None), *core)]


class Zeroed(Wrapper):
    """With valid zeros in the place of some bands, so that their nodata does not spread to the others."""

    def __init__(self, source: Source, bands: Sequence[int]) -> None:
        super().__init__(source)
        self._bands = list(bands)

    def read_into(self, box: Box, out: Image) -> Mask | None:
        valid = self.members[0].read_into(box, out)
        out[self._bands] = 0
        if valid is not None:
            valid = valid.copy()
            valid[self._bands] = True
        return None if valid is None or valid.all() else valid
