"""The default restoration: projections onto convex sets from a locally adaptive prototype (Papa, 2005).

The prototype is a Wiener filter whose strength follows the local activity: bold at edges, gentle where
the ground is flat and only noise could be sharpened.
"""

import math
from dataclasses import dataclass

import numpy as np

from geofuse.grid import YX
from geofuse.methods.restore.protocol import BandSurvey
from geofuse.ops import scratch
from geofuse.ops.convex import project_amplitude, project_data, project_smoothness
from geofuse.ops.filters import blur, convolve, detail, gaussian_radius, gaussian_response
from geofuse.ops.jit import Doubles, Image, kernel
from geofuse.ops.wiener import wiener_filter

# The log of the local signal power over the scene's, for each filter of the bank; evenly spaced.
_LEVELS = -3.0, -1.5, 0.0, 1.5, 3.0
_AVERAGE = _LEVELS.index(0.0)
_ACTIVITY_DETAIL = 1.0, 1.0
_ACTIVITY_WINDOW = 1.5, 1.5
_LEAST_ACTIVITY = 0.02
_DATA_TOLERANCE = 3.0  # noise sigmas
_SMOOTHNESS = 0.2  # total-variation weight, over the noise that the average filter lets through
_SMOOTHNESS_STEPS = 4
_BINDING_LEAK = 1e-3  # a gain of 16; the noise alone seldom allows more


@dataclass(frozen=True, eq=False)
class Pocs:
    psf: YX
    bank: tuple[Image, ...]
    mean_activity: float
    noise: float
    smoothness: float
    amplitude: tuple[float, float]
    rounds: int
    capped: bool

    @property
    def reach(self) -> int:
        filtering, blurring = max(self.bank[0].shape) - 1, gaussian_radius(max(self.psf))
        prototype = filtering + gaussian_radius(_ACTIVITY_DETAIL[0]) + gaussian_radius(_ACTIVITY_WINDOW[0])
        return prototype + self.rounds * (_SMOOTHNESS_STEPS + blurring + filtering) + 2 * blurring

    def restore(self, observed: Image) -> Image:
        estimate = self.prototype(observed)
        # Steps toward the observation itself would climb past a cap on the gain.
        vouched = blur(estimate, self.psf) if self.capped else observed
        for _ in range(self.rounds):
            project_smoothness(estimate, self.smoothness, _SMOOTHNESS_STEPS)
            # Smoothing also takes contrast that the data vouch for; the gentlest filter puts it back.
            misfit = blur(estimate, self.psf)
            estimate += convolve(np.subtract(vouched, misfit, out=misfit), self.bank[0])
        project_data(estimate, observed, self.psf, _DATA_TOLERANCE * self.noise)
        project_amplitude(estimate, observed, *self.amplitude)
        return estimate

    def prototype(self, observed: Image) -> Image:
        average = convolve(observed, self.bank[_AVERAGE])
        place = _activity(average)
        place *= np.float32(1 / self.mean_activity)
        place += np.float32(_LEAST_ACTIVITY)
        np.log(place, out=place).clip(_LEVELS[0], _LEVELS[-1], out=place)
        estimate = scratch.copy(average)
        for index, level in enumerate(_LEVELS):
            if index != _AVERAGE:
                filtered = convolve(observed, self.bank[index])
                spacing = np.float32(_LEVELS[1] - _LEVELS[0])
                blend(
                    filtered.ravel(),
                    average.ravel(),
                    place.ravel(),
                    np.float32(level),
                    spacing,
                    estimate.ravel(),
                )
        return estimate


def fit(survey: BandSurvey, rounds: int, max_gain: float) -> Pocs:
    psf, spectrum = survey.psf, survey.spectrum
    radius = min(math.ceil(5 * psf[0]) + 2, 24), min(math.ceil(5 * psf[1]) + 2, 24)

    passed = gaussian_response(psf)
    # H / (H^2 + r) never exceeds 1 / (2 sqrt(r)), so treating the leak as noise caps the gain.
    leak = max(spectrum.leak, 1 / (2 * max_gain) ** 2)

    def filter_for(level: float) -> Image:
        def noise(fy: Doubles, fx: Doubles) -> Doubles:
            return spectrum.noise / math.exp(level) + leak * (1 - passed(fy, fx) ** 2) * spectrum.signal(fy, fx)

        return wiener_filter(passed, spectrum.signal, noise, radius)

    bank = tuple(filter_for(level) for level in _LEVELS)
    activity = [_activity(convolve(image, bank[_AVERAGE]))[valid] for image, valid in survey.samples]
    noise = math.sqrt(spectrum.noise)
    whole_kernel = np.pad(bank[_AVERAGE], [(radius[0], 0), (radius[1], 0)], "reflect")
    passed_noise = noise * float(np.linalg.norm(whole_kernel))
    pooled = np.concatenate(activity, dtype=np.float64)
    # Capped, so that a dead line does not make all the ground look flat beside it.
    typical = np.minimum(pooled, 100 * np.percentile(pooled, 75)).mean() if len(pooled) else 0
    mean_activity = max(float(typical), 1e-3 * noise**2, 1e-30)
    return Pocs(
        psf, bank, mean_activity, noise, _SMOOTHNESS * passed_noise, survey.amplitude, rounds, leak > _BINDING_LEAK
    )


def _activity(image: Image) -> Image:
    fine = detail(image, _ACTIVITY_DETAIL)
    return blur(np.square(fine, out=fine), _ACTIVITY_WINDOW)


@kernel
def blend(filtered: Image, average: Image, place: Image, level: np.float32, spacing: np.float32, out: Image) -> None:
    """Add one filter's share of a linear interpolation between the levels of the bank."""
    for i in range(len(out)):
        share = max(np.float32(1) - abs(place[i] - level) / spacing, np.float32(0))
        out[i] += share * (filtered[i] - average[i])
