"""The ``--bounds`` option: an area in an image's own coordinates."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from geofuse.errors import InputError, OptionError
from geofuse.grid import Box
from geofuse.io.sources.georeference import bounding_box, georeference
from geofuse.io.sources.source import Source

Bounds = tuple[float, float, float, float]  # left, bottom, right, top


def checked_bounds(given: Any) -> Bounds | None:
    if given is None:
        return None
    try:
        x0, y0, x1, y1 = map(float, re.split(r"[\s,;]+", given.strip("[]() ")) if isinstance(given, str) else given)
    except (TypeError, ValueError):
        x0 = y0 = x1 = y1 = math.nan
    if not all(abs(value) < 1e15 for value in (x0, y0, x1, y1)) or x0 == x1 or y0 == y1:
        raise OptionError(f"--bounds {given}: give the four numbers LEFT BOTTOM RIGHT TOP of an area.")
    return min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)


def cut(image: Source, area: Box, bounds: Bounds | None, warn: Callable[[str], None]) -> Box:
    """Return the pixels of ``area`` that the bounds touch."""
    if bounds is None:
        return area
    left, bottom, right, top = bounds
    x, y = (points.ravel() for points in np.meshgrid(np.linspace(left, right, 9), np.linspace(bottom, top, 9)))
    placed, box = georeference(image), Box(0, 0, 0, 0)
    corners = np.array([area.top, area.top, area.bottom, area.bottom]), np.array([area.left, area.right] * 2)
    xs, ys = placed.to_ground(*corners) if placed else corners[::-1]
    if placed and left < xs.max() and right > xs.min() and bottom < ys.max() and top > ys.min():
        # Far from the scene, RPCs and GCPs mean nothing.
        box = bounding_box(*placed.to_pixels(x.clip(xs.min(), xs.max()), y.clip(ys.min(), ys.max()))) & area
    elif image.grid.transform is None and (not placed or all(value.is_integer() for value in bounds)):
        box = bounding_box(y, x) & area
        if placed and box.size:
            warn(f"{image.name}: --bounds is no place on the ground that it shows, and is taken as columns and rows.")
    if not box.size:
        extent = " ".join(f"{value:.10g}" for value in (xs.min(), ys.min(), xs.max(), ys.max()))
        raise InputError(f"{image.name}: --bounds lies outside the scene. Give an area within {extent}.")
    return box
