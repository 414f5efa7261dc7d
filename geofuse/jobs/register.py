"""The register job."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, cast

from geofuse.errors import InputError, WarningLog
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import files_of, find_frame
from geofuse.inputs.open import Opener, opening
from geofuse.io.sources.source import Source
from geofuse.methods import registry
from geofuse.options import Options, PathName, WriteOptions, spelled_out
from geofuse.pipelines.motion import DOUBTFUL, Motion
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import Registration
from geofuse.run.steps import execute, refuse_file_options

_MOST_RATIO = 8  # between the two images' pixel sizes


@spelled_out
def register(
    reference: Any, moving: Any, out: PathName | None = None, *, model: str = "shift", **options: Unpack[WriteOptions]
) -> Registration:
    """Measure how one image lies on another, beyond their georeferencing, and perhaps write it on that one's grid.

    Parameters
    ----------
    reference, moving : path, rasterio dataset open for reading, DataArray or numpy array
    out : path, optional
    model : str
        ``"shift"``, ``"rigid"``, ``"flow"``, ``"bspline"``, ``"auto"`` (a shift, or an affine motion if that is
        clearly needed) or ``"none"`` (the georeferencing alone).

    Returns
    -------
    dict
        The document that ``geofuse register --json`` prints; docs/register.md lists its keys.
    """
    job, log = _RegisterJob(model, options, writes=out is not None), WarningLog()
    if out is not None:
        result = execute(job, [reference, moving], out)
        return cast(Registration, {"path": str(result.path), **job.found, "warnings": result.warnings})
    with opening(job.options, log.warn) as opener:
        plan = job.plan([reference, moving], opener)
        opener.find_collars(plan.computed.members)
        plan.survey()
    return cast(Registration, {"path": None, **job.found, "warnings": log.messages})


class _RegisterJob:
    def __init__(self, model: str, given: Mapping[str, Any], writes: bool) -> None:
        self.options, self._writes = Options.checked(given, WriteOptions), writes
        if not writes:
            refuse_file_options(self.options)
        self._model = registry.find("register", model, "model")
        self._settings = self._model.settings(self.options.parameters)
        self.found: dict[str, Any] = {}  # by the survey, with more digits than the output's tags have

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan:
        names = "the reference array", "the moving array"
        layers = [find_frame(image, opener, name) for image, name in zip(given, names, strict=True)]
        fixed, moved = (opener.open(own, None, len(own) > 1) for own in layers)
        area = cut(fixed, fixed.grid.box, self.options.bounds, opener.warn)
        motion = Motion.nominal(fixed, moved, _MOST_RATIO, opener.warn, area)
        self.found["inputs"] = {"reference": fixed.name, "moving": moved.name}
        return Plan(
            options=self.options,
            sources=[(moved, motion.ratio[0])],
            grid=fixed.grid,
            metadata=replace(moved.metadata.placed_as(fixed.metadata), imd={}),
            area=area,
            inputs=self.found["inputs"],
            files=files_of([*layers[0], *layers[1]]),
            survey=partial(self._survey, motion, fixed, moved, opener),
        )

    def _survey(self, nominal: Motion, fixed: Source, moved: Source, opener: Opener) -> Fitted:
        opener.find_collars([fixed])
        motion = nominal.measured(fixed, moved, self._model, self._settings)
        measured = motion.described(motion.windows(fixed))
        measured |= _on_the_map(fixed, measured["shift"])
        measured["confidence"] = round(motion.confidence(fixed, moved), 3)
        if self._model.name != "none" and measured["confidence"] < DOUBTFUL:
            doubt = f"{moved.name}: shows {'little' if measured['confidence'] else 'nothing'} of {fixed.name}"
            advice = "Check that they show one place, and are no more than 128 pixels apart."
            if self._writes and not measured["confidence"]:
                raise InputError(f"{doubt}, so it cannot be aligned. {advice}")
            opener.warn(f"{doubt}, so the motion is not to be trusted. {advice}")
        self.found |= {"model": self._model.name, "parameters": self._settings, **measured}
        return Fitted(motion.aligned(moved).read, self._model, self._settings, measured, leaves_gaps=True)


def _on_the_map(reference: Source, shift: Sequence[float]) -> dict[str, Any]:
    if (t := reference.grid.transform) is None:
        return {"shift_xy": None}
    digits = 4 - math.floor(math.log10(math.hypot(t.a, t.d)))
    x, y = t.a * shift[1] + t.b * shift[0], t.d * shift[1] + t.e * shift[0]
    return {"shift_xy": [round(x, digits) + 0.0, round(y, digits) + 0.0]}
