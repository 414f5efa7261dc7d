"""The search for the one motion under which two images show the same ground.

It looks near where the georeferencing puts them, on sample windows. If that leaves doubt, or they are small, it reads
both whole, into thumbnails, and tries every shift, then rotations too. Each likely match is followed down to the finest
level, and counts only if it clearly beats the others there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geofuse.estimation.motion import MAX_ROTATION, MAX_SHIFT, SURE, Fit, about, middle_of, rotation, translation
from geofuse.estimation.outliers import without_outliers
from geofuse.estimation.search import APART, Peak, peaks
from geofuse.grid import Box
from geofuse.io.sources.georeference import lattice
from geofuse.io.sources.source import Source
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.pipelines.motion import Motion, applied, read_all
from geofuse.pipelines.registration.levels import Level, finest_step

_THUMBNAIL, _LEAST_THUMBNAIL, _MOST_THUMBNAIL = 512, 48, 1536  # pixels a side: the smaller image's, and the larger's
_ROTATED, _ROTATION_STEP = 128, 2.0  # pixels a side; degrees
_FINER = 4  # from one level to the next
_STRIP_PIXELS = 2**16
_QUICKLY_READ = 2**25  # pixels
_CONVINCING = 0.75  # the confidence of a near match that spares larger images from being read whole
_AMONG_OTHERS = 0.25  # the confidence needed of a match that did not stand out in its search


Match = tuple[Fit, bool]  # and whether it stood out in its search


@dataclass(frozen=True, eq=False)
class Search:
    level: Level
    start: Doubles  # the motion beyond which its peaks lie
    peaks: list[Peak]


@dataclass(frozen=True, eq=False)
class Found:
    fit: Fit  # affine; without confidence if there is no one match
    repeats: bool = False  # whether the images match as well elsewhere


@dataclass(frozen=True, eq=False)
class Finder:
    motion: Motion
    fixed: Source  # one band of each
    moving: Source
    area: Box  # of the reference
    coarser: float = 1  # compare detail this many times coarser than the finest

    @cached_property
    def finest(self) -> Level:
        level = Level.of(self.motion, self.fixed, self.moving, finest_step(self.motion))
        return replace(level, unit=self.coarser * level.unit)

    def find(self) -> Found:
        matches: list[Match] = []
        unclear = []
        small = max(self.area.size, self.moving.grid.box.size) <= _QUICKLY_READ
        for search, enough in zip(self._searches(), (math.inf if small else _CONVINCING, SURE, SURE), strict=False):
            if search.peaks and not search.peaks[0].alone and not matches:
                unclear.append(search)  # following several peaks costs more than the next search, which may show one
                continue
            self._follow(search, matches)
            if (found := self._chosen(matches)).fit.confidence >= enough:
                return found
        for search in unclear:
            self._follow(search, matches)
        return self._chosen(matches)

    def _searches(self) -> Iterator[Search]:
        level, still = self.finest, np.eye(3)
        moving = level.aligned(still)
        pairs = [(one, read_all(moving, one.box.padded(MAX_SHIFT))) for one in level.windows(still, self.area)]
        yield Search(level, still, peaks(pairs, level.unit, MAX_SHIFT) if pairs else [])
        del pairs

        step, here, there = self._extents()
        level = self._level(step)
        if not (level.inside(here).size and level.inside(there).size):
            return
        yield _anywhere(level, here, there, still)

        least, most = sorted(math.sqrt(box.size) / step for box in (here, there))
        level = level.coarser(max(round(least / _ROTATED), math.ceil(most / _THUMBNAIL)))
        if min(*level.inside(here).shape, *level.inside(there).shape) < _LEAST_THUMBNAIL / 2 * level.unit:
            return
        angles = np.arange(1 - MAX_ROTATION, MAX_ROTATION, _ROTATION_STEP)
        starts = [about(middle_of(there), rotation(math.radians(angle))) for angle in angles]
        tried = [_anywhere(level, here, there, start) for start in starts]
        yield max(tried, key=lambda one: one.peaks[0].height if one.peaks else 0)

    def _extents(self) -> tuple[int, Box, Box]:
        """Return the thumbnails' step and their boxes. Of a far larger image, that is the part around the other."""
        here, there = self.area, self.motion.covered(np.eye(3))
        least, most = sorted(math.sqrt(box.size) for box in (here, there))
        step = math.ceil(max(least / _THUMBNAIL, min(most / _MOST_THUMBNAIL, least / _LEAST_THUMBNAIL)))
        step = max(step, math.floor(self.motion.unit + 0.01))
        if most > (side := step * _MOST_THUMBNAIL):
            here, there = (
                (here & there.padded(side // 2), there)
                if here.size > there.size
                else (here, there & here.padded(side // 2))
            )
        return step, here, there

    def _level(self, step: int) -> Level:
        return self.finest if step <= self.finest.step else Level.of(self.motion, self.fixed, self.moving, step)

    def _follow(self, search: Search, matches: list[Match]) -> None:
        """Add the matches that its peaks lead to, until two are equally good."""
        for rank, peak in enumerate(search.peaks):
            if rank > 1 and len(self._tied(matches)) > 1:
                break
            matrix = search.start @ search.level.outward(translation(peak.shift))
            known = any(fit.confidence >= SURE and self._meet(fit.matrix, matrix, search.level) for fit, _ in matches)
            if not known and (fit := self._followed(search.level, matrix)).confidence:
                matches.append((fit, peak.alone))

    def _followed(self, level: Level, matrix: Doubles) -> Fit:
        fit = Fit(matrix, sign=0)
        while windows := level.windows(fit.matrix, self.area):
            sigmas: tuple[float, ...] = 2.0, 1.0
            if not fit.sign:  # a shift first: with more freedom, a poor start may run off
                fit = level.refined(windows, fit, "shift", (1.0,))
                sigmas = sigmas[fit.confidence >= SURE :]
            fit = level.refined(windows, fit, "affine", sigmas)
            if level is self.finest or not fit.confidence:
                return fit
            level = self._level(level.step // _FINER)
        return Fit(np.eye(3))

    def _tied(self, matches: list[Match]) -> list[Fit]:
        """Return the best, and the others that it does not beat."""
        tied: list[Fit] = []
        for fit in sorted((fit for fit, _ in matches), key=lambda fit: -fit.confidence):
            if not any(_beats(one, fit) or self._meet(one.matrix, fit.matrix, self.finest) for one in tied):
                tied.append(fit)
        return tied

    def _chosen(self, matches: list[Match]) -> Found:
        tied = self._tied(matches)
        # Where the ground repeats itself only at long intervals, the georeferencing decides.
        left = tied if len(tied) == 1 else [fit for fit in tied if self._is_near(fit.matrix)]
        repeats = len(tied) > 1 and tied[0].confidence >= _AMONG_OTHERS
        if len(left) == 1:
            alone = any(alone and self._meet(fit.matrix, left[0].matrix, self.finest) for fit, alone in matches)
            if left[0].confidence >= _AMONG_OTHERS or (alone and len(tied) == 1):
                return Found(left[0], repeats)
        return Found(Fit(np.eye(3)), repeats)

    def _distance(self, first: Doubles, second: Doubles) -> float:
        """Return how near two motions come to each other, anywhere on the overlap."""
        points = lattice(self.motion.covered(first) & self.area)
        return float(np.abs(applied(first - second, *points)).max(axis=0).min())

    def _meet(self, first: Doubles, second: Doubles, level: Level) -> bool:
        return self._distance(first, second) < APART / 2 * level.unit * level.step

    def _is_near(self, matrix: Doubles) -> bool:
        return self._distance(matrix, np.eye(3)) <= MAX_SHIFT * self.finest.step


def _anywhere(level: Level, here: Box, there: Box, start: Doubles) -> Search:
    (fixed,) = without_outliers([_thumbnail(level.fixed, level.inside(here))])
    return Search(level, start, peaks([(fixed, _thumbnail(level.aligned(start), level.inside(there)))], level.unit))


def _thumbnail(source: Source, box: Box) -> Patch:
    """Read it in strips, since many pixels may lie behind each of its own."""
    strips = [read_all(source, strip) for strip in box.tiles(max(_STRIP_PIXELS // box.shape[1], 1), box.shape[1])]
    pixels, valid = zip(*((strip.pixels, strip.band_validity) for strip in strips), strict=True)
    return Patch(box, np.concatenate(pixels, axis=1), np.concatenate(valid, axis=1))


def _beats(best: Fit, other: Fit) -> bool:
    """Whether the other has far less in common, or clearly more that differs. Aliasing alone leaves a little."""
    return other.confidence < 0.6 * best.confidence or 1 - other.confidence > 1.5 * (1 - best.confidence) + 0.02
