"""Component substitution: the upsampled bands get a sharper intensity.

A method is a colour model, a matching of the pan, and a detail extractor that makes the new intensity.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from geofuse.errors import OptionError
from geofuse.grid import Box
from geofuse.methods.pansharpen import colour as models
from geofuse.methods.pansharpen.colour import Colour
from geofuse.methods.pansharpen.interpolate import upsampled
from geofuse.methods.pansharpen.protocol import Fuser, Halo, PairSurvey
from geofuse.methods.pansharpen.radiometry import PanTone, specified
from geofuse.ops import scratch
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair
from geofuse.ops.tone import Curve


class Sharpener(Protocol):
    @property
    def halo(self) -> int:
        """In pan pixels."""

    def frame(self, tile: Box) -> Box:
        """Return the box that it needs for a tile."""

    def sharpen(self, colour: Colour, bands: Image, pan: Image, frame: Box) -> None:
        """Sharpen the upsampled bands in place, with the matched pan."""


class WholePan:
    """The pan itself is the new intensity."""

    halo = 0

    def frame(self, tile: Box) -> Box:
        return tile

    def sharpen(self, colour: Colour, bands: Image, pan: Image, frame: Box) -> None:
        colour.substitute(bands, colour.intensity(bands), pan)


@dataclass(frozen=True)
class Substitution:
    optics: tuple[Optics, ...]
    colour: Colour
    tone: PanTone
    sharpener: Sharpener
    halo: Halo

    @property
    def measured(self) -> dict[str, Any]:
        return self.colour.measured | self.tone.measured

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        frame = self.sharpener.frame(tile)
        bands = upsampled(pair, self.optics, frame, out if frame == tile else scratch.empty((len(out), *frame.shape)))
        self.sharpener.sharpen(self.colour, bands, self.tone(pair.pan, frame), frame)
        if bands is not out:
            out[:] = bands[(..., *tile.slices_in(frame))]


def substitution(
    survey: PairSurvey,
    colour: Colour,
    sharpener: Sharpener | None = None,
    match: str = "moments",
    clahe: str = "none",
    specify: bool = False,
) -> Fuser:
    sharpener, tone = sharpener or WholePan(), PanTone.fit(survey, colour, match, clahe)
    fuser = Substitution(survey.calibration.bands, colour, tone, sharpener, survey.halo(sharpener.halo))
    return specified(survey, fuser) if specify else fuser


def brovey(survey: PairSurvey, weights: list[float] | None, match: str) -> Fuser:
    count = len(survey.colours)
    if weights is not None and len(weights) != count:
        raise OptionError(
            f"`parameters={{'weights': {weights!r}}}`: {len(weights)} weights for {count} bands. "
            "Give one weight a band."
        )
    return substitution(survey, Colour.of(survey, weights or [1 / count] * count), match=match)


def ihs(survey: PairSurvey, model: str, rgb: list[int] | None, **radiometry: Any) -> Fuser:
    return substitution(survey, models.ihs(survey, model, rgb), **radiometry)


def yuv(survey: PairSurvey, rgb: list[int] | None, **radiometry: Any) -> Fuser:
    return substitution(survey, models.yuv(survey, rgb), **radiometry)


def pca(survey: PairSurvey, **radiometry: Any) -> Fuser:
    return substitution(survey, models.principal_component(survey), **radiometry)


def gsa(survey: PairSurvey) -> Fuser:
    weights, offset = models.regression(survey)
    colour, tone = models.likeliest(survey, weights), PanTone(Curve.line(1, -offset))
    return Substitution(survey.calibration.bands, colour, tone, WholePan(), survey.halo())
