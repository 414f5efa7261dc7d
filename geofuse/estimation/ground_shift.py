"""The ground's shift to a whole MS pixel, told apart from that of clouds which moved between the pan and the bands.

Each makes its own peak in the cross-correlation, and the clouds' may be the higher. Where the two meet, the clouds are
the brighter. Lengths are in MS pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geofuse.estimation.matching import few_bands, levelled
from geofuse.grid import YX, Place
from geofuse.ops.filters import MaskedDetail, blur, dilate, quick_length
from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.ops.observation import Optics
from geofuse.ops.patch import Pair, area_of, pool

MAX_SHIFT = 32
_DETAIL, _CONTRAST = (0.8, 0.8), (1.0, 1.0)  # short, so that the ground in gaps between clouds counts
_MOST_RIVALS = 3
_LEAST_RIVAL = 0.02  # of the highest peak's power
_OVER_CHANCE = 30  # times the median power
_SHOULDER = 0.1  # of its power; a neighbour of the peak this high may be a layer of its own
_WINDOW, _NEIGHBOURHOOD = (1.5, 1.5), (6.0, 6.0)
_AGREES, _CLEARLY = 0.7, 0.3  # correlations: with one shift, and beyond that with the other
_MOSTLY = 0.8
_FEWEST_PIXELS, _LEAST_SHARE = 64, 0.02  # of a layer; noise follows any shift here and there
_OVER_NEGATIVE = 4
_BRIGHTER = 1  # in standard deviations of the lower layer
_LEAST_MEETING = 2.0  # the sum, over all pixels, of the product of the two layers' densities
_FRINGE = 2


@dataclass(frozen=True, eq=False)
class _Detail:
    pan: Image  # its detail, with the contrast evened out
    bands: Image
    brightness: Image

    @classmethod
    def of(cls, pair: Pair, optics: Optics) -> "_Detail":
        high_pass, low = MaskedDetail(pair.comparable(optics), _DETAIL), pair.observe(optics)
        bands = np.stack([levelled(high_pass(band), _CONTRAST) for band in few_bands(pair)])
        return cls(levelled(high_pass(low), _CONTRAST), bands, blur(low, _WINDOW))

    def agreement(self, mix: Image, lag: Place) -> Image:
        """Return the local correlation of the pan with a mix of the bands, which lie ``lag`` off."""
        mixed = np.roll(np.tensordot(mix, self.bands, 1), lag, (0, 1))
        powers = blur(self.pan * self.pan, _WINDOW) * blur(mixed * mixed, _WINDOW)
        return np.divide(blur(self.pan * mixed, _WINDOW), np.sqrt(powers + 1e-4), dtype=np.float32)


def ground_shift(samples: Sequence[Pair], optics: Optics) -> tuple[YX, list[Mask]]:
    """Return that shift in pan pixels, and in each sample the clouds that lie elsewhere."""
    details = [_Detail.of(pair, optics) for pair in samples]
    cross = _cross_correlation(details)
    middle = np.array(cross.shape[1:]) // 2
    peaks = _peaks(np.square(cross).sum(axis=0))  # squared, since a band may correlate negatively
    lags = [(row - middle[0], col - middle[1]) for row, col in peaks]
    ground, clouds = 0, [np.zeros(pair.ms.box.shape, bool) for pair in samples]
    if len(peaks) > 1:
        mixes = [(cross[:, *peak] / np.abs(cross[:, *peak]).sum()).astype(np.float32) for peak in peaks]
        fits = [[detail.agreement(mix, lag) for detail in details] for mix, lag in zip(mixes, lags, strict=True)]
        if any(lags[0]):  # else the georeferencing vouches for it, though thin cloud over water is darker than land
            ground = next((at for at in range(1, len(peaks)) if _lies_above(fits[0], fits[at], details)), 0)
        for lag, fit in zip(lags, fits, strict=True):
            if fit is not fits[ground] and _lies_above(fit, fits[ground], details):
                spread = _FRINGE + math.ceil(math.dist(lag, lags[ground]))
                for mask, high, low in zip(clouds, fit, fits[ground], strict=True):
                    cloud = dilate(_follows(high, low), spread) & ~_follows(low, high)
                    mask |= np.roll(cloud, np.negative(lags[ground]), (0, 1))
    mapping = samples[0].mapping
    return (float(lags[ground][0] * mapping.rows.scale), float(lags[ground][1] * mapping.cols.scale)), clouds


def _cross_correlation(details: Sequence[_Detail]) -> Doubles:
    """By band, then by row and column lag, with no lag in the middle."""
    sides = [max(detail.pan.shape[axis] for detail in details) for axis in (0, 1)]
    halo = [min(MAX_SHIFT, side // 3) for side in sides]
    rows, cols = (np.arange(-r, r + 1) for r in halo)
    shape = [quick_length(n + r + 1) for n, r in zip(sides, halo, strict=True)]
    spectra = sum(np.fft.rfft2(detail.pan, shape) * np.fft.rfft2(detail.bands, shape).conj() for detail in details)
    return np.fft.irfft2(spectra, shape)[:, rows[:, None], cols].astype(np.float64)


def _peaks(power: Doubles) -> list[Place]:
    """Return the highest place, then its rivals from the highest down."""
    if not power.any():
        return [(power.shape[0] // 2, power.shape[1] // 2)]
    around = sliding_window_view(np.pad(power, 1), (3, 3)).max(axis=(2, 3))
    summit = (power == around) & (power > max(_LEAST_RIVAL * power.max(), _OVER_CHANCE * np.median(power)))
    shoulder = (around == power.max()) & (power > _SHOULDER * around)
    summits, shoulders = (
        sorted(((row, col) for row, col in np.argwhere(mask).tolist()), key=lambda place: -power[place])[:_MOST_RIVALS]
        for mask in (summit | (power == power.max()), shoulder & (power < power.max()))
    )
    return summits + shoulders


def _follows(fit: Image, other: Image) -> Mask:
    return (fit > _AGREES) & (fit > other + _CLEARLY)


def _lies_above(high: Sequence[Image], low: Sequence[Image], details: Sequence[_Detail]) -> bool:
    """Whether what follows one shift is brighter than what follows another, nearly wherever the two meet."""
    layers = list(map(_follows, high, low)), list(map(_follows, low, high))
    fewest = min(map(area_of, layers))
    if fewest < max(_FEWEST_PIXELS, _LEAST_SHARE * area_of(fit > _AGREES for fit in (*high, *low))):
        return False
    negative = area_of(_follows(-fit, other) for fit, other in zip(low, high, strict=True))
    if area_of(layers[1]) < _OVER_NEGATIVE * negative:
        return False  # noise follows a shift as often as it follows its negative
    margin, meeting, brighter = _BRIGHTER * pool((detail.brightness for detail in details), layers[1]).std(), 0.0, 0.0
    for detail, *masks in zip(details, *layers, strict=True):
        above, below = (blur(mask.astype(np.float32), _NEIGHBOURHOOD) for mask in masks)
        light, dark = (blur(mask * detail.brightness, _NEIGHBOURHOOD) for mask in masks)
        meeting += float(np.sum(above * below))
        brighter += float(np.sum(above * below, where=light * below > (dark + margin * below) * above))
    return meeting > _LEAST_MEETING and brighter > _MOSTLY * meeting
