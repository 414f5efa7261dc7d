"""What a pansharpening method is given and returns: ``fit(survey, **parameters) -> Fusion``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from geofuse.calibration.optics import Calibration
from geofuse.grid import Box
from geofuse.ops.jit import Image
from geofuse.ops.patch import Pair


@dataclass(frozen=True)
class PairSurvey:
    samples: Sequence[Pair]
    calibration: Calibration


@dataclass(frozen=True, slots=True)
class Reach:
    """How far from an output pixel a method looks."""

    ms: int  # MS pixels, from the pixel's aligned position
    pan: int = 0  # pan pixels


class Fusion(Protocol):
    """A method fitted to one scene. It takes no statistic from a tile."""

    @property
    def reach(self) -> Reach: ...

    @property
    def measured(self) -> Mapping[str, Any]:
        """What the fit found, for the report and the output's tags."""

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        """Write every band of ``tile``, a box on the pan grid, to ``out``."""
