"""The aligned MS, upsampled by cubic convolution: a baseline that takes no detail from the pan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from geofuse.grid import Box
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops.jit import Image
from geofuse.ops.observation import CUBIC_RADIUS, Optics
from geofuse.ops.patch import Pair


@dataclass(frozen=True)
class Interpolation:
    optics: tuple[Optics, ...]
    halo: Halo = field(default=Halo(ms=CUBIC_RADIUS), kw_only=True)
    measured: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        upsampled(pair, self.optics, tile, out)


def upsampled(pair: Pair, optics: Sequence[Optics], box: Box, out: Image) -> Image:
    operators = {one: pair.upsampling(one, box) for one in set(optics)}
    for band, own, target in zip(pair.ms.pixels, optics, out, strict=True):
        operators[own].forward(band, target)
    return out


def fit(survey: PairSurvey) -> Interpolation:
    return Interpolation(survey.calibration.bands)
