"""The blur that is in an image, along each axis. Widths are variances of a Gaussian, in pixels squared.

Edges and the spectrum each tell it, and err differently: soft cloud misleads the first, and regular texture the
second. Neither can tell the camera's blur from the ground's own softness.
"""

import math
from collections.abc import Sequence

import numpy as np

from geofuse.estimation.noise import measure_grain
from geofuse.estimation.spectrum import likeliest, periodogram
from geofuse.grid import YX
from geofuse.ops import scratch
from geofuse.ops.filters import blur, dilate, half_plane
from geofuse.ops.jit import Doubles, Image, Mask

_FINE, _BROAD, _ALONG = 0.8, 2.0, 1.5  # sigmas, across an edge and along it
_MARGIN, _LONE = 8, 4  # pixels from nodata, and from a slope of the other sign
_BRIDGED = 4  # pixels into a gap
_MOST_SLANT, _MOST_RETURN = 0.3, 0.1  # of an edge's own slope
_STRONGEST, _SHARPEST = 0.65, 85  # a share of the edges' strength, and a percentile of those
_ENOUGH_EDGES = 60
_BLOCK, _SMALLEST_BLOCK, _LOWEST = 64, 32, 0.07  # pixels, and cycles per pixel
_NARROWEST, _WIDEST = 1 / 12, 9.0  # the first is that of a square detector
_SLOPES = 1, 2.6  # of the ground's power law; a steeper one would pass for blur
_MOST_NOISE = 3, 8  # white, and coloured at its peak: times the mean power on flat ground
_RESAMPLED = 0.2  # the width by which resampling colours noise
_MOST_OVER_LESSER, _DISCORD = 1.4, 4  # ratios to the lesser of the two widths


def measure_blur(samples: Sequence[tuple[Image, Mask]], noise: float | None = None) -> YX | None:
    """Return the width in rows and in columns, or None for an image that is too small or too flat to show it."""
    spectral = _by_spectrum(samples, noise)
    if spectral is None and not all(valid.all() for _, valid in samples):
        # Where specks or lines of nodata leave no whole block, their filled values must do.
        spectral = _by_spectrum([(image, dilate(valid, _BRIDGED)) for image, valid in samples], noise)
    if spectral is None:
        return None
    transposed = [(scratch.copy(image.T), valid.T) for image, valid in samples]

    def pooled(edges: float, count: int, spectrum: float) -> float:
        trust = min(count / _ENOUGH_EDGES, 1) ** 2
        widths = np.clip([spectrum + trust * (edges - spectrum), spectrum], _NARROWEST, _WIDEST)
        # Too little is safer than too much.
        most = widths.min() * (_MOST_OVER_LESSER if widths.max() < _DISCORD * widths.min() else 1)
        return float(min(widths.mean(), most))

    return pooled(*_across_edges(transposed), spectral[0]), pooled(*_across_edges(samples), spectral[1])


def _across_edges(samples: Sequence[tuple[Image, Mask]]) -> tuple[float, int]:
    """Return the width, and the number of edges that show it.

    Under a sigma ``t``, the steepest slope of a step of width ``w`` is in proportion to ``(w + t^2)^-0.5``.
    """
    strengths, ratios = np.concatenate([_upright_edges(*sample) for sample in samples], axis=1)
    order = np.argsort(strengths)
    # By their summed strength, so that the ripples of a wide sea do not outnumber the edges on land.
    ratios = ratios[order[strengths[order].cumsum() > (1 - _STRONGEST) * strengths.sum()]]
    if not len(ratios := ratios[np.isfinite(ratios)]):
        return 0, 0
    # The sharpest edges owe the least to the ground. A difference of neighbours is itself a blur one pixel wide.
    square = max(float(np.percentile(ratios, _SHARPEST)) ** 2, 1.01)
    return (_BROAD**2 - square * _FINE**2) / (square - 1) - 1 / 12, len(ratios)


