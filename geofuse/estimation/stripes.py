"""The offset and the gain of each detector, from the second differences across its line. Invalid pixels are NaN.

Flat ground weighs most. A Wiener filter keeps what the parts of the length share, and so leaves the ground alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geofuse.grid import Box
from geofuse.ops.filters import blur
from geofuse.ops.jit import Doubles, Image, Indices, kernel

PHASES = 8  # steps of a profile to a pixel: slanted stripes are finer than the grid
_PARTS = 8
_MOST_TURN = 0.008  # of the slope in one place from the scene's
_STEPS = 12  # of conjugate gradients
_WHITE = 0.06, 0.2  # cycles a pixel. Wider stripes are taken to be no stronger than these, since ground looks alike


@dataclass(frozen=True)
class Direction:
    """Along a stripe ``column + slope * row`` is constant; if it is ``lying``, ``row + slope * column``."""

    lying: bool
    slope: float

    @property
    def angle(self) -> float:
        """In degrees clockwise from upright, from -90 to 90."""
        angle = math.degrees(math.atan(self.slope))
        return 90 - (angle % 180) if self.lying else angle


@dataclass(frozen=True, eq=False)
class Stripes:
    lying: bool
    starts: Indices  # of each row in the profiles, in steps
    offsets: Image
    gains: Image | None = None  # less 1
    levels: tuple[float, float] = (0, 0)  # between which the gains were measured

    def over(self, image: Image, box: Box | None = None) -> Image:
        """Return the stripes in the image that was fitted, or in its part at ``box``."""
        box = box or Box(0, 0, *image.shape)
        top, left, image = (box.left, box.top, image.T) if self.lying else (box.top, box.left, image)
        starts = self.starts[top : top + len(image)] + left * PHASES

        def spread(profile: Image) -> Image:
            by_phase = np.ascontiguousarray(profile.reshape(-1, PHASES).T)
            return sliding_window_view(by_phase, image.shape[1], axis=1)[starts % PHASES, starts // PHASES]

        pattern = spread(self.offsets)
        if self.gains is not None:
            pattern += spread(self.gains) * image.clip(*self.levels)
        return pattern.T if self.lying else pattern


def fit_stripes(image: Image, direction: Direction) -> Stripes:
    image = np.ascontiguousarray(image.T if direction.lying else image)
    parts, (detail, weights) = np.arange(len(image)) * _PARTS // len(image), _weighted(image)
    shifts = followed(detail, weights, direction.slope)
    counts = line_sums(detail, (weights > 0).astype(np.float32), shifts, parts)[1].sum(axis=0)
    starts = _starts(shifts)
    if not counts.any():
        return Stripes(direction.lying, starts, np.zeros(len(counts), np.float32))

    def profile(values: Image, weights: Image) -> Image:
        return _profile(*line_sums(values, weights, shifts, parts), counts)

    # The stripes themselves hide which ground is flat, until a first fit is taken away.
    ground = image - Stripes(False, starts, profile(detail, weights)).over(image)
    rest, weights = _weighted(ground)
    offsets = profile(detail, weights)

    np.nan_to_num(ground, copy=False)
    low, high = np.percentile(ground[::3, ::3][weights[::3, ::3] > 0], [0.5, 99.5]).tolist()
    sums, norms = (one.sum(axis=0) for one in line_sums(ground.clip(low, high, ground), weights, shifts, parts))
    levels = (_smoothed(sums, 2 * PHASES) / (_smoothed(norms, 2 * PHASES) + 1e-30)).astype(np.float32)
    unit = np.float32(high - low or 1)
    contrast = (ground - Stripes(False, starts, levels).over(image)) / unit
    contrast[contrast == 0] = 1e-6
    gains = profile(rest / contrast, weights * contrast**2) / unit
    return Stripes(direction.lying, starts, offsets - gains * levels, gains, (low, high))


def clip_levels(image: Image) -> list[float]:
    """Return the least and the greatest value, if they form plateaus: saturated pixels and fill have no stripes."""
    levels = []
    for level in (np.fmin.reduce(image, None), np.fmax.reduce(image, None)):
        if ((at := image == level)[1:, 1:] & at[:-1, 1:] & at[1:, :-1]).any():
            levels.append(float(level))
    return levels


def unclipped(image: Image) -> Image:
    return np.where(np.isin(image, clip_levels(image)), np.float32("nan"), image)


def curvature(image: Image) -> Image:
    """Return the second differences along the rows."""
    detail = np.full(image.shape, np.nan, np.float32)
    detail[:, 1:-1] = np.diff(image, 2)
    return detail


def line_sums(values: Image, weights: Image, shifts: Doubles, parts: Indices) -> tuple[Doubles, Doubles]:
    """Return the weighted sums along the lines, and the sums of the weights, as a profile for each part of the rows."""
    starts = _starts(shifts)
    length = 64 * math.ceil((values.shape[1] + starts.max() // PHASES + 32) / 64)  # quick to transform, with a gap
    sums = np.zeros((2, parts[-1] + 1, PHASES, length), np.float32)
    _add_rows(values, weights, starts, parts, sums)
    totals, norms = sums.swapaxes(2, 3).reshape(2, -1, PHASES * length).astype(np.float64)
    return totals, norms


def pooled(sums: Doubles) -> Doubles:
    """Smooth profiles over half a pixel. At a slope near a simple fraction, each part meets only some of the steps."""
    return np.asarray(sum(np.roll(sums, step, axis=-1) * (3 - abs(step)) / 9 for step in range(-2, 3)))


def _starts(shifts: Doubles) -> Indices:
    steps = np.rint(shifts * PHASES).astype(np.intp)
    return steps - steps.min()


@kernel
def _add_rows(values: Image, weights: Image, starts: Indices, parts: Indices, sums: Image) -> None:
    for row in range(len(values)):
        phase, start = starts[row] % PHASES, starts[row] // PHASES
        total, norm = sums[0, parts[row], phase][start:], sums[1, parts[row], phase][start:]
        value, weight = values[row], weights[row]
        for col in range(len(value)):
            total[col] += weight[col] * value[col]
            norm[col] += weight[col]


def _weighted(image: Image) -> tuple[Image, Image]:
    """Return the second differences, and the inverse of their local power; both are 0 where invalid."""
    detail = curvature(image)
    invalid = np.isnan(detail)
    detail[invalid] = 0
    sample = np.abs(detail[::7, ::5])
    typical = np.median(sample[sample > 0]) if sample.any() else np.float32(1)
    power = np.square(detail / typical)
    power[invalid] = 2
    weights = 1 / (blur(power, (1.0, 1.5)) + np.float32(0.3))
    weights[invalid] = 0
    return detail, weights


def followed(detail: Image, weights: Image, slope: float) -> Doubles:
    """Return the stripes' shift in each row. A ground track curves on the map, so its course is refined here."""
    height, count = len(detail), 2 * _PARTS
    rows = np.arange(height) - height // 2
    sums = line_sums(detail, weights, slope * rows, np.arange(height) * count // height)[0]
    frequencies = np.fft.rfftfreq(sums.shape[1], 1 / PHASES)
    used = (frequencies > 0.25) & (frequencies <= 0.6)
    spectra, angles = np.fft.rfft(sums)[:, used], -2j * np.pi * frequencies[used]
    middles = (np.arange(count) + 0.5) / count - 0.5

    def moved(shifts: Doubles) -> Doubles:
        return np.asarray(spectra * np.exp(np.outer(shifts, angles)))

    def agreement(shifts: Doubles) -> float:
        return float((np.abs(moved(shifts).sum(axis=0)) ** 2).sum() - (np.abs(spectra) ** 2).sum())

    # The correlation of two parts, summed over all pairs that are equally far apart, tells the slope.
    reach = math.ceil(max(_MOST_TURN * height, 1.5))
    lags, turns = (np.linspace(-reach, reach, 2 * steps * reach + 1) for steps in (PHASES, 32))
    waves = np.exp(np.outer(angles, lags))
    pairs = np.array([(spectra[gap:] * spectra[:-gap].conj()).sum(axis=0) for gap in range(1, count)])
    scores = sum(np.interp(turns * gap / count, lags, one) for gap, one in enumerate((pairs @ waves).real, 1))
    straight = curved = np.array([0, 0, turns[np.argmax(scores)], 0])
    near = np.abs(lags) < 1  # odd and even detectors would match two pixels away as well
    for _ in range(3):
        each = moved(np.polyval(curved, middles))
        matches = ((each * (each.sum(axis=0) - each).conj()) @ waves[:, near]).real
        if (matches.max(axis=1) > 0).sum() > _PARTS:
            curved = curved + np.polyfit(middles, lags[near][matches.argmax(axis=1)], 3, w=matches.max(axis=1).clip(0))

    # The simpler course is taken unless the other is clearly better.
    courses = [np.array([-slope * height, 0])] * (abs(slope) < _MOST_TURN) + [straight, curved]
    best = np.argmax([agreement(np.polyval(course, middles)) * 0.96**at for at, course in enumerate(courses)])
    return np.asarray(slope * rows + np.polyval(courses[best], rows / height)).round(6)


def _profile(sums: Doubles, norms: Doubles, counts: Doubles) -> Image:
    """Return the profile whose second differences best match these weighted means, under a Wiener prior."""
    size, norm = len(counts), norms.sum(axis=0) + 1e-30
    frequencies = np.fft.rfftfreq(size, 1 / PHASES)
    response = 2 * np.cos(2 * np.pi * frequencies) - 2

    # What the parts do not share is ground and noise. Lines with much of it, as along a road, count little.
    unshared = (sums - norms * pooled(sums.sum(axis=0)) / pooled(norm)) / norm
    doubt = _smoothed(counts * (unshared**2).sum(axis=0), 2 * PHASES)
    share = counts / np.maximum(doubt / (1.5 * np.median(doubt[counts > 0]) + 1e-60), 1)
    share, means = share / share.mean(), sums.sum(axis=0) / norm
    errors = np.fft.rfft(unshared * share)
    noise = (np.abs(errors) ** 2).sum(axis=0) * _PARTS / (_PARTS - 1) + 1e-60
    noise = np.maximum(_smoothed(noise, 12), _smoothed(noise, 1) / 2)
    noise *= np.interp(frequencies, [0, 0.3], [2, 1])  # wide ground is long too, and reaches into the next part
    data = np.fft.rfft(share * means)
    power = np.abs(data) ** 2
    signal = np.maximum(_smoothed(power, 12) - 1.3 * noise, _smoothed(power, 1) - 4 * noise).clip(0)
    middle = (frequencies >= _WHITE[0]) & (frequencies <= _WHITE[1])
    white = signal[middle].sum() / (response[middle] ** 2).sum() * response**2
    signal = np.where(frequencies < _WHITE[0], white, signal)
    # Only a slant shows what is finer than the grid, and second differences are blind to whole cycles a pixel.
    on_grid = abs(np.fft.rfft(share)[size // PHASES]) > size / 2
    signal[frequencies > 0.5 if on_grid else (frequencies > 0.75) & (response**2 < 1)] = 0
    kept = signal / (signal + noise)

    # Lines near a corner or nodata are short. The unknowns are scaled so that, were all equally long, one step would do.
    scale = np.sqrt(kept)

    def normal(spectrum: Doubles) -> Doubles:
        return scale * np.fft.rfft(share * np.fft.irfft(scale * spectrum, size)) + (1 - kept) * spectrum

    residual = step = scale * data
    solution, error = 0 * step, np.vdot(step, step).real
    for _ in range(_STEPS):
        if (curve := np.vdot(step, pushed := normal(step)).real) <= 0:
            break
        solution, residual = solution + error / curve * step, residual - error / curve * pushed
        error, earlier = np.vdot(residual, residual).real, error
        if error < 1e-9 * earlier:
            break
        step = residual + error / earlier * step
    return np.fft.irfft(scale * solution / np.minimum(response, -1e-9), size).astype(np.float32)


def _smoothed(power: Doubles, radius: int) -> Doubles:
    return np.convolve(np.pad(power, radius, "reflect"), np.full(2 * radius + 1, 1 / (2 * radius + 1)), "valid")
