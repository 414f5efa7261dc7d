"""The toolbox's scores without a reference, gathered tile by tile, as if it had been given one whole area."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from geofuse.engine.reading import Readable
from geofuse.grid import Box, Place
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.patch import padded_to
from geofuse.quality import blocks, toolbox
from geofuse.quality.no_reference import Indexes


@dataclass(frozen=True)
class Nesting:
    """MS pixels that are squares of ``ratio`` pan pixels, the first with its corner at ``origin``."""

    ratio: int
    origin: Place

    def fine(self, coarse: Box) -> Box:
        edges = (self.ratio * edge for edge in (coarse.top, coarse.left, coarse.bottom, coarse.right))
        return Box(*edges).moved(*self.origin)

    def coarse(self, fine: Box) -> Box:
        """Return the MS pixels that lie wholly in a box of the pan's."""
        box, ratio = fine.moved(-self.origin[0], -self.origin[1]), self.ratio
        return Box(-(-box.top // ratio), -(-box.left // ratio), box.bottom // ratio, box.right // ratio)


@dataclass(frozen=True)
class ToolboxScorer:
    image: Readable  # on the pan's grid
    pan: Readable
    ms: Readable
    nesting: Nesting
    area: Box  # whole blocks and whole MS pixels
    gains: Sequence[float]  # each band's MTF at Nyquist
    in_counts: bool

    def score(self, tile: Box) -> Indexes:
        """Blocks that a filter reaches from an invalid pixel are left out of every score."""
        ratio, inner = self.nesting.ratio, slice(toolbox.MTF_RADIUS, -toolbox.MTF_RADIUS)
        image = self._read(self.image, tile.padded(toolbox.MTF_RADIUS), "edge")
        fused = np.concatenate([image[:, inner, inner], _pixels(self.pan, tile)])
        blurred = np.stack([toolbox.blurred(band, gain, ratio) for band, gain in zip(image, self.gains, strict=True)])
        around = self.nesting.coarse(tile).padded(toolbox.EXPANSION_HALO)
        coarse = toolbox.expanded(_wrapped(self._coarse_images, around, self.nesting.coarse(self.area)), ratio)
        invalid = np.isnan(fused[-1] + blurred[0] + coarse[0] + coarse[-1])
        for images in (fused, coarse, blurred):
            np.copyto(images, np.nan, where=invalid)
        compared = (toolbox.as_counts(one) if self.in_counts else one for one in (blurred, coarse[:-1]))
        return Indexes(blocks.pairwise_q(fused), blocks.pairwise_q(coarse), blocks.q2n(*compared))

    def _coarse_images(self, box: Box) -> Doubles:
        """Return the bands, and then the pan on their grid."""
        pan = self._read(self.pan, self.nesting.fine(box.padded(toolbox.REDUCTION_HALO)), "symmetric")
        return np.concatenate([_pixels(self.ms, box), toolbox.reduced(pan, self.nesting.ratio)])

    def _read(self, source: Readable, box: Box, edges: Literal["edge", "symmetric"]) -> Doubles:
        held = box & self.area
        return padded_to(_pixels(source, held), held, box, edges).astype(np.float64)


def _pixels(source: Readable, box: Box) -> Image:
    patch = source.read(box)
    return np.where(patch.complete, patch.pixels, np.float32(np.nan))


def _wrapped(read: Callable[[Box], Doubles], box: Box, whole: Box) -> Doubles:
    """Return a box of an image that repeats beyond ``whole``, as the toolbox's interpolator assumes."""

    def runs(start: int, stop: int, first: int, last: int) -> list[tuple[int, int]]:
        places = first + (np.arange(start, stop) - first) % (last - first)
        return [(int(run[0]), int(run[-1]) + 1) for run in np.split(places, np.flatnonzero(np.diff(places) < 1) + 1)]

    rows, cols = runs(box.top, box.bottom, whole.top, whole.bottom), runs(box.left, box.right, whole.left, whole.right)
    return np.block([[read(Box(top, left, bottom, right)) for left, right in cols] for top, bottom in rows])
