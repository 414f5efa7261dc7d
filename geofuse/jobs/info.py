"""The info job: what the inputs are, and what ``pansharpen`` would do with them. It writes nothing."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from geofuse.errors import GeofuseError, OptionError
from geofuse.grid import Grid
from geofuse.inputs.find import pair_among, read_layers
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene
from geofuse.io import gdal
from geofuse.io.sources.collar import collar_value
from geofuse.io.sources.georeference import crs_name, georeference
from geofuse.io.sources.raster import path_of
from geofuse.io.sources.source import Source
from geofuse.methods import registry
from geofuse.run.steps import Notes
from geofuse.sensors import listing
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.layers import Layer
from geofuse.sensors.sensor_file import VERSION, load_catalogue

_MOST_DESCRIBED = 200


def info(*paths: Any, sensor: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """Describe images, product folders or archives, and say what :func:`geofuse.pansharpen` would do with them.

    Returns the document that ``geofuse info --json`` prints; docs/reference.md lists its keys.
    """
    catalogue, notes, names = load_catalogue(sensor), Notes(), list(map(path_of, paths))
    if not names:
        raise OptionError("No path was given. Give an image, a product folder or an archive.")
    images, plan, problem = [], None, None
    with gdal.session():
        layers = read_layers(names, catalogue, notes.warn)
        for layer in layers[:_MOST_DESCRIBED]:
            try:
                with ExitStack() as stack:
                    images.append(_image(layer, Opener(stack, None, notes.warn).open([layer]), catalogue))
            except GeofuseError as error:
                if layer.shown in names:
                    raise
                notes.warn(str(error))
        if len(layers) > _MOST_DESCRIBED:
            notes.warn(f"Only the first {_MOST_DESCRIBED} of {len(layers)} images are described. Give one product.")
        if len(names) > 1 or listing.is_download(names[0]):
            try:
                plan = _plan(names, layers, catalogue, notes)
            except GeofuseError as error:
                problem = str(error)
    return {"images": images, "plan": plan, "problem": problem, "warnings": notes.warnings}


def catalogue_entries(sensor: str | None) -> dict[str, Any]:
    return {"version": VERSION, "sensors": [asdict(entry) for entry in load_catalogue(sensor).sensors]}


def _plan(names: Sequence[str], layers: Sequence[Layer], catalogue: Catalogue, notes: Notes) -> dict[str, Any]:
    with ExitStack() as stack:
        pair = pair_among(names, layers, catalogue, (), notes.warn)
        scene = Scene.open(pair, Opener(stack, None, notes.warn), None, same_extent=False)
        pairing, grid = scene.pairing, scene.grid(scene.pairing.area)
        return {
            **scene.inputs,
            "method": registry.names("pansharpen")[0],
            "ratio": [round(ratio, 4) for ratio in pairing.mapping.ratio],
            **pairing.measured,
            **_grid(grid),
            "dtype": scene.ms.dtype,
            "bytes": grid.box.size * scene.ms.count * np.dtype(scene.ms.dtype).itemsize,
        }


def _image(layer: Layer, source: Source, catalogue: Catalogue) -> dict[str, Any]:
    imagery, placed, nodata = source.metadata.imagery, georeference(source), source.fill_value
    sensor = layer.sensor or catalogue.named(imagery.get("SATELLITEID"))
    if nodata is not None:
        invalid: str | None = "nodata"
    elif source.marks_invalid:
        invalid = "mask"
    else:
        invalid = None if collar_value(lambda box: source.read(box).pixels, source.grid.shape) is None else "collar"
    return {
        "path": layer.shown,
        "parts": len(layer.parts),
        "sensor": sensor and sensor.name,
        "acquired": imagery.get("ACQUISITIONDATETIME"),
        "bands": [
            {"name": band.name or band.colour, "nm": _wavelength(band.imagery)} for band in source.metadata.bands
        ],
        **_grid(source.grid),
        "located_by": placed and placed.kind,
        "dtype": source.dtype,
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "invalid_by": invalid,
    }


def _grid(grid: Grid) -> dict[str, Any]:
    (height, width), t = grid.shape, grid.transform
    pixel = bounds = None
    if t is not None:
        x, y = np.transpose([t @ (col, row) for row in (0, height) for col in (0, width)])
        pixel = [math.hypot(t.b, t.e), math.hypot(t.a, t.d)]
        bounds = [float(edge) for edge in (x.min(), y.min(), x.max(), y.max())]
    return {
        "width": width,
        "height": height,
        "crs": crs_name(grid.crs) if grid.crs else None,
        "pixel": pixel,
        "bounds": bounds,
    }


def _wavelength(imagery: Any) -> list[int] | None:
    with suppress(KeyError, ValueError, OverflowError):
        centre, width = float(imagery["CENTRAL_WAVELENGTH_UM"]), float(imagery.get("FWHM_UM", 0))
        return [round(1000 * centre - 500 * width), round(1000 * centre + 500 * width)]
    return None
