"""The offset and the gain of each detector, from the second differences across its line. Invalid pixels are NaN.

Flat ground weighs most. A Wiener filter keeps what the parts of the length share, and so leaves the ground alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geofuse.ops import scratch
from geofuse.ops.filters import blur, quick_length
from geofuse.ops.jit import Doubles, Image, Indices, kernel
from geofuse.ops.lanes import greater, lesser

PHASES = 8  # steps of a profile to a pixel: slanted stripes are finer than the grid
_PARTS = 8
_MOST_TURN = 0.008  # of the slope in one place from the scene's
_FIT_PIXELS = 1_200_000
_GAP = 32  # pixels between the ends of a profile, which its transform joins
_STEPS = 5, 30  # of conjugate gradients, at most: for a rough fit and for the last
_MOST_GAIN = 0.5
_FLATTEST = 0.15  # of typical ground's power; flatter ground weighs no more
_MOST_DOUBT = 1000  # times less that a line may count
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
    gains: Image  # less 1
    levels: tuple[float, float]  # between which the gains were measured
    clipped: tuple[float, float]  # values that have no stripes, or NaN

    def remove(self, image: Image, top: int = 0, left: int = 0) -> None:
        """Subtract them in place, from the image that was fitted, or from its part with this corner."""
        top, left, view = (left, top, image.T) if self.lying else (top, left, image)
        starts, limits = (
            self.starts[top : top + len(view)] + left * PHASES,
            np.array(self.levels + self.clipped, np.float32),
        )
        rows = view if view.flags.c_contiguous else scratch.copy(view)
        _subtract(rows, starts, _by_phase(self.offsets), _by_phase(self.gains), limits)
        if rows is not view:
            view[:] = rows


def fit_stripes(image: Image, direction: Direction) -> Stripes:
    image = image.T if direction.lying else image
    # Of a large image, some rows do. Evenly spaced ones might all meet the stripes at the same phase.
    height, stride = len(image), math.ceil(image.size / _FIT_PIXELS)
    rows = np.arange(0, height - stride + 1, stride)
    rows += np.random.default_rng(0).integers(stride, size=len(rows))
    image = np.ascontiguousarray(image[rows])
    clipped = blank_clipped(image)

    detail, weights = _weighted(image)
    starts = _starts(followed(detail, weights, direction.slope, rows, height))
    sampled, parts = starts[rows], rows * _PARTS // height

    def sums(values: Image, weights: Image) -> tuple[Doubles, Doubles]:
        return _line_sums(values, weights, sampled, parts, _length(image, starts))

    def less(image: Image, offsets: Image) -> Image:
        Stripes(False, sampled, offsets, 0 * offsets, (0, 0), (math.nan, math.nan)).remove(out := scratch.copy(image))
        return out

    counts = sums(detail, np.sign(weights))[1].sum(axis=0)
    if not counts.any():
        nothing = np.zeros(len(counts), np.float32)
        return Stripes(direction.lying, starts, nothing, nothing, (0, 0), clipped)

    # The stripes themselves hide which ground is flat, until a first fit is taken away.
    ground = less(image, _profile(*sums(detail, weights), counts))
    rest, weights = _weighted(ground)
    offsets = _profile(*sums(detail, weights), counts, sums(rest, weights)[0])

    low, high = np.percentile(ground[weights > 0][:: 1 + ground.size // 2**15], [0.5, 99.5]).tolist()
    np.fmin(np.fmax(ground, low, out=ground), high, out=ground)
    totals, norms = (_smoothed(one.sum(axis=0), 2 * PHASES) for one in sums(ground, weights))
    levels, unit = (totals / (norms + 1e-30)).astype(np.float32), high - low or 1
    contrast = less(ground, levels)  # against each line's own level, so that the offsets stay as they are
    contrast /= unit
    weights *= contrast
    gains = _profile(sums(rest, weights)[0], sums(contrast, weights)[0], counts)
    gains = gains.clip(-_MOST_GAIN * unit, _MOST_GAIN * unit) / unit
    return Stripes(direction.lying, starts, (offsets - gains * levels).astype(np.float32), gains, (low, high), clipped)


def blank_clipped(image: Image) -> tuple[float, float]:
    """Make NaN the least and the greatest value, if they form plateaus, as fill and saturation do. Return those."""
    levels = [float(np.fmin.reduce(image, None)), float(np.fmax.reduce(image, None))]
    for end, level in enumerate(levels):
        if (at := image == level).any() and (at[1:, 1:] & at[:-1, 1:] & at[1:, :-1]).any():
            image[at] = np.nan
        else:
            levels[end] = math.nan
    return levels[0], levels[1]


def curvature(image: Image) -> tuple[Image, Image]:
    """Return the second differences along the rows, and 1 where they are valid. Elsewhere both are 0."""
    detail, valid = scratch.empty(image.shape), scratch.empty(image.shape)
    _second_differences(np.ascontiguousarray(image), detail, valid)
    return detail, valid


def line_sums(values: Image, weights: Image, shifts: Doubles, parts: Indices) -> tuple[Doubles, Doubles]:
    """Return the weighted sums along the lines, and the sums of the weights, as a profile for each part of the rows."""
    starts = _starts(shifts)
    return _line_sums(values, weights, starts, parts, _length(values, starts))


def _length(image: Image, starts: Indices) -> int:
    return quick_length(image.shape[1] + int(starts.max()) // PHASES + _GAP)


def _line_sums(values: Image, weights: Image, starts: Indices, parts: Indices, length: int) -> tuple[Doubles, Doubles]:
    sums = np.zeros((2, parts[-1] + 1, PHASES, length), np.float32)
    _add_rows(values, weights, starts, parts, sums)
    totals, norms = sums.swapaxes(2, 3).astype(np.float64, order="C").reshape(2, -1, PHASES * length)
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


@kernel
def _second_differences(image: Image, detail: Image, valid: Image) -> None:
    for row in range(len(image)):
        detail[row, 0] = detail[row, -1] = valid[row, 0] = valid[row, -1] = 0
        left, middle, right, out, known = image[row], image[row, 1:], image[row, 2:], detail[row, 1:], valid[row, 1:]
        for col in range(len(right)):
            bend = (left[col] - middle[col]) + (right[col] - middle[col])
            known[col] = bend == bend
            out[col] = bend if bend == bend else np.float32(0)


@kernel
def _subtract(image: Image, starts: Indices, offsets: Image, gains: Image, limits: Image) -> None:
    low, high, fill, saturated = limits[0], limits[1], limits[2], limits[3]
    least = np.float32(0 if low > 0 else -np.inf)  # counts stay counts
    for row in range(len(image)):
        phase, start = starts[row] % PHASES, starts[row] // PHASES
        line, offset, gain = image[row], offsets[phase][start:], gains[phase][start:]
        for col in range(len(line)):
            value = line[col]
            clean = value - offset[col] - gain[col] * lesser(greater(value, low), high)
            line[col] = value if (value == fill) | (value == saturated) else greater(lesser(value, least), clean)


def _by_phase(profile: Image) -> Image:
    return np.ascontiguousarray(profile.reshape(-1, PHASES).T)


def _weighted(image: Image) -> tuple[Image, Image]:
    """Return the second differences, and the inverse of their local power; both are 0 where invalid."""
    detail, valid = curvature(image)
    sample = np.abs(detail[::11, ::7])
    power = np.divide(detail, np.median(sample[sample > 0]) if sample.any() else 1, out=scratch.empty(image.shape))
    power *= power
    power -= valid  # so that invalid neighbours count as typical ground, not as flat
    power = blur(power, (1.5, 2.0))
    power += 1 + _FLATTEST
    return detail, np.divide(valid, power, out=valid)


def followed(detail: Image, weights: Image, slope: float, rows: Indices, height: int) -> Doubles:
    """Return the stripes' shift in every row, given some. A ground track curves on the map, so it is followed."""
    count, places = 2 * _PARTS, np.arange(height) / height - 0.5
    sums = line_sums(detail, weights, slope * height * places[rows], rows * count // height)[0]
    frequencies = np.fft.rfftfreq(sums.shape[1], 1 / PHASES)
    used = (frequencies > 0.25) & (frequencies <= 0.6)
    spectra, angles = np.fft.rfft(sums)[:, used], 2 * np.pi * frequencies[used]
    middles = (np.arange(count) + 0.5) / count - 0.5

    def moved(shifts: Doubles) -> Doubles:
        return np.asarray(spectra * _waves(shifts, angles))

    def agreement(shifts: Doubles) -> float:
        return float((np.abs(moved(shifts).sum(axis=0)) ** 2).sum() - (np.abs(spectra) ** 2).sum())

    # The correlation of two parts, summed over all pairs that are equally far apart, tells the slope.
    reach = math.ceil(max(_MOST_TURN * height, 1.5))
    lags, turns = (np.linspace(-reach, reach, 2 * steps * reach + 1) for steps in (PHASES, 32))
    waves = _waves(lags, angles).T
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
    return np.asarray(slope * height * places + np.polyval(courses[best], places), float).round(6)


def _waves(shifts: Doubles, angles: Doubles) -> NDArray[np.complex64]:
    phases = np.outer(shifts, angles).astype(np.float32)  # several times quicker than a complex exponential
    return np.asarray(np.cos(phases) - 1j * np.sin(phases))


def _profile(sums: Doubles, norms: Doubles, counts: Doubles, rests: Doubles | None = None) -> Image:
    """Return the profile whose second differences best match these weighted means, under a Wiener prior.

    ``rests`` are the sums that an earlier fit left.
    """
    size, norm = len(counts), norms.sum(axis=0) + 1e-30
    frequencies = np.fft.rfftfreq(size, 1 / PHASES)
    response = 2 * np.cos(2 * np.pi * frequencies) - 2

    # What the parts do not share is ground and noise. Rough lines with much of it, as along a road, count little.
    left = sums if rests is None else rests
    unshared = (left - norms * pooled(left.sum(axis=0)) / pooled(norm)) / norm
    doubt = _smoothed(counts * (unshared**2).sum(axis=0), 2 * PHASES)
    if rests is not None:  # until then, a strong stripe looks rough too
        doubt *= _smoothed(counts, 2 * PHASES) / _smoothed(norm, 2 * PHASES)
    doubt = (doubt / (1.5 * np.median(doubt[counts > 0]) + 1e-60)).clip(1, _MOST_DOUBT)
    share = counts / doubt
    share, means = share / share.mean(), sums.sum(axis=0) / norm
    errors = np.fft.rfft(unshared * share)
    noise = (np.abs(errors) ** 2).sum(axis=0) * _PARTS / (_PARTS - 1) + 1e-60
    noise = np.maximum(_smoothed(noise, 12), _smoothed(noise, 1) / 2)
    noise *= np.interp(frequencies, [0, 0.3], [2, 1])  # wide ground is long too, and reaches into the next part
    power = np.abs(np.fft.rfft(share * means)) ** 2
    noise += 1e-7 * power.mean()  # of single precision, in an image that has no other
    signal = np.maximum(_smoothed(power, 12) - 1.3 * noise, _smoothed(power, 1) - 4 * noise).clip(0)
    middle = (frequencies >= _WHITE[0]) & (frequencies <= _WHITE[1])
    white = signal[middle].sum() / (response[middle] ** 2).sum() * response**2
    signal = np.where(frequencies < _WHITE[0], white, signal)
    # Only a slant shows what is finer than the grid, and second differences are blind to whole cycles a pixel.
    on_grid = abs(np.fft.rfft(share.reshape(-1, PHASES).mean(axis=0))[1]) > PHASES / 2
    signal[frequencies > 0.5 if on_grid else (frequencies > 0.75) & (response**2 < 1)] = 0
    kept = signal / (signal + noise)

    # Where only a few detectors are off, a prior that is the same for all would shrink them.
    strength = _smoothed(share * means**2, 2 * PHASES)
    share = share * (strength / (3 * strength.mean() + 1e-60) / doubt).clip(1)

    # Lines near a corner or nodata are short. Were all equally long, one step in these scaled unknowns would do.
    scale = np.sqrt(kept)

    def normal(spectrum: Doubles) -> Doubles:
        return scale * np.fft.rfft(share * np.fft.irfft(scale * spectrum, size)) + (1 - kept) * spectrum

    solution = scale * np.fft.rfft(counts / counts.mean() * means)
    residual = step = scale * np.fft.rfft(share * means) - normal(solution)
    error, enough = np.vdot(step, step).real, 1e-6 * (kept @ noise)
    for _ in range(_STEPS[rests is not None]):
        if error <= enough or (curve := np.vdot(step, pushed := normal(step)).real) <= 0:
            break
        solution, residual = solution + error / curve * step, residual - error / curve * pushed
        error, earlier = np.vdot(residual, residual).real, error
        step = residual + error / earlier * step
    return np.fft.irfft(scale * solution / np.minimum(response, -1e-9), size).astype(np.float32)


def _smoothed(power: Doubles, radius: int) -> Doubles:
    return np.convolve(np.pad(power, radius, "reflect"), np.full(2 * radius + 1, 1 / (2 * radius + 1)), "valid")
