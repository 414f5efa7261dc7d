"""A report as one HTML file that needs no network."""

import base64
import hashlib
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from itertools import cycle, groupby
from typing import Any

import jinja2
import numpy as np

from geofuse import __version__
from geofuse.io.output.png import encode_png
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.report.content import Bands, Column, Panel, Report, Row, SceneMap
from geofuse.report.packing import packed
from geofuse.report.picture import tinted
from geofuse.text import length_in_words

# In the order in which they run.
_SCRIPTS = (
    *("page", "pixels", "state", "pictures", "stage", "viewer", "gestures"),
    *("errors", "chart", "plots", "table", "main"),
)
_MOST_BANDS = 12
_ROOM = 3e6  # bytes, up to which the results are kept finer than a picture needs
_TINTED = 0.25, 0.65  # disagreement; any ground has a little
_DISAGREEMENT, _LOCAL_SHIFT = (255, 40, 130), (0, 120, 255)
_NO_SHIFT = 0.05  # pan pixels
# By rank, so that the best differ most. Greys are left to the inputs and the truth.
_COLOURS = (
    *("#0b63c5", "#e0590b", "#0f9960", "#b5179e", "#b8900a", "#00a5c4", "#c81e3a", "#6741d9", "#74a80f"),
    *("#8c564b", "#f06595", "#1b3a75", "#0b6b63", "#b197fc", "#f5a05a", "#6b6414", "#74b3f5", "#701a45"),
)


def render(report: Report) -> str:
    folder = files(__package__)
    script = "\n".join(folder.joinpath("scripts", f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    bands, colours = _embedded(report.bands), dict(zip((row.method for row in report.rows), cycle(_COLOURS)))
    data = {
        "bands": [{"name": report.bands.names[band], "unit": report.bands.units[band]} for band in bands],
        "colour": list(map(bands.index, report.bands.colour)),
        "known": {name: bands.index(band) for name, band in report.bands.known.items()},
        "mtf": report.mtf and [report.mtf[band] for band in bands],
        "curves": report.curves,
        "panels": [_panel(panel, bands, colours, _ROOM / len(report.panels)) for panel in report.panels],
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        report=report,
        colours=colours,
        groups=_runs(column.group for column in report.columns),
        band_groups=_runs(group for group, _ in report.band_columns),
        best={column.key: _best(column, report.rows) for column in report.columns},
        embedded=len(bands),
        map=report.scene_map and _map(report.scene_map, report.panels),
        data=data,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=folder.joinpath("page.css").read_text("utf-8"),
        version=__version__,
    )


def _embedded(bands: Bands) -> list[int]:
    """Of very many bands, those that the composites need and others spread over the rest."""
    spread = np.linspace(0, len(bands.names) - 1, _MOST_BANDS).round().astype(int).tolist()
    return sorted(list(dict.fromkeys([*bands.colour, *bands.known.values(), *spread[::2], *spread]))[:_MOST_BANDS])


def _runs(names: Iterable[str]) -> list[tuple[str, int]]:
    return [(name, len(list(run))) for name, run in groupby(names)]


def _best(column: Column, rows: Sequence[Row]) -> float | None:
    values = [row.scores[column.key] for row in rows if row.scores[column.key] is not None]
    return (max if column.higher_is_better else min)(values, default=None) if column.limit is None else None


def _panel(panel: Panel, bands: Sequence[int], colours: dict[str, str], room: float) -> dict[str, Any]:
    pixels, (height, width) = packed(panel.layers, bands, room), panel.layers[0].patch.box.shape
    for own, layer in zip(pixels["layers"], panel.layers, strict=True):
        is_result = layer.role == "result"
        key, colour = (f"result {layer.name}", colours[layer.name]) if is_result else (layer.role, None)
        own |= {"key": key, "role": layer.role, "name": layer.name, "colour": colour}
    corner = transform = None
    if panel.place:
        grid, box = panel.place
        corner, on_map = (box.top, box.left), grid.crop(box).transform
        transform = on_map[:6] if on_map is not None and grid.crs else None
    place = {"metres": panel.metres, "corner": corner, "transform": transform}
    return {"title": panel.title, "width": width, "height": height, **place, **pixels}


def _map(scene: SceneMap, panels: Sequence[Panel]) -> dict[str, Any]:
    """Places are in pan pixels from the area's corner."""
    area, metres = scene.area, panels[0].metres
    longest = max((shift for _, shift in scene.shifts), key=lambda shift: math.hypot(*shift), default=(0.0, 0.0))
    # A shift of a fraction of a pixel must not look like a great one.
    stretch = 0.7 * scene.cell / max(math.hypot(*longest), 2)
    arrows = [
        {
            "middle": (col - area.left, row - area.top),
            "length": stretch * math.hypot(*shift),
            "angle": math.degrees(math.atan2(*shift)),
            "title": length_in_words(shift, metres),
        }
        for (row, col), shift in scene.shifts
        if math.hypot(*shift) >= _NO_SHIFT
    ]
    # A shift of under a pixel is no deep colour, and one far cloud does not make the others pale.
    far = max(float(np.percentile(scene.local_shift, 99.5)), 1)
    local = {"far": length_in_words((0, far), metres)} if scene.local_shift.max() >= _NO_SHIFT else None
    return {
        **_tinted(scene.pan, scene.disagreement, _TINTED, _DISAGREEMENT),
        "local": local and local | _tinted(scene.pan, scene.local_shift, (0, far), _LOCAL_SHIFT),
        "shape": area.shape,
        "head": scene.cell / 9,
        "arrows": arrows,
        "longest": length_in_words(longest, metres),
        "width": length_in_words((0, area.shape[1]), metres),
        "sample": scene.sample,
        "crops": {at: one.place[1].moved(-area.top, -area.left) for at, one in enumerate(panels) if one.place},
    }


def _tinted(pan: Patch, values: Doubles, span: tuple[float, float], colour: tuple[int, int, int]) -> dict[str, str]:
    picture = encode_png(tinted(pan, np.interp(values, span, (0, 0.9)), colour))
    return {"picture": f"data:image/png;base64,{base64.b64encode(picture).decode()}", "tint": f"rgb{colour}"}
