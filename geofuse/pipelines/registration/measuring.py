"""From a match to the motion of the model that was asked for, or to the reason why there is none."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geofuse.errors import Warn
from geofuse.estimation.motion import SURE, Fit, about, is_worth_it, middle_of, rotation, translation
from geofuse.estimation.search import peaks
from geofuse.grid import Box
from geofuse.io.sources.georeference import affine_between, lattice
from geofuse.methods.method import Method
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.pipelines.motion import COARSER, DOUBTFUL, Field, Motion, applied, read_all
from geofuse.pipelines.registration.bands import Bands
from geofuse.pipelines.registration.finding import Finder, Found
from geofuse.pipelines.registration.levels import Level

_NOTABLE, _WRONG = 0.5, 2.0  # pixels of the coarser image that a model leaves, as a root mean square
_EVEN = 0.8  # a confidence that leaves no room for parts that lie elsewhere
_CELL, _FLOW_REACH = 48, 5  # pixels of the coarser image


@dataclass(frozen=True, eq=False)
class Measured:
    motion: Motion
    refusal: str | None = None  # why there is no motion, and the remedy
    height: float | None = None  # of the ground, where RPCs tell it
    matches: bool = True  # whether the images have any ground in common


def measure(
    nominal: Motion, fixed: Bands, moving: Bands, area: Box, model: Method, settings: Mapping[str, Any], warn: Warn
) -> Measured:
    name, reference = moving.source.name, fixed.source.name
    tried: list[tuple[Finder, Found]] = []
    for finder in _finders(nominal, fixed, moving, area, bool(model.function)):
        tried.append((finder, found := finder.find()))
        if found.fit.confidence >= SURE or found.repeats:
            break
    finder, found = max(tried, key=lambda one: (one[1].fit.confidence, one[1].repeats))
    if not found.fit.confidence:
        if found.repeats:
            cause = f"matches {reference} as well at several shifts, so no motion is given"
            return Measured(nominal, f"{name}: {cause}. Include ground that does not repeat itself.")
        advice = "Check that they show one place, and overlap by a fifth."
        return Measured(
            nominal, f"{name}: shows nothing of {reference}, so its place is not to be trusted. {advice}", matches=False
        )
    if found.repeats:
        warn(
            f"{name}: matches {reference} as well far off. The match nearest to its georeferencing is taken; check it."
        )

    level, free, height = _at_ground_height(finder.finest, found.fit, area)
    shared, windows = level.motion.covered(free.matrix) & area, level.windows(free.matrix, area)
    fit, left = _of_model(level, windows, free, shared, "auto" if model.function else model.name)
    if misfits := left > _NOTABLE * nominal.unit:
        rigid = _of_model(level, windows, free, shared, "rigid")[1] <= max(_NOTABLE * nominal.unit, left / 4)
        doubt = (
            f"{name}: is {'rotated' if rigid else 'stretched or sheared'} against {reference}, so "
            f"`model='{model.name}'` leaves it {left:.1f} pixels off. Pass `model='{'rigid' if rigid else 'auto'}'`."
        )
        if left > _WRONG * nominal.unit or not fit.confidence:
            return Measured(nominal, doubt)
        warn(doubt)
    motion = replace(level.motion, overlap=shared, fit=fit)
    if model.function:
        unit = max(motion.unit / level.step, 1)
        field = Field(level.fixed, level.aligned(fit.matrix), model.fit(None, settings), unit, fit.sign, level.step)
        motion = replace(motion, field=field)
        level = replace(level, motion=motion, unit=unit)
        motion = replace(motion, fit=level.refined(windows, fit, "shift", ()))
    if not motion.fit.confidence:
        return Measured(nominal, f"{name}: shows too little of {reference} to be aligned. Give clearer images.")
    if motion.fit.confidence < DOUBTFUL:
        warn(f"{name}: shows little of {reference}, so the motion is not to be trusted. Check the result.")
    elif not misfits and motion.fit.confidence < _EVEN and (off := _astray(level, windows, fit)):
        remedy = (
            "Orthorectify both first" if model.function or off > _FLOW_REACH * nominal.unit else "Pass `model='flow'`"
        )
        warn(f"{name}: parts of it stay about {off:.0f} pixels off {reference}, as on hilly ground. {remedy}.")
    return Measured(motion, height=height)


def _finders(nominal: Motion, fixed: Bands, moving: Bands, area: Box, deformed: bool) -> Iterator[Finder]:
    """Yield ways to compare the images, the likeliest first."""
    first, second = fixed.mixes(), moving.mixes()
    means, mixes = (first[0], second[0]), (first[1], second[1])
    pairs = list(dict.fromkeys([mixes, means] if first[2] or second[2] else [means, mixes]))
    for pair in pairs:
        yield Finder(nominal, pair[0], pair[1], area)
    if deformed:  # a deformation blurs the match of fine detail, not of coarse
        yield Finder(nominal, pairs[0][0], pairs[0][1], area, COARSER)


def _at_ground_height(level: Level, fit: Fit, area: Box) -> tuple[Level, Fit, float | None]:
    """Between RPC views, put down to the ground's height what it can explain. Their models may both be right."""
    motion = replace(level.motion, fit=fit)
    shared = motion.covered(fit.matrix) & area
    middle = np.array(middle_of(shared))[:, None]
    if not (motion.relation and (relation := motion.relation.levelled((middle[0], middle[1]), motion.locate(*middle)))):
        return level, fit, None
    points = lattice(shared)
    matrix = affine_between(points, relation.to_fine(*motion.locate(*points)))
    return (
        replace(level, motion=replace(motion, relation=relation, footprint=relation.footprint)),
        replace(fit, matrix=matrix),
        relation.height,
    )


def _of_model(level: Level, windows: list[Patch], free: Fit, shared: Box, model: str) -> tuple[Fit, float]:
    """Return the model's best motion, and how far that lies from the affine one if the images need that."""
    kind = "rigid" if model == "rigid" else "shift"
    nearest = replace(free, matrix=_nearest(free.matrix, shared, kind))
    fit = level.refined(windows, nearest, kind, (1.0,))
    if not is_worth_it(free, fit):
        return fit, 0.0
    if model == "auto":
        return free, 0.0
    left = math.sqrt(np.square(applied(free.matrix - nearest.matrix, *lattice(shared))).sum(axis=0).mean())
    # A motion that cannot fit everywhere is drawn to the part that has the most detail.
    return (level.refined(windows, nearest, kind, ()) if left > _NOTABLE * level.motion.unit else fit), left


def _astray(level: Level, windows: list[Patch], fit: Fit) -> float:
    """Return how far off the parts lie that match elsewhere, if they are a quarter of those that match at all."""
    side, moving, lengths = round(_CELL * level.unit), level.aligned(fit.matrix), []
    for window in windows:
        for cell in window.box.tiles(side, side):
            found = peaks([(window.crop(cell), read_all(moving, cell.padded(side // 2)))], level.unit, side // 2)
            lengths += [math.hypot(*peak.shift) for peak in found if peak.alone]
    astray = [length for length in lengths if length >= _WRONG * level.unit]
    return level.step * float(np.median(astray)) if len(astray) >= max(len(lengths) / 4, 2) else 0.0


def _nearest(matrix: Doubles, box: Box, kind: str) -> Doubles:
    """Return the shift or the rigid motion that agrees with an affine one at the middle of a box."""
    middle, ((a, b, _), (c, d, _), _) = middle_of(box), matrix
    down, across = (matrix @ [*middle, 1])[:2] - middle
    return translation((down, across)) @ about(middle, rotation(math.atan2(c - b, a + d) * (kind == "rigid")))
