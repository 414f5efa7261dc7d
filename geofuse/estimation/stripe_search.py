"""Whether a band has detector stripes, and in which directions. Invalid pixels are NaN.

Stripes put a thin line through the spectrum. So do roads and crop rows, but those end, or are few, or have one period.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from geofuse.estimation.stripes import (
    PHASES,
    Direction,
    blank_clipped,
    curvature,
    fit_stripes,
    followed,
    line_sums,
    pooled,
)
from geofuse.ops.filters import blur
from geofuse.ops.jit import Doubles, Image

SHORTEST = 48  # pixels; along fewer, nothing tells a stripe from the ground
_MOST_DIRECTIONS = 3
_TRIED = 3  # lines of the spectrum, along each axis
_LOWEST = 0.12  # cycles a pixel; below it the ground drowns the stripes
_BESIDE = np.r_[-12:-3:2, 4:13:2]  # half bins of the spectrum, from a line to its background
_LEAST_SCORE = 5.0  # standard deviations
_SEGMENTS = 4
_LEAST_WINDOWS = 0.35  # the share that must show them; clouds hide them in others
_ODD_AND_EVEN = 0.44  # cycles a pixel; a single period from here on is the detectors', since optics pass little of it
_MOST_PERIODIC = 0.8
_LEAST_SHARE = 0.01  # of the power of the second differences, on typical ground


def find_stripes(windows: Sequence[Image]) -> list[tuple[Direction, float]]:
    """Return each direction of stripes, with their root mean square in DN. The windows have one shape."""
    found: list[tuple[Direction, float]] = []
    if not windows or min(windows[0].shape) < SHORTEST // 3:
        return found
    windows = [window.copy() for window in windows]
    for window in windows:
        blank_clipped(window)
    while len(found) < _MOST_DIRECTIONS and (direction := _strongest(windows, [known for known, _ in found])):
        sizes = []
        for window in windows:
            before = window.copy()
            fit_stripes(window, direction).remove(window)
            if (valid := ~np.isnan(window)).any():
                sizes.append([one[valid].std(dtype=float) for one in (before - window, before)])
        rms, contrast = np.median(sizes, axis=0).tolist()
        if rms > 1.2 * contrast:  # in a drawing without noise, nothing holds the fit's wide stripes
            break
        found.append((direction, rms))
    return found


def _strongest(windows: Sequence[Image], known: Sequence[Direction]) -> Direction | None:
    candidates = []
    for lying in (False, True):
        if windows[0].shape[lying] >= SHORTEST:
            details, scales = zip(*(_levelled(window.T if lying else window) for window in windows), strict=True)
            candidates += [(score, lying, slope, details, scales) for score, slope in _spectral_lines(details)]
    for _, lying, slope, details, scales in sorted(candidates, key=lambda one: -one[0]):
        if any(abs((Direction(lying, slope).angle - one.angle + 90) % 180 - 90) < 1 for one in known):
            continue
        slopes: list[float] = []
        needed = math.ceil(_LEAST_WINDOWS * len(windows))
        for left, (detail, scale) in zip(range(len(windows), 0, -1), zip(details, scales, strict=True), strict=True):
            if len(slopes) + left < needed:
                break
            shifts = followed(detail, (detail != 0).astype(np.float32), slope, np.arange(len(detail)), len(detail))
            if _runs_through(detail, scale, shifts):
                slopes.append(float(shifts[-1] - shifts[0]) / (len(shifts) - 1))
            if len(slopes) == needed:
                return Direction(lying, float(np.median(slopes)))
    return None


def _levelled(image: Image) -> tuple[Image, Image]:
    """Return the second differences over their local size, so that towns count no more than fields, and that size."""
    detail = curvature(image)[0]
    detail /= max(float(np.abs(detail).max()), 1e-30)
    power = blur(detail**2, (2.0, 2.0))
    scale = np.sqrt(power + np.float32(0.02 * power.mean() + 1e-30))
    return detail / scale, scale


def _spectral_lines(details: Sequence[Image]) -> list[tuple[float, float]]:
    """Return the score and the slope of the lines through the origin that stand out most."""
    height, width = details[0].shape
    first, size = round(_LOWEST * width), 2 * height
    power = sum(np.abs(np.fft.fft(np.fft.rfft(one)[:, first:], size, axis=0)) ** 2 for one in details)
    power = np.asarray(power)
    ratio = power / (sum(np.roll(power, step, axis=0) for step in _BESIDE) / len(_BESIDE) + 1e-20)
    slopes, columns = np.linspace(-1, 1, 2 * size + 1), np.arange(ratio.shape[1])
    rows = np.rint(np.outer(slopes, (first + columns) * size / width)).astype(np.intp) % size
    # The root favours a whole line, and the ratio itself a few peaks on it, as of odd and even detectors.
    scores = (np.sqrt(ratio) + 0.1 * ratio)[rows, columns].mean(axis=1)
    scores -= np.median(scores)
    scores /= 1.48 * np.median(np.abs(scores)) + 1e-9
    lines: list[tuple[float, float]] = []
    while len(lines) < _TRIED and scores[best := int(scores.argmax())] > _LEAST_SCORE:
        lines.append((float(scores[best]), float(slopes[best])))
        scores[max(best - 12, 0) : best + 13] = 0
    return lines


def _runs_through(detail: Image, scale: Image, shifts: Doubles) -> bool:
    """Whether every part of the length shows the same lines, and those are not roads or the rows of a crop."""
    parts, valid = np.arange(len(detail)) * _SEGMENTS // len(detail), (detail != 0).astype(np.float32)
    sums, counts = map(pooled, line_sums(detail, valid, shifts, parts))
    others = counts.sum(axis=0) - counts
    own, rest = sums / np.maximum(counts, 1e-3), (sums.sum(axis=0) - sums) / np.maximum(others, 1e-3)
    weights = np.minimum(counts, others)
    if (seen := weights.sum(axis=1) > 0.02 * valid.sum()).sum() < 2:
        return False
    own, rest, weights = own[seen], rest[seen], weights[seen]
    shared = weights * own * rest
    shares = shared.sum(axis=1) / weights.sum(axis=1)
    chance = np.sqrt(PHASES * (weights**2 * own**2).mean(axis=1) * (rest**2).sum(axis=1)) / weights.sum(axis=1)
    if shares.min() <= 0 or (shares / chance).mean() < _LEAST_SCORE:
        return False

    # Stripes stand out more on water than on land, but are as large.
    sums, norms = map(pooled, line_sums(detail * scale, valid / scale**2, shifts, parts))
    sizes = (weights * (sums / (norms + 1e-30))[seen] * rest).sum(axis=1) / (weights * rest**2).sum(axis=1)
    steady = max(shares.min() / shares.mean(), sizes.min() / np.abs(sizes).mean())

    spectrum = (np.fft.rfft(weights * own) * np.fft.rfft(rest).conj()).real.sum(axis=0)
    frequencies = np.fft.rfftfreq(own.shape[1], 1 / PHASES).astype(float)
    spectrum[frequencies > (1 if shifts.any() else 0.5 + 1 / detail.shape[1])] = 0  # aliases
    spectrum /= spectrum.sum()
    sharp = spectrum[frequencies * math.hypot(1, np.ptp(shifts) / len(shifts)) > 0.3].sum()  # optics pass little there
    pieces, sizes = (
        np.array([one.sum() for one in np.array_split(whole.sum(axis=0)[weights.any(axis=0)], 8)])
        for whole in (shared, weights)
    )
    even, pieces = (pieces / sizes).min() / shares.mean(), np.sort(pieces) / pieces.sum()
    spread = pieces[:5].sum()
    peaks = list(islice(_peaks(spectrum, frequencies, 0.005 + 2 / detail.shape[1]), 4))
    if peaks[0][0] > _MOST_PERIODIC and peaks[0][1] < _ODD_AND_EVEN:
        return False
    if sum(share for share, _ in peaks) > _MOST_PERIODIC and even < 0.25:  # detectors in groups, but not all over
        return False
    if sharp > 0.65 and spread > 0.2:  # as detectors leave them
        if len(detail) < 4 * SHORTEST and sharp < 0.85 and even < 0.5:  # one field's rows can span a small image
            return False
        return bool(steady > 0.6 and shares.mean() > _LEAST_SHARE)
    if len(detail) < 4 * SHORTEST or steady < 0.75:
        return False
    if sharp > 0.75:  # only a few are off. A lone one must keep to the grid, as hardly a road does
        return bool(pieces[:6].sum() > 0.2 or not shifts.any())
    return bool(spread > 0.35 and steady > 0.85 and shares.mean() > 10 * _LEAST_SHARE)  # widened, as by an enlargement


def _peaks(spectrum: Doubles, frequencies: Doubles, radius: float) -> Iterator[tuple[float, float]]:
    """Yield the power and the frequency of each, the greatest first."""
    while True:
        near = np.abs(frequencies - (peak := frequencies[spectrum.argmax()])) < radius
        yield spectrum[near].sum(), peak
        spectrum = np.where(near, 0, spectrum)
