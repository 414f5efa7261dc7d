"""Projections onto convex sets, from ``mtf-glp``: the bands sum to the pan, degrade to the MS, and lie in range."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen import glp
from geofuse.methods.pansharpen.colour import Colour, likeliest, regression
from geofuse.methods.pansharpen.iterative import framed
from geofuse.methods.pansharpen.native import on_native_pixels
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops import scratch
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair


@dataclass(frozen=True, eq=False)
class PocsFuser:
    start: glp.Glp
    joint: Optics
    colour: Colour
    limits: Image
    noise: float
    rounds: int
    halo: Halo
    measured: dict[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        pair, views = framed(pair, tile, self.halo, (self.joint, *self.start.optics))
        frame, pan, joint = pair.pan.box, pair.pan.pixels[0], views[self.joint]
        bands = scratch.empty((len(out), *frame.shape))
        self.start.fuse(pair, frame, bands)
        for _ in range(self.rounds):
            # Only in its detail need the sum equal the pan: their broad differences are the MS's to settle.
            missing = self.colour.intensity(bands)
            np.subtract(pan, missing, out=missing)
            self.colour.substitute(bands, joint.upsample.forward(joint.observe.forward(missing)), missing)
            for band, observed, optics in zip(bands, pair.ms.pixels, self.start.optics, strict=True):
                band += views[optics].upsample.forward(views[optics].residual(band, observed, self.noise))
            bands.clip(*self.limits[..., None, None], out=bands)
        out[:] = bands[(..., *tile.slices_in(frame))]


@on_native_pixels
def fit(survey: PairSurvey, rounds: int, noise: float) -> PocsFuser:
    weights, _ = regression(survey, non_negative=True)
    # Distance is measured by the bands' covariance, so the pan's detail goes to the bands as they vary together.
    colour = likeliest(survey, weights)
    halo = survey.halo(round_trips=round(1.2 * (2 * rounds + 1) ** 0.5))
    start = glp.additive(survey)
    return PocsFuser(start, survey.calibration.joint, colour, survey.limits, noise, rounds, halo, colour.measured)
