"""For methods that invert the MS's blur. They would take the blocks or ripples of an enlarged MS for detail."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any

from geofuse.grid import Box
from geofuse.methods.pansharpen.protocol import Fuser, Halo, PairSurvey
from geofuse.ops.binning import Bins
from geofuse.ops.jit import Image
from geofuse.ops.patch import Pair


@dataclass(frozen=True)
class Binned:
    bins: Bins
    fusion: Fuser

    @property
    def halo(self) -> Halo:
        inner = self.fusion.halo
        # A binned pixel more for the tile's place within one, and one for a block cut by the halo's edge.
        return inner if self.bins == Bins() else Halo((inner.ms + 2) * max(self.bins.size), inner.pan)

    @property
    def measured(self) -> Mapping[str, Any]:
        return self.fusion.measured

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        self.fusion.fuse(self.bins.apply(pair), tile, out)


def on_native_pixels(fit: Callable[..., Fuser]) -> Callable[..., Fuser]:
    """Show a method the MS averaged back to its own pixels, if it was enlarged before delivery."""

    @wraps(fit)
    def fit_binned(survey: PairSurvey, **parameters: Any) -> Fuser:
        return Binned(survey.bins, fit(survey.native, **parameters))

    return fit_binned
