"""For methods that invert the MS's blur. They would take the blocks or ripples of an upsampled MS for detail."""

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
    fuser: Fuser
    halo: Halo
    measured: Mapping[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        self.fuser.fuse(self.bins.apply(pair), tile, out)


def on_native_pixels(fit: Callable[..., Fuser]) -> Callable[..., Fuser]:
    """Show a method the MS averaged back to its own pixels, if it was upsampled before delivery."""

    @wraps(fit)
    def fit_binned(survey: PairSurvey, **parameters: Any) -> Fuser:
        fuser = fit(survey.native, **parameters)
        # A binned pixel more for the tile's place within one, and one for a block cut by the halo's edge.
        halo = Halo((fuser.halo.ms + 2) * max(survey.bins.size), fuser.halo.pan)
        return fuser if survey.native is survey else Binned(survey.bins, fuser, halo, fuser.measured)

    return fit_binned
