"""The register job."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from geofuse.errors import InputError
from geofuse.inputs.arrays import ArrayOpener, find_image
from geofuse.inputs.bounds import checked_bounds, cut
from geofuse.inputs.pair import files_of
from geofuse.io.sources.arrays import is_array
from geofuse.io.sources.source import Source
from geofuse.pipelines.motion import DOUBTFUL, Motion, find_model
from geofuse.pipelines.multiframe.frames import find_frame
from geofuse.run.options import Options, checked_nodata
from geofuse.run.steps import Notes, Run, session
from geofuse.sensors.sensor_file import load_catalogue

_MOST_RATIO = 8  # between the two images' pixel sizes


def register(
    reference: Any,
    moving: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    model: str = "shift",
    bounds: Sequence[float] | str | None = None,
    sensor: str | os.PathLike[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    dtype: str | None = None,
    nodata: float | str | None = None,
    creation_options: Mapping[str, Any] | None = None,
    tile_size: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    cog: bool = False,
    scheduler: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Measure how one image lies on another, beyond their georeferencing, and perhaps write it on that one's grid.

    Parameters
    ----------
    reference, moving : path, rasterio dataset open for reading, DataArray or numpy array
    out : path, optional
    model : str
        ``"shift"``, ``"rigid"``, ``"flow"``, ``"bspline"``, ``"auto"`` (a shift, or an affine motion if that is
        clearly needed) or ``"none"`` (the georeferencing alone).
    bounds : (left, bottom, right, top), optional
        The part of the reference to measure on, and to write.
    sensor, parameters, dtype, nodata, creation_options, tile_size, threads, overwrite, resume, cog, scheduler, progress
        As for :func:`geofuse.pansharpen`.

    Returns
    -------
    dict
        The document that ``geofuse register --json`` prints; docs/superres.md lists its keys.
    """
    entry, extent, catalogue = find_model(model), checked_bounds(bounds), load_catalogue(sensor)
    settings, options = entry.settings(parameters), None
    if out is not None:
        options = Options.checked(
            out, dtype, nodata, creation_options, tile_size, threads, overwrite, progress, resume, cog, scheduler
        )
    with session() as stack:
        notes = Run(options, stack) if options else Notes()
        opener = ArrayOpener(stack, checked_nodata(nodata), notes.warn)
        given = {"the reference array": reference, "the moving array": moving}
        find = notes.find_image if isinstance(notes, Run) else partial(find_image, warn=notes.warn)
        layers = [
            [find(image, catalogue, name=name)] if is_array(image) else find_frame(image, catalogue, notes.warn)
            for name, image in given.items()
        ]
        fixed, moved = (opener.open(own, None, len(own) > 1) for own in layers)
        area = cut(fixed, fixed.grid.box, extent, notes.warn)
        motion = Motion.nominal(fixed, moved, _MOST_RATIO, notes.warn, area)
        if isinstance(notes, Run):
            notes.plan(fixed.grid.crop(area), [(moved, motion.ratio[0])], files_of([*layers[0], *layers[1]]))
        opener.find_collars([fixed] if options else [fixed, moved])

        motion = motion.measured(fixed, moved, entry, settings)
        measured = motion.described(motion.windows(fixed))
        measured |= _on_the_map(fixed, measured["shift"])
        measured["confidence"] = round(motion.confidence(fixed, moved), 3)
        if entry.name != "none" and measured["confidence"] < DOUBTFUL:
            doubt = f"{moved.name}: shows {'little' if measured['confidence'] else 'nothing'} of {fixed.name}"
            advice = "Check that they show one place, and are no more than 128 pixels apart."
            if options and not measured["confidence"]:
                raise InputError(f"{doubt}, so it cannot be aligned. {advice}")
            notes.warn(f"{doubt}, so the motion is not to be trusted. {advice}")
        inputs, path = {"reference": fixed.name, "moving": moved.name}, None
        if isinstance(notes, Run):
            metadata = replace(moved.metadata.placed_as(fixed.metadata), imd={}).cropped(area)
            read = motion.aligned(moved).read
            path = str(notes.write(read, area, metadata, entry, settings, measured, inputs, leaves_gaps=True).path)
    common = {"path": path, "inputs": inputs, "model": entry.name, "parameters": settings}
    return {**common, **measured, "warnings": notes.warnings}


def _on_the_map(reference: Source, shift: Sequence[float]) -> dict[str, Any]:
    if (t := reference.grid.transform) is None:
        return {"shift_xy": None}
    digits = 4 - math.floor(math.log10(math.hypot(t.a, t.d)))
    x, y = t.a * shift[1] + t.b * shift[0], t.d * shift[1] + t.e * shift[0]
    return {"shift_xy": [round(x, digits) + 0.0, round(y, digits) + 0.0]}
