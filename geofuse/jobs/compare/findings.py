"""How far to trust the best method on a scene, and why, in plain words."""

import math
from collections.abc import Sequence
from typing import Any

from geofuse.grid import YX, Box
from geofuse.jobs.compare.fusion import FusionOutcome
from geofuse.quality.checks import CHECKS
from geofuse.report.content import Finding, SceneMap, Trust
from geofuse.text import length_in_words

_GOOD_ERGAS = 3  # Wald (2002)
_CLEAR_GAIN = 0.1  # of plain upsampling's error
_WELL_EXPLAINED = 0.5
_HARDLY_ANY, _SOME_AREA, _MUCH_AREA = 0.001, 0.05, 0.25
_ENOUGH_PIXELS = 64 * 64
_NO_SHIFT = 0.05  # pan pixels
_TIE = 0.02


def accuracy(best: FusionOutcome, plain: FusionOutcome, ratio: float) -> Finding:
    ergas, base = best.wald["ergas"], plain.wald["ergas"]
    if not (math.isfinite(ergas) and ergas > 1e-6 and base > 1e-6):
        return Finding("fair", "Error", "It cannot be judged here: the scene is flat, or a band's mean is 0.")
    gain = 1 - ergas / base
    text = f"In a trial one scale coarser, {best.method.name} is off by {ergas * ratio:.1f}% of the bands' means (RMS)"
    if best is plain:
        text += ". This is plain upsampling, which adds none of the pan's detail."
    else:
        text += f", which is {abs(gain):.0%} {'less' if gain > 0 else 'more'} than with plain upsampling."
    text += f" ERGAS is {ergas:.2f}; under {_GOOD_ERGAS} counts as good."
    trust: Trust = "poor" if gain < 0 else "good" if ergas < _GOOD_ERGAS and gain >= _CLEAR_GAIN else "fair"
    return Finding(trust, "Error", text)


def checks(outcomes: Sequence[FusionOutcome]) -> Finding:
    best, *others = outcomes
    found = [(check, best.full["checks"][check.key]) for check in CHECKS]
    if not best.full["passed"]:
        reasons = " ".join(one["reason"] for _, one in found if one["passed"] is False)
        text = f"With {best.method.name}, which has the least error, {reasons} Try other methods."
        return Finding("poor", "Checks", text, "No method wins: each that was tried fails a check.")
    made = [_in_sentence(check.title) for check, one in found if one["passed"]]
    text = f"In crops at full resolution it passes the check{'s' * (len(made) > 1)} for {_listed(made)}."
    for check, one in found:
        text += "" if one["passed"] else f" {check.title} could not be checked: {check.unchecked}."
    if beaten := [one.method.name for one in others if one.wald["ergas"] < best.wald["ergas"]]:
        text += f" The error is less with {_listed(beaten)}, but a method that fails a check cannot win."
    return Finding("good", "Checks", text)


def alignment(measured: dict[str, Any], metres: YX | None, is_aligned: bool) -> Finding:
    if not measured["calibrated"]:
        text = "The pan and the bands share too little detail to measure a shift. Check that they show the same ground."
        return Finding("poor", "Alignment", text)
    text = f"The bands predict {measured['explained']:.0%} of the pan's detail"
    text += "." if (is_well := measured["explained"] >= _WELL_EXPLAINED) else ", so much of it may not belong in them."
    if not is_aligned:
        text += " The MS is left where it was delivered."
    elif math.hypot(*measured["shift"]) < _NO_SHIFT:
        text += " The MS as a whole lies in place."
    else:
        text += f" The MS lies {length_in_words(measured['shift'], metres)} off the pan, which is corrected."
    return Finding("good" if is_well else "fair", "Alignment", text)


def agreement(scene: SceneMap) -> Finding:
    share = scene.disagreeing
    ground = "sampled ground" if scene.sample else "scene"
    if share < _HARDLY_ANY:
        return Finding("good", "Agreement", f"The pan and the bands show the same things on nearly all the {ground}.")
    text = f"The pan and the bands show different things on {share:.1%} of the {ground}. Colours may be false there."
    return Finding("good" if share < _SOME_AREA else "fair" if share < _MUCH_AREA else "poor", "Agreement", text)


def lead(outcomes: Sequence[FusionOutcome]) -> list[Finding]:
    best, *others = outcomes
    rival = next((one for one in others if one.full["passed"] == best.full["passed"]), None)
    if not rival or not 1e-6 < best.wald["ergas"] < math.inf:
        return []
    more = rival.wald["ergas"] / best.wald["ergas"] - 1
    text = f"Next is {rival.method.name}, with {more:.1%} more error{': nearly a tie' if more < _TIE else ''}."
    return [Finding(None, "Lead", text + wins(best.by_window, rival.by_window))]


def wins(errors: Sequence[float], rivals: Sequence[float]) -> str:
    ahead = [own < other for own, other in zip(errors, rivals, strict=True)]
    return f" It has more error in {sum(ahead)} of {len(ahead)} windows." if len(ahead) > 1 else ""


def evidence(pixels: int) -> list[Finding]:
    if pixels >= _ENOUGH_PIXELS:
        return []
    text = (
        f"The trial has {pixels:,} pixels and needs {_ENOUGH_PIXELS:,}, so the rank may be chance. "
        "Give a larger area, or keep to the default method."
    )
    return [Finding("fair", "Evidence", text, "The scene is too small to rank the methods.")]


def size(area: Box, metres: YX | None) -> str:
    return "{:,} rows by {:,} columns".format(*area.shape) + (f" of {metres[1]:.3g} m" if metres else "")


def windows(count: int) -> str:
    return f"{count} window{'s' * (count > 1)}"


def _in_sentence(title: str) -> str:
    return title[0].lower() + title[1:]


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
