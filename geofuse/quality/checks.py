"""Checks of a fused image at full resolution, for faults that averages hide: specks, wild NDVI and shifted levels.

Each counts a share of the image, so that its limit means the same for a crop as for a whole scene.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.grid import Box
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.quality.sums import Mean, Scores, Sums

_AROUND = 2  # MS pixels each way, whose values a pixel is held to
_DARKEST = 0.1  # a percentile, which a few dead pixels do not move
# Small shadows are darker than any MS pixel: by up to this share of the way to the mean, but never black.
_SHADOW, _OVER_BLACK = 0.5, 0.25
_NDVI_MARGIN = 0.25  # about the step from bare soil to grass
_LEAST_LIGHT = 0.1  # of the mean red and NIR; in less, NDVI is a ratio of noise
_LEVEL_SIGMA, _LEVEL_SIGMAS = 4, 3  # MS pixels, over which added detail cancels; and how far that window goes
_LEVEL_MARGIN = 0.03  # the best sensors are calibrated to this
_LEAST_COVER = 0.98  # of a window's weight; detail does not cancel in one that is cut


@dataclass(frozen=True)
class Check:
    key: str
    title: str
    limit: float  # the greatest share that passes
    finding: str  # follows the share
    harm: str
    unchecked: str

    def verdict(self, share: float) -> Scores:
        passed = None if math.isnan(share) else share <= self.limit
        reason = f"{share:.2%} {self.finding} (limit {100 * self.limit:g}%)."
        reason = f"Not checked: {self.unchecked}." if passed is None else reason if passed else f"{reason} {self.harm}"
        return {"share": share, "limit": self.limit, "passed": passed, "reason": reason}


CHECKS = (
    Check(
        "under_dark",
        "Values under the dark level",
        0.002,
        "of the pixels are darker in a band than the scene allows",
        "They show as black or coloured specks, and spoil band ratios.",
        "no pixel is valid",
    ),
    Check(
        "wild_ndvi",
        "Wild NDVI",
        0.003,
        f"of the pixels have an NDVI over {_NDVI_MARGIN} outside that of the MS around them",
        "A vegetation map would show plants or bare ground that are not there.",
        "it needs bands named red and nir",
    ),
    Check(
        "broad_levels",
        "Broad levels",
        0.01,
        f"of the area is over {_LEVEL_MARGIN:.0%} brighter or darker in a band than the MS",
        "Colours have shifted, so the values no longer measure the ground.",
        f"it needs valid ground {2 * _LEVEL_SIGMA * _LEVEL_SIGMAS} MS pixels across",
    ),
)


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the checks know of the whole scene. The arrays have a value a band."""

    ratio: float  # of the MS's native pixels to the pan's
    dark: Doubles
    typical: Doubles  # the mean size of the values
    red_and_nir: tuple[int, int] | None

    @classmethod
    def of(cls, samples: Doubles, names: Sequence[str | None], ratio: float) -> "Baseline":
        """``samples`` has a row of MS values for each band."""
        typical, darkest = np.abs(samples).mean(axis=1), np.percentile(samples, _DARKEST, axis=1)
        dark = darkest - np.maximum(_SHADOW * (samples.mean(axis=1) - darkest), _LEVEL_MARGIN * typical)
        dark = np.where(darkest >= 0, np.maximum(dark, _OVER_BLACK * darkest), dark)
        nir = nir_among(names)
        return cls(ratio, dark, typical, (names.index("red"), names.index(nir)) if nir and "red" in names else None)


def nir_among(names: Sequence[str | None]) -> str | None:
    """Return the name of the band that NDVI takes for its NIR."""
    return next((name for name in ("nir", "nir08", "nir2") if name in names), None)


def halo(ratio: float) -> int:
    """Return how far, in pan pixels, the checks look beyond a tile."""
    return math.ceil(_LEVEL_SIGMAS * _LEVEL_SIGMA * ratio)


