"""The lines of dead and stuck detectors, found in a strip and followed to both ends. Invalid pixels are NaN.

A road also stands out from both its sides. But it ends or bends, its brightness varies, and the optics blur it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geofuse.grid import Box
from geofuse.ops.jit import Doubles, Image, Indices

Read = Callable[[Box], Image]
Pieces = Sequence[tuple[Box, Image]]

STRIP_ROWS = 48
MOST_WIDTH = 12  # pixels of an upright line; half of that if it is slanted
_FLANKS = 2, 4  # pixels from a slanted line's middle to clear ground: for one detector, and for several
_SIDE = 6  # pixels that are read on each side of it
_STANDS_OUT = 2.0  # times the usual difference between pixels a flank apart
_LEAST_SEEN = 0.55  # the share of rows in which it does
_WIDTH_A_FAILURE = 2048  # pixels of a strip that allow one more candidate to turn out to be ground
_SHORTEST = 90  # rows
_STOPS = 8  # along the whole length, at least
_LEEWAY = 1.6  # of the tests, in the first strip
_SHARP = 0.7  # the greatest step between pixels, over the depth
_CURVED_FROM = 1500  # rows


@dataclass(frozen=True)
class DeadLine:
    course: tuple[float, ...]  # the column of its middle, as a polynomial of the row
    reach: float  # pixels nearer than this are spoiled

    def at(self, rows: Indices | int) -> Doubles:
        return np.asarray(np.polyval(self.course, rows))


def find_dead_lines(strip: Image, top: int, read: Read, area: Box, known: Sequence[DeadLine]) -> list[DeadLine]:
    """Return the new lines that cross a strip of the whole width, whose first row is ``top``."""
    lines, middle, box = list(known), top + len(strip) // 2, Box(top, 0, top + len(strip), area.right)

    def is_new(column: float, margin: float) -> bool:
        return all(abs(line.at(middle) - column) > line.reach + margin for line in lines)

    for left, right in _constant_columns(strip):
        if is_new(column := (left + right - 1) / 2, 0) and _stays_constant(read, area, left, right):
            lines.append(DeadLine((column,), (right - left) / 2))
    for flank in _FLANKS if area.bottom >= _SHORTEST else ():
        failures = 0
        for column, slope in _ridges(strip, flank):
            if not is_new(column, 2):
                continue
            start = _Trace.of([(box, strip)], (slope, column - slope * middle), flank, (2.0, 0.8))
            if start and start.may_be_dead(_LEEWAY) and (trace := _followed(start, read, area)) and trace.is_dead():
                lines.append(DeadLine(trace.course, trace.reach()))
            elif (failures := failures + 1) > 1 + area.right // _WIDTH_A_FAILURE:
                break
    return lines[len(known) :]


def mend(image: Image, box: Box, lines: Sequence[DeadLine]) -> None:
    """Interpolate across the lines, in place. That needs ``MOST_WIDTH + 2`` columns on each side."""
    rows, width = np.arange(box.top, box.bottom), box.shape[1]
    hits = []
    for line in lines:
        middles = line.at(rows)[:, None] - box.left
        cols = np.rint(middles).astype(np.intp) + np.arange(-int(line.reach) - 1, int(line.reach) + 2)
        hit = (np.abs(cols - middles) < line.reach) & (cols >= 0) & (cols < width)
        hits.append(np.array([np.nonzero(hit)[0], cols[hit]]))
    if not any(hit.size for hit in hits):
        return
    at, cols = np.hstack(hits)
    spoiled = np.zeros((len(rows), width + 2), bool)  # the last two are the columns off each side
    spoiled[at, cols] = True

    def good(cols: Indices) -> Image:
        return np.where((cols < 0) | (cols >= width) | spoiled[at, cols], np.nan, image[at, cols.clip(0, width - 1)])

    ends = []
    for step in (-1, 1):
        end = cols + step
        for _ in range(MOST_WIDTH - 1):
            end += step * spoiled[at, end]
        ends.append((np.abs(end - cols), good(end), good(end + step)))
    (back, left, outer_left), (on, right, outer_right) = ends
    left, right, gap = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right), back + on
    # Across a narrow gap, the bend that the next two pixels show is kept.
    bend = np.nan_to_num(outer_left + outer_right - left - right) / (2 * gap + 2) * (gap <= 4)
    straight = (left * on + right * back) / gap
    values = straight - (bend * back * on).clip(-np.abs(straight) / 2, np.abs(straight) / 2)
    image[at, cols] = np.where(np.isnan(values), image[at, cols], values)


def _constant_columns(strip: Image) -> Iterator[tuple[int, int]]:
    enough = (~np.isnan(strip)).sum(axis=0) >= len(strip) / 2
    constant = enough & (np.fmin.reduce(strip) == np.fmax.reduce(strip))
    for left, right in np.flatnonzero(np.diff(constant, prepend=False, append=False)).reshape(-1, 2).tolist():
        if right - left <= MOST_WIDTH and left > 0 and right < len(constant):  # at a side it is a border
            yield left, right


def _stays_constant(read: Read, area: Box, left: int, right: int) -> bool:
    """Whether these columns keep their values all the way, and those beside them do not."""
    pieces, tops = [], np.linspace(0, max(area.bottom - STRIP_ROWS, 0), min(area.bottom // STRIP_ROWS + 1, _STOPS))
    for top in tops.astype(int).tolist():
        pieces.append(read(Box(top, left - 1, top + STRIP_ROWS, right + 1) & area))
        seen = np.concatenate(pieces)
        if (np.fmin.reduce(seen) < np.fmax.reduce(seen))[1:-1].any():
            return False
    seen = seen[~np.isnan(seen).any(axis=1)]
    return len(seen) >= STRIP_ROWS / 2 and bool(((np.diff(seen[:, [0, -1]], axis=0) != 0).mean(axis=0) > 0.1).all())


def _ridges(strip: Image, flank: int) -> Iterator[tuple[float, float]]:
    """Yield the column in the middle row, and the slope, of straight ridges and grooves, the strongest first."""
    image, half = strip[::2], len(strip) // 2
    middle, left, right = image[:, flank:-flank], image[:, : -2 * flank], image[:, 2 * flank :]
    if strip.shape[1] <= 2 * _SIDE or not ((steps := np.abs(middle[::3] - left[::3])) > 0).any():
        return
    low, usual = np.minimum(left, right), np.median(steps[steps > 0])
    excess = np.fmax(np.maximum(middle - np.maximum(left, right), low - middle), 0)
    stands_out = (excess > _STANDS_OUT * usual) | ((middle >= 0) & (middle < 0.7 * low))
    smooth = excess[:, :-2] + 2 * excess[:, 1:-1] + excess[:, 2:]
    rows, cols = np.nonzero(
        (smooth[:, 1:-1] >= smooth[:, :-2]) & (smooth[:, 1:-1] > smooth[:, 2:]) & stands_out[:, 2:-2]
    )
    weights, rows, cols = 1 + np.log1p(excess[rows, cols + 2] / usual) / 50, 2 * rows - half, cols + flank + 2
    # A Hough transform.
    slopes, size = np.linspace(-1, 1, 2 * half + 1), strip.shape[1] + 2 * half + 2
    places = np.rint(cols - np.outer(slopes, rows)).astype(np.intp) + half + 1 + size * np.arange(len(slopes))[:, None]
    votes = np.bincount(places.ravel(), np.tile(weights, len(slopes)), size * len(slopes)).reshape(-1, size)
    votes = votes[:, 1:-1] + 0.95 * (votes[:, :-2] + votes[:, 2:])
    best = votes.max(axis=0)
    while best[place := int(best.argmax())] >= _LEAST_SEEN * len(image):
        yield place - half, slopes[votes[:, place].argmax()]
        best[max(place - 3, 0) : place + 4] = 0


@dataclass(frozen=True, eq=False)
class _Trace:
    """The pixels on both sides of a line."""

    pieces: Pieces
    course: tuple[float, ...]
    flank: int
    rows: Indices
    offsets: Doubles  # of the nearest pixel from the line
    pixels: Doubles  # that one is in the middle

    @classmethod
    def of(cls, pieces: Pieces, course: tuple[float, ...], flank: int, tolerances: Sequence[float]) -> "_Trace | None":
        """Fit the course to the ridge that lies near it, if one does."""
        for tolerance in tolerances:
            trace = cls(pieces, course, flank, *_beside(pieces, course))
            rows, rise = trace.rows, trace.rise(flank - 1)
            peak = rise[np.arange(len(rise)), np.abs(rise).argmax(axis=1)]
            mass = (rise * np.sign(peak)[:, None] - 0.05 * np.abs(peak)[:, None]).clip(0)
            aside = trace.offsets + mass @ np.arange(1 - flank, flank) / (mass.sum(axis=1) + 1e-30)
            if (shows := (peak != 0) & (np.abs(aside) < tolerance)).sum() < max(
                STRIP_ROWS / 3, _LEAST_SEEN * len(rows)
            ):
                return None
            rows, weights = rows[shows], np.abs(peak[shows])
            middles, degree = np.polyval(course, rows) + aside[shows], 1 + (np.ptp(rows) > _CURVED_FROM)
            course = tuple(np.polyfit(rows, middles, degree, w=np.minimum(weights, np.median(weights))).tolist())
        trace = cls(pieces, course, flank, *_beside(pieces, course))
        return trace if len(trace.rows) >= STRIP_ROWS / 3 else None

    @property
    def sides(self) -> Doubles:
        return self.pixels[:, [_SIDE - self.flank, _SIDE + self.flank]].T

    @cached_property
    def ground(self) -> Doubles:
        return np.asarray(self.sides.mean(axis=0))

    def rise(self, radius: int) -> Doubles:
        return self.pixels[:, _SIDE - radius : _SIDE + radius + 1] - self.ground[:, None]

    @cached_property
    def is_constant(self) -> bool:
        values, counts = np.unique(self.pixels[:, _SIDE], return_counts=True)
        holds = self.pixels == values[counts.argmax()]
        return bool(holds[:, _SIDE - 1 : _SIDE + 2].any(axis=1).mean() > 0.97 and holds[:, [0, -1]].mean() < 0.5)

    @cached_property
    def _mixture(self) -> tuple[Doubles, float]:
        """Resampling mixed its value with the ground's, in shares that follow from the offset.

        Return by how much the nearest pixels miss that, and the ground's share in those that lie on the line.
        """
        away, spread = np.abs(self.offsets) * (np.ptp(self.offsets) > 0.2), self.ground.std() + 1e-30
        factors = 1, (self.ground - self.ground.mean()) / spread
        terms = np.array([factor * away**power for factor in factors for power in range(3)]).T
        fit = np.linalg.lstsq(terms, self.pixels[:, _SIDE], rcond=1e-4)[0]
        return np.abs(self.pixels[:, _SIDE] - terms @ fit), fit[3] / spread

    def may_be_dead(self, leeway: float) -> bool:
        """Whether it is constant, lacks just one detector's light, or is black or saturated, sharp and steady."""
        if not np.diff(self.ground).any():  # a drawing
            return False
        if self.is_constant:
            return True
        depths, tilts = np.abs(self.rise(1)).max(axis=1), self.sides[0] - self.ground
        if abs(np.median(tilts)) > 0.25 * np.median(depths):  # an edge
            return False
        beyond = self.pixels[:, [_SIDE - self.flank - 1, _SIDE + self.flank + 1]].mean(axis=1)
        if np.median((self.ground - beyond) * np.sign(self.rise(0)[:, 0])) > 0.12 * np.median(depths):  # it is wider
            return False
        lost = np.percentile(-self.rise(1).sum(axis=1) / np.where(self.ground > 0, self.ground, np.inf), [15, 50, 85])
        if (np.abs(lost - 1) < leeway * np.array([0.35, 0.1, 0.35])).all():
            return True
        darkest, brightest = np.percentile(self.pixels[:, _SIDE], [10, 90])
        saturated = brightest > max(self.ground.max(), 1) and abs(np.log2(brightest) - round(np.log2(brightest))) < 0.2
        if not (saturated or darkest < 0.1 * np.median(self.ground)):  # a narrow road can be as sharp and as steady
            return False
        steps = np.abs(np.diff(self.rise(self.flank))).max(axis=1)
        if np.median(steps / (depths + 1e-30)) < _SHARP:
            return False
        errors, rough = (np.percentile(one, [50, 90]) for one in (self._mixture[0], np.abs(tilts)))
        return bool((errors < leeway * np.maximum(0.35 * rough, np.array([0.04, 0.1]) * np.median(depths))).all())

    def is_dead(self) -> bool:
        if len(np.unique(self.rows)) < _SHORTEST or not self.may_be_dead(1):
            return False
        # A line that follows the ground is a stripe. Where the ground is too flat to tell, its depth decides.
        follows = np.cov(self.sides)[0, 1] / (self.sides.var() + 1e-30)  # as one side does the other
        rough = np.abs(np.diff(self.pixels[:, [0, 1, 2, -3, -2, -1]])).mean(axis=1)
        deep = np.median(np.abs(self.rise(0))) > 20 * np.median(rough)
        return bool(self.is_constant or self._mixture[1] < 0.7 * follows or (deep and follows < 0.5))

    def reach(self) -> float:
        """Return how far from the course pixels differ from their outer neighbours, in most rows."""
        places, rise = self.offsets[:, None] + np.arange(1 - _SIDE, _SIDE), self.rise(0)
        outer = np.where(places < 0, self.pixels[:, :-2], self.pixels[:, 2:])
        steps, distances = (self.pixels[:, 1:-1] - outer) * np.sign(rise), np.abs(places)
        least = max(0.015 * np.median(np.abs(rise)), 0.7 * np.median(np.abs(steps[:, [0, -1]])))
        edges = np.arange(0, _FLANKS[-1], 0.25)
        bins = [steps[(distances >= edge) & (distances < edge + 0.25)] for edge in edges]
        levels = np.array([abs(np.median(one)) if len(one) > 8 else 0 for one in bins])
        body = edges[levels >= 0.3 * levels.max()].max()  # cubic resampling rings beyond it
        return float(max(edges[(levels >= min(least, 0.3 * levels.max())) & (edges <= body + 1.5)].max() + 0.4, 0.65))


