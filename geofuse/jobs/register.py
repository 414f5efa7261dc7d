"""The register job."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, cast

from geofuse.errors import InputError, OptionError, WarningLog
from geofuse.grid import Box
from geofuse.inputs.bands import wanted_by
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import files_of, find_frame
from geofuse.inputs.open import Opener, opening
from geofuse.io.sources.overlap import no_overlap
from geofuse.io.sources.projected import Origin
from geofuse.io.sources.source import Source
from geofuse.methods import registry
from geofuse.methods.parameters import choice
from geofuse.options import Options, PathName, WriteOptions, check, spelled_out
from geofuse.pipelines.motion import Motion
from geofuse.pipelines.registration.bands import Bands
from geofuse.pipelines.registration.measuring import Measured, measure
from geofuse.pipelines.registration.outputs import Moving, Relocated, Resampled, check_relocatable
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import Registration
from geofuse.run.steps import execute, refuse_file_options

_MOST_RATIO = 32  # between the two images' pixel sizes
_GRID = choice("reference own", "")


@spelled_out
def register(
    reference: Any,
    moving: Any,
    out: PathName | None = None,
    *,
    model: str = "shift",
    grid: str = "reference",
    **options: Unpack[WriteOptions],
) -> Registration:
    """Measure how one image lies on another, beyond their georeferencing, and perhaps write it aligned.

    Parameters
    ----------
    reference, moving : path, rasterio dataset open for reading, DataArray or numpy array
    out : path, optional
    model : str
        ``"shift"``, ``"rigid"``, ``"flow"``, ``"bspline"``, ``"auto"`` (a shift, or an affine motion if that is
        clearly needed) or ``"none"`` (the georeferencing alone).
    grid : str
        ``"reference"`` resamples the image onto the reference's grid. ``"own"`` keeps all its pixels as they are, and
        corrects only its georeferencing.

    Returns
    -------
    dict
        The document that ``geofuse register --json`` prints; docs/register.md lists its keys.
    """
    job, log = _RegisterJob(model, grid, options, writes=out is not None), WarningLog()
    if out is not None:
        result = execute(job, [reference, moving], out)
        more = {"stretch": result.measured["stretch"]} if job.options.visual else {}
        more |= {"calibration": result.calibration} if result.calibration else {}
        return cast(Registration, {"path": str(result.path), **job.found, **more, "warnings": result.warnings})
    with opening(job.options, log.warn) as opener:
        plan = job.plan([reference, moving], opener)
        opener.find_collars(plan.computed.members)
        plan.survey()
    return cast(Registration, {"path": None, **job.found, "warnings": log.messages})


class _RegisterJob:
    def __init__(self, model: str, grid: str, given: Mapping[str, Any], writes: bool) -> None:
        self.options, self._writes = Options.checked(given, WriteOptions), writes
        if not writes:
            refuse_file_options(self.options)
        self._model = registry.find("register", model, "model")
        self._settings = self._model.settings(self.options.parameters)
        self._own = check("grid", grid, _GRID) == "own"
        if self._own and self._model.function:
            raise OptionError(
                f"`grid='own'`: georeferencing cannot hold the local motion of `model={self._model.name!r}`. "
                "Pass `model='auto'`, or `grid='reference'`."
            )
        if self._own and (self.options.warps or self.options.clip):
            raise OptionError(
                "`grid='own'` keeps every pixel as it is, so it takes no `dem`, `crs`, `resolution` or `clip`. "
                "Pass `grid='reference'`."
            )
        # By the survey, with more digits than the output's tags have.
        self.found: dict[str, Any] = {"grid": "own" if self._own else "reference"}

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan:
        names = "the reference array", "the moving array"
        layers = [find_frame(image, opener, name) for image, name in zip(given, names, strict=True)]
        wanted = None, wanted_by(self.options)
        fixed, moved = (opener.open(own, bands, len(own) > 1) for own, bands in zip(layers, wanted, strict=True))
        area = cut(fixed, fixed.grid.box, self.options, opener.warn)
        motion = Motion.nominal(fixed, moved, _MOST_RATIO, opener.warn, area, apart=self._model.name != "none")
        if self._own:
            check_relocatable(moved, fixed, motion)
            if self.options.dtype not in (None, moved.dtype) and self.options.keeps_values:
                raise OptionError(f"{moved.name}: `grid='own'` keeps its pixels, of {moved.dtype}. Leave out `dtype`.")
        bands = Bands.of(moved)
        moving = Moving(bands, self._own and self.options.keeps_values)
        self.found["inputs"] = {"reference": fixed.name, "moving": moved.name}
        return Plan(
            options=self.options,
            opener=opener,
            sources=[(moving, 1 if self._own else motion.ratio[0])],
            grid=moved.grid if self._own else fixed.grid,
            metadata=replace(moved.metadata.placed_as((moved if self._own else fixed).metadata), imd={}),
            area=moved.grid.box if self._own else area,
            inputs=self.found["inputs"],
            files=files_of([*layers[0], *layers[1]], [fixed, moved]),
            survey=partial(self._survey, motion, fixed, bands, moving, area, opener),
        )

    def _survey(
        self, nominal: Motion, fixed: Source, bands: Bands, moving: Moving, area: Box, opener: Opener
    ) -> Fitted:
        opener.find_collars([fixed])
        if not (reference := Bands.of(fixed)).samples:
            raise InputError(f"{fixed.name}: has no valid pixel to match. Check its nodata value and its mask.")
        found = Measured(nominal)
        if self._model.name != "none":
            found = measure(nominal, reference, bands, area, self._model, self._settings, opener.warn)
        if found.refusal:
            if not nominal.overlap.size and not found.matches:
                raise no_overlap(moving, fixed)
            if self._writes:
                raise InputError(found.refusal)
            opener.warn(found.refusal)
        motion = found.motion
        measured = motion.described(motion.windows(fixed) if motion.field else ())
        measured |= _on_the_map(fixed, measured["shift"])
        measured["height"] = None if found.height is None else round(found.height, 2)
        measured["code_bands"] = [band + 1 for band in moving.codes]
        self.found |= {"model": self._model.name, "parameters": self._settings, **measured}
        parameters = self._settings | ({"bands": self.options.bands} if self.options.bands else {})
        if self._own:
            image = Relocated(moving, fixed, motion, exact=self.options.keeps_values)
            return Fitted(
                image.read, self._model, parameters, measured | {"grid": "own"}, copied=image, codes=moving.codes
            )
        aligned, origin = Resampled(moving, motion), Origin(moving, motion, motion.ratio, motion.spacing)
        return Fitted(
            aligned.read, self._model, parameters, measured, leaves_gaps=True, codes=moving.codes, origin=origin
        )


def _on_the_map(reference: Source, shift: Sequence[float]) -> dict[str, Any]:
    if (t := reference.grid.transform) is None:
        return {"shift_xy": None}
    digits = 4 - math.floor(math.log10(math.hypot(t.a, t.d)))
    x, y = t.a * shift[1] + t.b * shift[0], t.d * shift[1] + t.e * shift[0]
    return {"shift_xy": [round(x, digits) + 0.0, round(y, digits) + 0.0]}