@dataclass(frozen=True, eq=False)
class Faults(Sums):
    """The shares that the checks count. Those of tiles, or of crops, add up."""

    under_dark: Mean
    wild_ndvi: Mean
    broad_levels: Mean

    @classmethod
    def of(cls, fused: Image, plain: Image, valid: Mask, held: Box, tile: Box, baseline: Baseline) -> "Faults":
        """Check a tile against ``plain``, the upsampled MS. The arrays cover ``held``: the tile and its halo."""
        radius = round(_AROUND * baseline.ratio)
        near = tile.padded(radius) & held
        around, own = (..., *near.slices_in(held)), tile.slices_in(near)
        local = fused[around], plain[around], valid[around], 2 * radius + 1
        counted = valid[around][own]
        bands = baseline.red_and_nir
        wild = _wild_ndvi(*local, list(bands), baseline)[own][counted] if bands else np.zeros(0)
        return cls(
            Mean.of(_under_dark(*local, baseline.dark)[own][counted]),
            Mean.of(wild),
            Mean.of(_level_errors(fused, plain, valid, held, tile, baseline) > _LEVEL_MARGIN),
        )

    def with_holes(self, count: int) -> "Faults":
        """Count pixels that lack only some bands as specks: a nodata value of 0 would hide the blackest ones."""
        return replace(self, under_dark=self.under_dark + Mean(count, count))

    def scores(self) -> Scores:
        """A check that could not be made fails nothing."""
        checks = {check.key: check.verdict(float(getattr(self, check.key).value)) for check in CHECKS}
        return {"passed": all(one["passed"] is not False for one in checks.values()), "checks": checks}


def _least(image: Image, valid: Mask, side: int) -> Image:
    from scipy import ndimage  # every fusion imports this module

    return ndimage.minimum_filter(np.where(valid, image, np.inf), side, mode="nearest")


def _under_dark(fused: Image, plain: Image, valid: Mask, side: int, dark: Doubles) -> Mask:
    under = np.zeros(valid.shape, bool)
    for own, smooth, level in zip(fused, plain, dark, strict=True):
        if (suspect := valid & (own <= level)).any():
            # The samples may have missed the darkest lake, so the level gives way where the MS itself reaches it.
            under |= suspect & (_least(smooth, valid, side) > level)
    return under


def _wild_ndvi(fused: Image, plain: Image, valid: Mask, side: int, bands: list[int], baseline: Baseline) -> Mask:
    own, smooth = (np.where(valid, image[bands], 0) for image in (fused, plain))
    positive = valid & (smooth.min(axis=0) >= 0)
    lit = positive & (smooth.sum(axis=0) > _LEAST_LIGHT * baseline.typical[bands].sum())
    if baseline.dark[bands].min() < 0:  # else a negative value is only the upsampling's ringing
        lit &= _least(smooth.min(axis=0), valid, side) >= 0
    got, true = _ndvi(*own), _ndvi(*smooth)
    low, high = _least(true, positive, side), -_least(-true, positive, side)
    return lit & ((got < low - _NDVI_MARGIN) | (got > high + _NDVI_MARGIN))


def _ndvi(red: Image, nir: Image) -> Image:
    """It stays between -1 and 1 where a value is negative."""
    return (nir - red) / np.maximum(np.abs(nir) + np.abs(red), np.finfo(np.float32).tiny)


def _level_errors(fused: Image, plain: Image, valid: Mask, held: Box, tile: Box, baseline: Baseline) -> Doubles:
    """Return the worst band's relative error in Gaussian windows, which lie on a lattice of the scene."""
    sigma = _LEVEL_SIGMA * baseline.ratio

    def weights(start: int, stop: int, first: int, last: int) -> Doubles:
        step, taps = math.ceil(sigma / 2), np.exp(-0.5 * (np.arange(halo(baseline.ratio) + 1) / sigma) ** 2)
        apart = np.abs(np.arange(start + -start % step, stop, step)[:, None] - np.arange(first, last))
        return np.append(taps, 0).take(apart, mode="clip") / (2 * taps.sum() - 1)

    rows = weights(tile.top, tile.bottom, held.top, held.bottom)
    cols = weights(tile.left, tile.right, held.left, held.right)
    whole = rows @ valid @ cols.T >= _LEAST_COVER
    worst = np.zeros(np.count_nonzero(whole))
    for own, smooth, typical in zip(fused, plain, baseline.typical, strict=True):
        got, true = ((rows @ np.where(valid, image, 0) @ cols.T)[whole] for image in (own, smooth))
        # Over water a few DN are a large share of the level, and no fault.
        worst = np.maximum(worst, np.abs(got - true) / np.maximum(np.abs(true), max(typical, 1e-30)))
    return worst
