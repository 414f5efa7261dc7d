"""Keeping a fused tile to values that the sensor could have recorded, whatever the method.

Added detail overshoots where the pan is darker than any MS pixel, and rings round a hot spot. The MS's colour under the
pan's light, ``h = black + (m - black) (pan - black) / (p - black)``, does neither. So each pixel's bands move toward
``h`` together, which keeps its hue, just until all are above a floor. The light that this adds, and that saturation
takes, is returned to the pixels nearby, so broad levels stay those of the MS.

The survey sees only part of the scene, so every bound gives way wherever the MS itself passes it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.estimation.cloud_mask import Saturation
from geofuse.grid import Box
from geofuse.methods.method import Method
from geofuse.methods.pansharpen.protocol import Halo, PairSurvey
from geofuse.ops import clamping, scratch
from geofuse.ops.binning import Bins
from geofuse.ops.encoding import type_range
from geofuse.ops.filters import dilate
from geofuse.ops.jit import Doubles, Image, Mask, kernel
from geofuse.ops.lanes import greater, lesser, runs, where
from geofuse.ops.observation import CUBIC_RADIUS, Optics, upsampling
from geofuse.ops.patch import Pair, pool, under

FLOAT_MAX = type_range("float32")[1]
_ABOVE_ZERO = 0.6  # of the darkest sample, if that is positive; 1 DN still rounds to 1
_SHORE = np.float32(0.2)  # of h, over the dimmest colour nearby; on a shore a band may fall far more than the pan does
_RING = np.float32(0.3)  # how far the floor rises toward that colour, for each DN of a peak nearby
_PEAK = 95  # the percentile above which a pixel is a peak
_LONE_PEAK = 99.9  # the same under even light, where the floor cannot tell a shadow from a ring
_PEAK_RADIUS = 3  # MS pixels
_TAIL, _FEWEST_IN_TAIL = 0.002, 16  # the dark level lies as far under the darkest sample as these spread above it


@dataclass(frozen=True)
class Cut:
    """Only what no image can hold is cut off, for a plain method, or a scene too small or flat to show its black."""

    saturations: Sequence[Saturation]
    optics: Sequence[Optics]
    floor_at_zero: bool
    halo = Halo(CUBIC_RADIUS)

    def spared(self, pair: Pair, box: Box) -> Mask:
        """Return, by band, where a box of the pan's grid may pass saturation; one row, if all rows are alike."""
        masks = []
        for band, saturation, optics in zip(pair.ms.pixels, self.saturations, self.optics, strict=True):
            saturated, free = band == saturation.level, np.ones(band.shape, bool)
            if saturation.seen or saturated.any():
                free = dilate(band > saturation.level * (1 + 1e-5), CUBIC_RADIUS)
                if not saturation.seen:  # one such pixel may be chance
                    free |= ~dilate(saturated & np.pad(saturated[:, 1:], [(0, 0), (0, 1)]), CUBIC_RADIUS - 1)
            if free.all() or not free.any():
                masks.append(np.full((1, box.shape[1]), free.all()))
            else:
                masks.append(under(free, pair.ms.box, pair.mapping.shifted(optics.shift), box, nearest=True))
        return np.stack(np.broadcast_arrays(*masks))

    def frame(self, tile: Box) -> Box:
        return tile

    def apply(self, fused: Image, pair: Pair, frame: Box, tile: Box, valid: Mask | None) -> Image:
        by_band = fused, pair.ms.pixels, self.saturations, self.optics, self.spared(pair, tile)
        for own, band, saturation, optics, spared in zip(*by_band, strict=True):
            if self.floor_at_zero:
                mapping = pair.mapping.shifted(optics.shift)
                np.maximum(own, 0, out=own, where=band.min() >= 0 or ~under(band < 0, pair.ms.box, mapping, tile))
            if not spared.all():
                np.minimum(own, np.float32(saturation.level), out=own, where=~spared)
        return fused


