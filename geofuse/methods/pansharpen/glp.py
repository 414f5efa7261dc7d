"""Injection of what the MS's own blur takes from the pan (Aiazzi et al., 2006), by a gain or by modulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen.colour import covariance
from geofuse.methods.pansharpen.interpolate import upsampled
from geofuse.methods.pansharpen.native import on_native_pixels
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops.jit import Image
from geofuse.ops.observation import CUBIC_RADIUS, Optics
from geofuse.ops.patch import Pair
from geofuse.ops.tone import Curve

_MOST_MODULATION = 10
# In shadow the matched pan may pass through 0, though neither the band nor the pan itself does.
_LEAST_LOW_PASS = np.float32(0.8)  # of the darker of those two
_FLOOR_RANGE = 0.01, 0.35  # of the band's mean


@dataclass(frozen=True)
class Glp:
    optics: tuple[Optics, ...]
    lines: Sequence[Curve]  # from the pan's units to each band's
    means: Sequence[float] | None  # of the bands; None to add the detail instead of modulating
    halo: Halo

    @property
    def measured(self) -> dict[str, Any]:
        return {"gains": [line.slope for line in self.lines]}

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        upsampled(pair, self.optics, tile, out)
        pan = pair.pan.crop(tile).pixels[0]
        lows = {o: pair.upsampling(o, tile).forward(pair.filled_view(o, CUBIC_RADIUS)) for o in set(self.optics)}
        for index, (band, optics, line) in enumerate(zip(out, self.optics, self.lines, strict=True)):
            detail = (pan - lows[optics]) * np.float32(line.slope)
            if self.means is None:
                band += detail
            else:
                least = _LEAST_LOW_PASS * np.minimum(np.abs(band), np.abs(lows[optics]) * np.float32(line.slope))
                least.clip(*(share * self.means[index] for share in _FLOOR_RANGE), out=least)
                detail /= np.maximum(np.abs(line(lows[optics])), least)
                band += np.abs(band) * detail.clip(-1, _MOST_MODULATION - 1, out=detail)


def additive(survey: PairSurvey) -> Glp:
    *cross, power = covariance(np.vstack([survey.bands, survey.low]))[-1]
    lines = [Curve.line(float(shared / power), 0) for shared in cross]
    return Glp(survey.calibration.bands, lines, None, _halo(survey))


fit = on_native_pixels(additive)


@on_native_pixels
def fit_modulation(survey: PairSurvey) -> Glp:
    lines = [Curve.of_moments(survey.low, band) for band in survey.bands]
    means = np.maximum(np.abs(survey.bands).mean(axis=1), 1e-28).tolist()
    return Glp(survey.calibration.bands, lines, means, _halo(survey))


def _halo(survey: PairSurvey) -> Halo:
    return Halo(CUBIC_RADIUS, survey.halo(round_trips=1).pan)
