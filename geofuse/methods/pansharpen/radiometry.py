"""Fermino's (2013) steps before and after a fusion: CLAHE and matching of the pan, and specification of the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.grid import Box
from geofuse.methods.pansharpen.colour import Colour
from geofuse.methods.pansharpen.protocol import Fuser, Halo, PairSurvey
from geofuse.ops import scratch
from geofuse.ops.jit import Image
from geofuse.ops.patch import Pair, Patch, padded_to, under
from geofuse.ops.tone import Clahe, Curve

_REGIONS = 8
_CLIP = 0.01
_SAMPLE_TILE = 1024
_MOST_VALUES = 2**18  # of each band, for its histogram


@dataclass(frozen=True)
class PanTone:
    """Takes the pan to the units of an intensity."""

    curve: Curve
    clahe: Clahe | None = None

    @classmethod
    def fit(cls, survey: PairSurvey, colour: Colour, match: str, clahe: str = "none") -> "PanTone":
        """The curve is fitted to the degraded pan, so that the detail keeps its amplitude."""
        tone = cls(Curve.line(1, 0), None if clahe == "none" else _fit_clahe(survey, clahe == "rayleigh"))
        if match == "none":
            return tone
        views = (pair.observe(survey.calibration.joint, tone(pair.pan, pair.pan.box)) for pair in survey.samples)
        low = survey.pooled(views) if tone.clahe else survey.low
        intensity = colour.intensity(np.ascontiguousarray(survey.bands, np.float32)).astype(float)
        return cls((Curve.of_moments if match == "moments" else Curve.of_histograms)(low, intensity), tone.clahe)

    @property
    def measured(self) -> dict[str, float]:
        curve = self.curve
        return {"pan_scale": curve.slope, "pan_offset": float(np.mean(curve.outputs - curve.slope * curve.inputs))}

    def __call__(self, pan: Patch, box: Box) -> Image:
        """Return a box of the pan, mirrored where it lies beyond the patch."""
        held = box & pan.box
        image = pan.crop(held).pixels[0]
        return padded_to(self.curve(self.clahe(image, held) if self.clahe else image), held, box, "symmetric")


def _fit_clahe(survey: PairSurvey, rayleigh: bool) -> Clahe | None:
    pieces = []
    for patch in survey.scatter_pan():
        rows, cols = np.nonzero(patch.complete)
        pieces.append((rows + patch.box.top + 0.5, cols + patch.box.left + 0.5, patch.pixels[0, rows, cols]))
    ys, xs, values = np.concatenate(pieces, axis=1)
    if not len(values) or values.min() == values.max():
        return None
    return Clahe.fit(survey.area, ys, xs, values, _REGIONS, _CLIP, rayleigh)


@dataclass(frozen=True)
class Specified:
    """A fusion whose bands are given the histograms of the MS's."""

    fuser: Fuser
    curves: Sequence[Curve]
    halo: Halo
    measured: Mapping[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        self.fuser.fuse(pair, tile, out)
        for band, curve in zip(out, self.curves, strict=True):
            band[:] = curve(band)


def specified(survey: PairSurvey, fuser: Fuser) -> Fuser:
    step = sum(pair.pan.box.size for pair in survey.samples) // _MOST_VALUES + 1
    values = []
    for pair, mask in zip(survey.samples, survey.masks, strict=True):
        mapping = pair.mapping.shifted(survey.calibration.joint.shift)
        for tile in (mapping.centred_in(pair.ms.box) & pair.pan.box).tiles(_SAMPLE_TILE, _SAMPLE_TILE):
            fused = scratch.empty((len(pair.ms.pixels), *tile.shape))
            fuser.fuse(pair, tile, fused)
            values.append(fused[:, under(mask, pair.ms.box, mapping, tile)][:, ::step].astype(float))
    pooled = np.hstack(values) if values else np.empty((0, 0))
    if not pooled.size:
        return fuser
    return Specified(fuser, list(map(Curve.of_histograms, pooled, survey.bands)), fuser.halo, fuser.measured)