@dataclass(frozen=True, eq=False)
class ValueLimits:
    cut: Cut  # tells where a saturation level gives way
    levels: clamping.Levels
    floor: np.float32 | None  # of h; None where each band is held by itself, under even light
    peaks: Image
    bins: Bins
    optics: Optics
    cell: int  # pan pixels; about an MS pixel
    halo: Halo

    @classmethod
    def of(cls, survey: PairSurvey, cut: Cut, floor: float | None, largest: float) -> "ValueLimits":
        """``largest`` is the greatest value that the output can hold."""
        native = survey.native
        pairs, joint = native.samples, native.calibration.joint
        # Not only the pixels that the fits trust: the darkest may lie beside a cloud.
        bands = pool((pair.ms.pixels for pair in pairs), (pair.ms.complete for pair in pairs))
        pan = pool((pair.pan.pixels[:1, ::2, ::2] for pair in pairs), (pair.pan.complete[::2, ::2] for pair in pairs))
        dark, (pan_dark,) = _dark_levels(bands), _dark_levels(pan)
        varies = np.ptp(bands, axis=1) > 1e-5 * np.abs(dark)
        dark -= ~varies * 1e-2 * np.abs(dark)  # or a level band's rounding would put it under its floor
        # The bands share a black, such as 0 or Landsat's 5000, and haze lifts each by its own amount. A band that
        # alone is negative has been corrected too far, and says nothing of the others.
        sharing = varies & (dark >= 0) if (varies & (dark >= 0)).any() else varies
        black = np.where(sharing, dark[sharing].min(initial=dark.max()), dark)
        heights = bands.mean(axis=1, dtype=float) - black
        haze = (dark - black).sum() / max(heights.sum() - (dark - black).sum(), 1e-300)
        pan_black = pan_dark - haze * (pan.mean(dtype=float) - pan_dark)
        tops = [min(one.level, largest) for one in cut.saturations]
        units = np.maximum(heights, 1e-3 * np.abs(dark) + 1e-30)
        black, dark, top, most, unit = np.array([black, dark, tops, [largest] * len(dark), units], np.float32)
        levels = clamping.Levels(black, dark, top, most, unit, np.float32(pan_black))
        share, peak = (None, _LONE_PEAK) if floor is None else (np.float32(floor), _PEAK)
        ratio, peaks = max(pairs[0].mapping.ratio), np.percentile(bands[:, ::3], peak, axis=1).astype(np.float32)
        halo = Halo((_PEAK_RADIUS + 3) * max(survey.bins.size), math.ceil(3 * ratio) + joint.radius)
        optics = min(native.calibration.bands, key=lambda band: math.dist(band.shift, joint.shift))
        return cls(cut, levels, share, peaks, survey.bins, optics, max(round(ratio), 2), halo)

    def frame(self, tile: Box) -> Box:
        return clamping.frame_for(tile, self.cell)

    def apply(self, fused: Image, pair: Pair, frame: Box, tile: Box, valid: Mask | None) -> Image:
        spared, native, levels = self.cut.spared(pair, frame), self.bins.apply(pair), self.levels
        upsample = upsampling(native.mapping, self.optics, native.ms.box, frame, linear=True)
        pan = pair.pan.pixels[0], (frame.top - pair.pan.box.top, frame.left - pair.pan.box.left)
        usable = np.ones((1, frame.shape[1]), bool) if valid is None else np.array(valid, order="C")
        if self.floor is not None:
            guides = scratch.empty((1 + 2 * len(fused), *native.ms.box.shape))
            np.subtract(native.filled_view(self.optics, CUBIC_RADIUS + 1), levels.pan_black, out=guides[0])
            _floors(native.ms.pixels, levels.black, self.floor, self.peaks, guides)
            return clamping.clamp(fused, frame, tile, self.cell, upsample, guides, pan, levels, spared, usable)

        guides = scratch.empty((3, *native.ms.box.shape))
        out = fused.reshape(-1)[: len(fused) * tile.size].reshape(-1, *tile.shape)
        for at in (slice(band, band + 1) for band in range(len(fused))):
            own = clamping.Levels._make([*(by_band[at] for by_band in levels[:-1]), levels.pan_black])
            guides[0] = 1
            _floors(native.ms.pixels[at], own.black, np.float32(0), self.peaks[at], guides)
            guides[0] = 0  # where no pan is seen, the light is even
            out[at] = clamping.clamp(fused[at], frame, tile, self.cell, upsample, guides, pan, own, spared[at], usable)
        return out


