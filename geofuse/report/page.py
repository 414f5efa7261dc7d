"""A report as one HTML file that needs no network."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from itertools import groupby
from typing import Any

import jinja2
import numpy as np

from geofuse import __version__
from geofuse.io.output.png import encode_png
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.report.content import Column, Panel, Report, Row
from geofuse.report.picture import HEAT, Picture, Stretch, heat_map

_BINS = 48
_MOST_CHARTED = 12  # bands
_WORST_SHOWN = 98  # the percentile of the error at which the maps' scale ends


def render(report: Report) -> str:
    template, script, style = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "js", "css")
    )
    shown = list(report.shown_bands)
    charted = sorted(list(dict.fromkeys([*shown, *range(len(report.band_names))]))[:_MOST_CHARTED])
    data = {
        "bands": [report.band_names[band] for band in charted],
        "mtf": report.optics and [report.optics[band]["mtf_at_nyquist"] for band in charted],
        "curves": report.curves,
        "views": [_panel(panel, shown, charted) for panel in report.views],
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(template).render(
        report=report,
        groups=[(group, len(list(run))) for group, run in groupby(column.group for column in report.columns)],
        best={column.key: _best(column, report.rows) for column in report.columns},
        errors=_error_maps(report.scored_view),
        data=data,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=style,
        version=__version__,
    )


def _best(column: Column, rows: Sequence[Row]) -> float | None:
    values = [row.scores[column.key] for row in rows if row.scores[column.key] is not None]
    return (max if column.higher_is_better else min)(values, default=None)


def _panel(panel: Panel, shown: list[int], charted: list[int]) -> dict[str, Any]:
    def of_bands(patch: Patch, bands: list[int]) -> Patch:
        return Patch(patch.box, patch.pixels[bands], patch.band_validity[bands])

    base = panel.images[panel.base]
    # A blurred base has a narrow range, which would burn out the detail of the sharp images.
    widest = max(list(panel.images.values())[:2], key=lambda patch: np.sum(Stretch.of(patch).span))
    stretch, ranges = Stretch.of(of_bands(widest, shown)), Stretch.of(of_bands(widest, charted))
    margin = ranges.span / 4
    edges = np.linspace(ranges.low - margin, ranges.low + ranges.span + margin, _BINS + 1, axis=1)
    height, width = base.box.shape
    # The line is the valid row nearest the middle, or the one with most valid pixels.
    row = max(range(height), key=lambda row: (base.complete[row].sum(), -abs(2 * row - height)))

    def layer(name: str, patch: Patch) -> dict[str, Any]:
        bands, valid = patch.pixels[charted], patch.complete
        counts = [np.histogram(band[valid], own)[0] for band, own in zip(bands, edges, strict=True)]
        return {
            "name": name,
            "picture": _address(stretch(of_bands(patch, shown))),
            "profiles": _numbers(np.where(valid[row], bands[:, row], np.nan)),
            "histograms": _numbers(100 * np.array(counts) / max(valid.sum(), 1)),
        }

    layers = [layer(name, patch) for name, patch in panel.images.items()]
    if panel.pan:
        layers.append({"name": "Pan, in its own stretch", "picture": _address(Stretch.of(panel.pan)(panel.pan))})
    return {
        "title": panel.title,
        "width": width,
        "height": height,
        "row": row,
        "bins": _numbers((edges[:, 1:] + edges[:, :-1]) / 2),
        "layers": layers,
    }


def _error_maps(panel: Panel) -> dict[str, Any]:
    """Map each pixel's error over the bands, as a percentage of their means, on one scale."""
    truth = panel.images[panel.base]
    levels = np.abs(truth.pixels[:, truth.complete]).mean(axis=1, dtype=float)[:, None, None] + 1e-30

    def error(patch: Patch) -> Doubles:
        difference = np.where(truth.complete & patch.complete, patch.pixels - truth.pixels, np.nan)
        return 100 * np.sqrt(np.mean((difference / levels) ** 2, axis=0))

    maps = {name: error(patch) for name, patch in panel.images.items() if name != panel.base}
    top = float(np.nanpercentile(list(maps.values()), _WORST_SHOWN)) or 1.0
    pictures = {name: _address(heat_map(values / top)) for name, values in maps.items()}
    return {"top": top, "colours": ", ".join(f"rgb{colour}" for colour in HEAT), "pictures": pictures}


def _address(picture: Picture) -> str:
    return f"data:image/png;base64,{base64.b64encode(encode_png(picture)).decode()}"


def _numbers(rows: Doubles) -> list[list[float | None]]:
    return [[None if np.isnan(value) else float(f"{value:.5g}") for value in row] for row in rows.tolist()]