def _upright_edges(image: Image, valid: Mask) -> Doubles:
    """Return each one's broad slope, and its fine slope over that: NaN unless it is a lone step, and not a line."""
    if min(image.shape) <= 2 * _MARGIN + 1:
        return np.empty((2, 0))
    sharp, soft = (blur(image, (_ALONG, sigma)) for sigma in (_FINE, _BROAD))
    fine, broad = np.diff(sharp), np.diff(soft)
    size, inner = np.abs(broad), np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    crest = (size[inner] >= np.roll(size, 1, 1)[inner]) & (size[inner] > np.roll(size, -1, 1)[inner])
    if not valid.all():
        crest &= ~dilate(~valid, _MARGIN)[:, :-1][inner]
    rows, cols = np.add(np.nonzero(crest), _MARGIN)
    along = np.abs(soft[rows + 1, cols] - soft[rows - 1, cols] + soft[rows + 1, cols + 1] - soft[rows - 1, cols + 1])
    upright = along / 4 < _MOST_SLANT * size[rows, cols]
    rows, cols = rows[upright, None], cols[upright, None]
    sign = np.sign(broad[rows, cols]).astype(float)
    fines, broads = (sign * slopes[rows, cols + np.arange(-_LONE, _LONE + 1)] for slopes in (fine, broad))
    lone = (fines.argmax(axis=1) == _LONE) & (fines.min(axis=1) > -_MOST_RETURN * fines[:, _LONE])
    with np.errstate(all="ignore"):
        return np.array([broads[:, _LONE], np.where(lone, _summit(fines) / _summit(broads), np.nan)])


def _summit(profiles: Doubles) -> Doubles:
    """Return the top of the Gaussian through the three middle values of each row."""
    before, middle, after = np.log(profiles[:, _LONE - 1 : _LONE + 2]).T
    return np.asarray(np.exp(middle - (after - before) ** 2 / (8 * (before - 2 * middle + after))))


def _by_spectrum(samples: Sequence[tuple[Image, Mask]], noise: float | None) -> YX | None:
    """Fit a power law that may have a favoured direction, under a Gaussian, with its aliases and noise."""
    power = periodogram(samples, _BLOCK, even=True)
    if power is None or len(power) < _SMALLEST_BLOCK:
        return None
    fy, fx = np.broadcast_arrays(*half_plane(len(power)))
    used = np.hypot(fy, fx) > max(_LOWEST, 1.5 / len(power))
    unit = max(float(power[used].mean()), 1e-60)
    fy, fx, observed = fy[used], fx[used], power[used] / unit + 1e-12
    weights = 1 / (fy**2 + fx**2)  # each octave counts alike
    folded = fy - np.copysign(1, fy)
    fy, fx = np.array([fy, fy, folded, folded]), np.array([fx, fx - 1, fx, fx - 1])
    squares, blurring = fy**2 + fx**2, -4 * np.pi**2
    shape = np.ones_like(fy), -np.log(10 * np.sqrt(squares)), (fy**2 - fx**2) / squares, fy * fx / squares
    terms = np.stack([*shape, blurring * fy**2, blurring * fx**2])
    colours = np.exp(blurring * np.outer([0, _RESAMPLED], squares[0]))

    def model(v: Doubles) -> tuple[Doubles, Doubles]:
        aliases, noises = np.exp(np.tensordot(v[:6], terms, 1)), np.exp(v[6:, None]) * colours
        total = aliases.sum(axis=0) + noises.sum(axis=0)
        return total, np.vstack([(terms * aliases).sum(axis=1), noises]) / total

    floor = math.log(np.percentile(observed, 10) if noise is None else min(noise**2 / unit + 1e-12, 20))
    floors = [(-27.0, 3.0) if noise is None else (floor, floor), (-27, -27)]
    # Were the noise not held to what flat ground shows, sharp ground under soft cloud would pass for it.
    if noise is None and (grain := measure_grain(samples)):
        floors = [(-27, math.log(most * grain.table.mean() / unit + 1e-11)) for most in _MOST_NOISE]
    bounds = np.array([(-20, 20), _SLOPES, (-3, 3), (-3, 3), (-0.1, _WIDEST), (-0.1, _WIDEST), *floors]).T
    # From one start alone the fit may settle on a steep scene under no blur.
    starts = (np.array([1, 2, 0, 0, width, width, floor, floor]) for width in (0.2, 1))
    found, _ = min((likeliest(observed, model, start, bounds, weights) for start in starts), key=lambda fit: fit[1])
    shows_ground = model(found)[0].max() > 2 * np.exp(found[6:]).sum()
    return (float(found[4]), float(found[5])) if shows_ground else None
