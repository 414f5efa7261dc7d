"""The local gain: how many DN of a band's detail go with 1 DN of the pan's.

A prior gain follows from the pixel's colour, by a regression over the whole survey. The regression of
the band's detail on the pan's, in a small window, then corrects it as far as that window is convincing.
Everything here is on the MS grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.filters import blur, blur_taps, detail, gaussian_radius, separable
from geofuse.ops.jit import Doubles, Image, Mask, kernel
from geofuse.ops.lanes import greater, lesser, runs

_WINDOW = 2.0  # the local regression's sigma, over the band's blur
_DOUBT = 2.0  # how strongly a window's unexplained detail pulls its gain back to the prior
_FLAT = 0.003  # the share of the scene's mean pan detail power below which a window counts as flat
_EVEN = 0.1  # the share of that power below which all windows weigh alike
_COLOUR_RIDGE = 0.02
_FEW_PIXELS = 20  # the ridge is at least this over the pixels, since a handful would fit any colours
_MOST_COLOURS = 128  # a fit costs their square, and a cube's neighbouring bands are all but alike
_DARK_PERCENTILE = 1
_DARK_MARGIN = 0.5  # of the mean brightness; keeps colour ratios calm in shadow


@dataclass(frozen=True, eq=False)
class PanView:
    """The pan as a band sees it, with the terms that all bands of those optics share."""

    low: Image
    detail: Image  # zero where the pan and the band cannot be compared
    power: Image
    sigma: YX

    @classmethod
    def of(cls, low: Image, comparable: Mask, sigma: YX) -> "PanView":
        fine = detail(low, sigma)
        if not comparable.all():
            fine *= comparable
        return cls(low, fine, blur(np.square(fine, out=scratch.empty(fine.shape)), _window(sigma)), sigma)

    def smooth(self, image: Image) -> Image:
        """Average over the window of the local regressions."""
        return blur(image, _window(self.sigma))


@dataclass(frozen=True, eq=False)
class Brightness:
    """DN above the haze, with a margin: ``max(values - dark, 0) + margin``, for each band."""

    dark: Image
    margin: Image

    @classmethod
    def of(cls, values: Image) -> "Brightness":
        dark = np.percentile(values, _DARK_PERCENTILE, axis=1)
        spread = np.maximum(values.mean(axis=1, dtype=np.float64) - dark, 1e-3 * np.abs(dark))
        return cls(dark.astype(np.float32), np.maximum(_DARK_MARGIN * spread, 1e-20).astype(np.float32))

    def lift(self, values: Image) -> Image:
        return np.maximum(values - self.dark[:, None], 0) + self.margin[:, None]


@dataclass(frozen=True, eq=False)
class Gain:
    """One band's gain. The prior is ``constant + colour . brightness of the bands / that of the pan``."""

    brightness: Brightness  # of the bands, then the pan
    constant: float
    colour: Image
    bounds: tuple[float, float]  # of the prior, for colours that the survey did not meet
    flat: float
    doubt: float

    def estimate(self, ms: Image, band: int, pan: PanView) -> Image:
        gain, work = scratch.empty(pan.low.shape), scratch.empty((3, *pan.low.shape))
        terms = np.array([self.constant, *self.bounds], np.float32)
        _prior(ms, pan.low, self.brightness.dark, self.brightness.margin, self.colour, terms, gain)
        taps, flat, doubt = (*blur_taps(pan.sigma), *blur_taps(_window(pan.sigma))), float(self.flat), float(self.doubt)
        _correct(gain, ms[band], pan.detail, pan.power, taps, flat, doubt, work)
        return gain


def gain_halo(sigma: YX) -> int:
    return gaussian_radius(max(sigma)) + gaussian_radius(max(_window(sigma)))


def evenness(power: Image) -> Image:
    """Return weights under which a few strong edges do not rule a regression over the survey."""
    return (1 / np.sqrt(power / (power.mean(dtype=float) + 1e-300) + _EVEN)).astype(np.float32)