def _beside(pieces: Pieces, course: tuple[float, ...]) -> tuple[Indices, Doubles, Doubles]:
    """Return the valid rows, the offsets of their pixels nearest the course, and the pixels around those."""
    found = []
    for box, image in pieces:
        rows = np.arange(box.top, box.bottom)
        cols = np.rint(np.polyval(course, rows)).astype(np.intp)
        around = cols[:, None] - box.left + np.arange(-_SIDE, _SIDE + 1)
        pixels = np.take_along_axis(image, around.clip(0, box.shape[1] - 1), axis=1).astype(float)
        valid = (cols > box.left) & (cols < box.right - 1) & ~np.isnan(pixels).any(axis=1)
        found.append((rows[valid], cols[valid], pixels[valid]))
    rows, cols, pixels = map(np.concatenate, zip(*found, strict=True))
    return rows, cols - np.polyval(course, rows), pixels


def _followed(trace: _Trace, read: Read, area: Box) -> _Trace | None:
    """Follow it in lengthening strides, each short enough for the course so far. None if it ends on the way."""
    first = trace.pieces[0][0].top
    for end in (0, area.bottom - STRIP_ROWS):
        top = first
        while top != end:
            stride = max(min(int(np.ptp([box.top for box, _ in trace.pieces])), area.bottom // _STOPS), STRIP_ROWS)
            top += min(max(end - top, -stride), stride)
            cols = np.polyval(trace.course, [top, top + STRIP_ROWS])
            box = Box(top, int(cols.min()) - 2 * _SIDE, top + STRIP_ROWS, int(cols.max()) + 2 * _SIDE) & area
            if not box.size:
                break
            pieces = [*trace.pieces, (box, read(box))]
            longer = _Trace.of(pieces, trace.course, trace.flank, (1.0,))
            if not (longer and longer.may_be_dead(1 + (_LEEWAY - 1) * 2 / len(pieces))):
                return None
            trace = longer
    return _Trace.of(trace.pieces, trace.course, trace.flank, (0.8,))
