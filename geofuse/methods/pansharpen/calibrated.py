"""The default method: detail injection under the shift and blur that the survey measured.

For a band ``m``, with ``p = A(pan)``::

    fused = C(W m) + C(g) * (pan - C(W p))

``A`` observes, ``C`` enlarges, ``W`` undoes the blur of ``A C`` as far as noise allows, and ``g`` is the
local gain. It extends MTF-matched injection (Aiazzi et al., 2006).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.calibration.optics import fit_roughly, refine
from geofuse.calibration.spectrum import Spectrum, fit_spectrum, periodogram
from geofuse.grid import YX, Box
from geofuse.methods.pansharpen.clipping import Clipped, Clipping
from geofuse.methods.pansharpen.gain import Gain, PanView, fit_gains, gain_reach
from geofuse.methods.pansharpen.interpolate import Interpolation
from geofuse.methods.pansharpen.protocol import Fusion, PairSurvey, Reach
from geofuse.ops.binning import Bins
from geofuse.ops.fill import fill
from geofuse.ops.filters import convolve, detail
from geofuse.ops.jit import Doubles, Image
from geofuse.ops.observation import CUBIC_RADIUS, Optics, round_trip_gain
from geofuse.ops.patch import Pair
from geofuse.ops.resample import inject
from geofuse.ops.wiener import wiener_filter

_DEBLUR_RADIUS = 6.0  # times the band's blur
_LEAST_NOISE = 2e-3  # over the signal, at every frequency; caps the deblurring gain near 11
# Aliasing raises the spectrum's floor as noise does, yet the pan's detail cancels much of it.
_NOISE_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Calibrated:
    bins: Bins
    optics: tuple[Optics, ...]
    gains: Sequence[Gain]
    deblur: Image
    clipping: Clipping
    reach: Reach
    measured: dict[str, Any]

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        pair = self.bins.apply(pair)
        pan, ms = pair.pan.crop(tile).pixels[0], pair.ms.pixels
        for optics, bands in _by_optics(self.optics).items():
            observed = pair.observe(optics)
            if clipped := self.clipping.find(pair, optics, observed):
                observed += clipped.lost
            view = _view(pair, optics, observed, self.reach.ms // max(self.bins.size))
            enlarge, sharp = pair.enlargement(optics, tile), pan
            low = self._deblurred(view.low, clipped)
            if clipped:  # a saturated pixel is at least as bright as it reads
                sharp = np.where(pan == self.clipping.pan.value, np.maximum(pan, enlarge.forward(low)), pan)
            low = enlarge.across(low)
            for band in bands:
                base = enlarge.across(self._deblurred(ms[band], clipped))
                gain = enlarge.across(self.gains[band].estimate(ms, band, view))
                inject(enlarge, base, gain, low, sharp, out[band])

    def _deblurred(self, image: Image, clipped: Clipped | None) -> Image:
        sharp = convolve(image, self.deblur)
        if clipped:
            sharp += clipped.calm * (image - sharp)
        return sharp


def fit(survey: PairSurvey) -> Fusion:
    samples, calibration = survey.samples, survey.calibration
    bins = survey.bins
    if bins != Bins():
        samples = [bins.apply(pair) for pair in samples]
        calibration = refine(samples, fit_roughly(samples, calibration.aligned, calibration.joint))
    optics, mapping = calibration.bands, samples[0].mapping
    masks = [pair.comparable(calibration.joint) for pair in samples]
    if not any(mask.any() for mask in masks):
        return Interpolation(survey.calibration.bands)

    sigma = calibration.joint.coarse_sigma(mapping)
    radius = math.ceil(_DEBLUR_RADIUS * sigma[0]) + 1, math.ceil(_DEBLUR_RADIUS * sigma[1]) + 1
    reach = CUBIC_RADIUS + max(*radius, *(gain_reach(band.coarse_sigma(mapping)) for band in optics))
    views = [{one: _view(pair, one, pair.observe(one), reach) for one in _by_optics(optics)} for pair in samples]

    def pooled(images: Sequence[Image]) -> Image:
        return np.concatenate([image[..., mask] for image, mask in zip(images, masks, strict=True)], axis=-1)

    counts = np.vstack([pooled([pair.ms.pixels for pair in samples]), pooled([v[optics[0]].low for v in views])])
    gains = fit_gains(
        counts,
        [pooled([view[band].detail for view in views]) for band in optics],
        [
            pooled([detail(pair.ms.pixels[index], band.coarse_sigma(mapping)) for pair in samples])
            for index, band in enumerate(optics)
        ],
    )

    # W only has to restore what the pan does not bring: each band minus its share of the pan.
    powers = []
    for index, band in enumerate(optics):
        rests = []
        for pair, view in zip(samples, views, strict=True):
            gain = gains[index].estimate(pair.ms.pixels, index, view[band])
            broad = 8 * sigma[0], 8 * sigma[1]
            rests.append(detail(pair.ms.pixels[index], broad) - gain * detail(view[band].low, broad))
        powers.append(periodogram(list(zip(rests, masks, strict=True)), side=32))
    deblur = _deblurring_filter([power for power in powers if power is not None], sigma, radius)

    # One more binned pixel for the tile's place within one, and one for a block cut by the halo's edge.
    slack = 1 if bins == Bins() else 2
    pan_reach = math.ceil((reach + 1) * max(mapping.ratio)) + max(band.radius for band in optics)
    reaches = Reach(ms=(reach + slack) * max(bins.size), pan=pan_reach)
    clipping = Clipping.fit(samples, counts)
    return Calibrated(bins, optics, gains, deblur, clipping, reaches, {"ms_enlarged_by": list(bins.size)})


def _by_optics(optics: Sequence[Optics]) -> dict[Optics, list[int]]:
    return {shared: [index for index, band in enumerate(optics) if band == shared] for shared in optics}


def _view(pair: Pair, optics: Optics, low: Image, fill_reach: int) -> PanView:
    if pair.ms.valid is not None:
        # Where the band is made up, make up the pan's view in the same way: the two errors cancel.
        fill(low, pair.ms.complete, fill_reach)
    return PanView.of(low, pair.comparable(optics), optics.coarse_sigma(pair.mapping))


def _deblurring_filter(powers: Sequence[Doubles], sigma: YX, radius: tuple[int, int]) -> Image:
    def round_trip(fy: Doubles, fx: Doubles) -> Doubles:
        return round_trip_gain(sigma[0], fy) * round_trip_gain(sigma[1], fx)

    spectrum = Spectrum(level=1, slope=2, bend=0, noise=0.01)  # for a scene too small or flat to measure
    if powers:
        alike = [power / power.mean() for power in powers if power.shape == powers[0].shape]
        spectrum = fit_spectrum(np.mean(alike, axis=0), round_trip)

    def noise(fy: Doubles, fx: Doubles) -> Doubles:
        return _NOISE_SHARE * spectrum.noise + _LEAST_NOISE * spectrum.signal(fy, fx)

    return wiener_filter(round_trip, spectrum.signal, noise, radius)