def fit_gains(values: Image, pan_details: Sequence[Image], band_details: Sequence[Image], weights: Image) -> list[Gain]:
    """Fit each band's gain to the survey's pixels; ``values`` has a row a band, then one for the pan."""
    brightness = Brightness.of(values)
    lifted, step = brightness.lift(values), -(-len(band_details) // _MOST_COLOURS)
    colours, roots = lifted[:-1:step] / lifted[-1].astype(np.float64), np.sqrt(weights, dtype=float)
    return [
        _fit_gain(brightness, colours, step, pan.astype(np.float64), band.astype(np.float64), roots)
        for pan, band in zip(pan_details, band_details, strict=True)
    ]


def _fit_gain(brightness: Brightness, colours: Doubles, step: int, pan: Doubles, band: Doubles, roots: Doubles) -> Gain:
    """The ``colours`` are those of every ``step``-th band."""
    # Detail this faint is float32 rounding; the floors give a flat scene no gain instead of a wild one.
    level = np.abs(brightness.dark.astype(np.float64)) + brightness.margin
    floor = len(pan) * (1e-5 * level[-1]) ** 2
    pan_power = pan @ pan + floor
    band_power = band @ band + len(band) * (1e-5 * level[:-1].mean()) ** 2
    flat, doubt = max(_FLAT * pan_power / len(pan), 1e-36), min(_DOUBT * pan_power / band_power, 1e20)

    pan, band = pan * roots, band * roots
    pan_power = pan @ pan + floor * np.mean(roots**2)
    overall = pan @ band / pan_power
    typical, unit = colours @ pan**2 / pan_power, colours.mean(axis=1)
    terms = colours - typical[:, None]
    terms *= pan
    normal, pull = terms @ terms.T / np.outer(unit, unit), terms @ (band - overall * pan) / unit
    ridge = max(_COLOUR_RIDGE, _FEW_PIXELS / len(pan)) * np.trace(normal) / len(normal) + 1e-6 * pan_power
    colour = np.linalg.solve(normal + ridge * np.eye(len(normal)), pull) / unit
    constant = overall - colour @ typical
    prior = constant + colour @ colours
    bounds = float(prior.min()), float(prior.max())
    weights = np.zeros(len(level) - 1, np.float32)
    weights[::step] = colour
    return Gain(brightness, float(constant), weights, bounds, flat, doubt)


def _window(sigma: YX) -> YX:
    return _WINDOW * sigma[0], _WINDOW * sigma[1]


@kernel
def _prior(ms: Image, low: Image, dark: Image, margin: Image, colour: Image, terms: Image, out: Image) -> None:
    (count, height, width), constant, least, most = ms.shape, terms[0], terms[1], terms[2]
    for y in range(height):
        for x in runs(0, width):
            total = 0
            for band in range(count):
                total += colour[band] * (greater(ms[band, y, x] - dark[band], 0) + margin[band])
            light = greater(low[y, x] - dark[count], 0) + margin[count]
            out[y, x] = lesser(greater(constant + total / light, least), most)


@kernel
def _correct(
    gain: Image, band: Image, pan: Image, power: Image, taps: tuple[Image, ...], flat: float, doubt: float, work: Image
) -> None:
    """Regress the detail that the prior misses on the ``pan``'s. The taps are those of the detail, then the window."""
    (height, width), smooth, cross, squares = band.shape, work[0], work[1], work[2]
    separable(band, taps[0], taps[1], smooth)
    for y in range(height):
        for x in runs(0, width):
            missed = band[y, x] - smooth[y, x] - gain[y, x] * pan[y, x]
            cross[y, x], squares[y, x] = missed * pan[y, x], missed * missed
    separable(cross, taps[2], taps[3], smooth)
    separable(squares, taps[2], taps[3], cross)
    for y in range(height):
        for x in runs(0, width):
            shared, evidence = smooth[y, x], power[y, x] + flat
            unexplained = greater(cross[y, x] - shared / evidence * shared, 0)
            gain[y, x] += shared / (evidence + doubt * unexplained)
