"""Running a method of the public protocol, which sees only aligned arrays, under the private one."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.estimation.optics import Calibration
from geofuse.grid import Box
from geofuse.methods.contract import Fusion, Pixels
from geofuse.methods.method import blaming
from geofuse.methods.pansharpen.interpolate import upsampled
from geofuse.methods.pansharpen.native import on_native_pixels
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops.jit import Image, Mask
from geofuse.ops.observation import CUBIC_RADIUS
from geofuse.ops.patch import Pair, padded_to, under

_WIDEST_HALO = 512  # pan pixels
_SAMPLE_VALUES = 2**22  # pixels times bands


@dataclass(frozen=True)
class Adapted:
    fusion: Fusion
    calibration: Calibration
    halo: Halo
    label: str
    measured: dict[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        self.sharpen(pair, tile, out)

    def sharpen(self, pair: Pair, tile: Box, out: Image) -> Mask:
        """Return where the method's result is finite. Elsewhere ``out`` has the upsampled bands."""
        frame = tile.padded(self.fusion.reach)
        pixels, inside = _pixels(pair, self.calibration, frame, self.fusion.reach), (..., *tile.slices_in(frame))
        out[:], shape = pixels.ms[inside], pixels.ms.shape
        # Far inside nodata the pixels are 0, and what a method makes of them is masked.
        with blaming(f"{self.label} failed"), np.errstate(all="ignore"):
            fused = np.asarray(self.fusion.fuse(pixels), np.float32)
            if fused.shape != shape:
                raise ValueError(f"fuse returned the shape {fused.shape}, not {shape}")
        finite = np.isfinite(fused[inside])
        np.copyto(out, fused[inside], where=finite)
        return finite


@on_native_pixels
def adapt(survey: PairSurvey, fit: Callable[[Pixels], Fusion], label: str, package: str) -> Adapted:
    windows = [_window(survey, pair, mask) for pair, mask in zip(survey.samples, survey.masks, strict=True)]
    sample = _sample(survey, windows)
    with blaming(f"{label} failed"), np.errstate(all="ignore"):
        if not isinstance(fusion := fit(sample), Fusion):
            raise TypeError("fit did not return a geofuse.plugin.Fusion")
        if not 0 <= operator.index(fusion.reach) <= _WIDEST_HALO:
            raise ValueError(f"its reach, {fusion.reach}, is not from 0 to {_WIDEST_HALO}")
    halo = survey.halo(fusion.reach, round_trips=1)
    adapted = Adapted(fusion, survey.calibration, halo, label, {"package": package})
    pair, box, valid = max(windows, key=lambda window: window[2].sum())
    if not adapted.sharpen(pair, box, np.empty((len(pair.ms.pixels), *box.shape), np.float32))[:, valid].all():
        survey.warn(f"{label} gives values that are not finite. Those pixels are left unsharpened.")
    return adapted


def _window(survey: PairSurvey, pair: Pair, mask: Mask) -> tuple[Pair, Box, Mask]:
    """Return a survey sample, its box on the pan's grid, and the pixels there to take statistics on."""
    mapping = pair.mapping.shifted(survey.calibration.joint.shift)
    box = mapping.touching(pair.ms.box) & pair.pan.box
    return pair, box, under(mask, pair.ms.box, mapping, box)


def _sample(survey: PairSurvey, windows: list[tuple[Pair, Box, Mask]]) -> Pixels:
    total = sum(int(valid.sum()) for *_, valid in windows) * len(survey.colours)
    share, rng, parts = _SAMPLE_VALUES / max(total, 1), np.random.default_rng(0), []
    for pair, box, valid in windows:
        if valid.any():
            pixels, chosen = _pixels(pair, survey.calibration, box), valid & (rng.random(valid.shape) < share)
            parts.append(np.vstack([pixels.ms[:, chosen], pixels.pan[chosen], pixels.low_pan[chosen]]))
    pooled = np.hstack(parts)
    return Pixels(ms=pooled[:-2], pan=pooled[-2], low_pan=pooled[-1], ratio=_ratio(survey.samples[0]))


def _pixels(pair: Pair, calibration: Calibration, frame: Box, halo: int = 0) -> Pixels:
    """Beyond the scene, its edge is repeated."""
    held, joint = frame & pair.pan.box, calibration.joint
    images = np.empty((len(pair.ms.pixels) + 2, *held.shape), np.float32)
    upsampled(pair, calibration.bands, held, images[:-2])
    images[-2] = pair.pan.pixels[0][held.slices_in(pair.pan.box)]
    low = pair.filled_view(joint, CUBIC_RADIUS + math.ceil(halo / min(pair.mapping.ratio)))
    pair.upsampling(joint, held).forward(low, images[-1])
    images = padded_to(images, held, frame, "edge")
    return Pixels(ms=images[:-2], pan=images[-2], low_pan=images[-1], ratio=_ratio(pair))


def _ratio(pair: Pair) -> float:
    return math.sqrt(math.prod(pair.mapping.ratio))