def bounds_for(
    survey: PairSurvey, method: Method, settings: Mapping[str, Any], largest: float = FLOAT_MAX
) -> ValueLimits | Cut:
    bands = survey.native.bands
    shows_levels = bands.shape[1] > 4 * _FEWEST_IN_TAIL and np.ptp(bands, axis=1).max() > 1e-5 * np.abs(bands).max()
    cut = Cut(survey.saturations, survey.calibration.bands, all(pair.ms.pixels.min() >= 0 for pair in survey.samples))
    limited = shows_levels and not method.is_plain(settings)
    # A mix of sharp bands is not every band's light: a road through a field is bright in it, and dark in NIR.
    floor = None if len(survey.samples[0].guide) else method.floor
    return ValueLimits.of(survey, cut, floor, largest) if limited else cut


def largest_value(delivered: str, written: str) -> float:
    """A narrower output type clips because the user chose it, and that is not made up for."""
    return max(type_range(delivered)[1], type_range(written)[1])


def _dark_levels(values: Image) -> Doubles:
    """Return a level for each row that no pixel of the scene is likely to lie under, at any resolution."""
    rank = min(max(round(_TAIL * values.shape[1]), _FEWEST_IN_TAIL), values.shape[1] - 1)
    darkest = np.partition(values, rank, axis=1)[:, : rank + 1].astype(float)
    least = darkest.min(axis=1)
    dark = 2 * least - darkest[:, -1]
    return np.where(least > 0, np.maximum(dark, _ABOVE_ZERO * least), dark)


@kernel
def _floors(ms: Image, black: Image, share: np.float32, peaks: Image, guides: Image) -> None:
    """Given the pan's view in the first of the guides, fill in the bands and their floors; all less their black.

    Beside a peak the floor rises to the dimmest colour nearby, since only a ring would lie under that.
    """
    (count, height, width), edge = ms.shape, _PEAK_RADIUS
    colours, lines = np.empty((height, width), np.float32), np.empty((2, width + 2 * edge), np.float32)
    for band in range(count):
        image, peak = 1 + band, peaks[band] - black[band]
        for y in range(height):
            for x in runs(0, width):
                guides[image, y, x] = own = ms[band, y, x] - black[band]
                colours[y, x] = where(guides[0, y, x] > 0, own / guides[0, y, x], 0)
        for y in range(height):
            above, below = max(y - 1, 0), min(y + 1, height - 1)
            for x in runs(0, width):
                lines[0, x + edge] = lesser(lesser(colours[above, x], colours[y, x]), colours[below, x])
                high = guides[image, y, x]
                for step in range(1, edge + 1):
                    high = greater(high, guides[image, max(y - step, 0), x])
                    high = greater(high, guides[image, min(y + step, height - 1), x])
                lines[1, x + edge] = high
            for line in range(2):
                for x in runs(0, edge):
                    lines[line, x], lines[line, x + edge + width] = lines[line, edge], lines[line, edge + width - 1]
            for x in runs(0, width):
                own, high, at = guides[image, y, x], lines[1, x], x + edge
                for step in range(1, 2 * edge + 1):
                    high = greater(high, lines[1, x + step])
                dimmest = lesser(lesser(lines[0, at - 1], lines[0, at]), lines[0, at + 1]) * guides[0, y, x]
                usual = lesser(lesser(share * own, _SHORE * own + dimmest), own + own)
                guides[image + count, y, x] = greater(usual, lesser(lesser(dimmest, _RING * (high - peak)), own))
