"""Band values, small enough to embed in a page. ``scripts/pixels.js`` unpacks them.

Every band is a weighted sum of planes of whole numbers. The methods' results are much alike, so their planes are their
principal components, of which most round to nearly nothing. Each band carries the greatest error that this left in it.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.ops.jit import Doubles, Image, Mask
from geofuse.report.content import Layer

Plane = NDArray[np.int32]
Scale = tuple[float, float]  # a level, and the step from it

_RESULT_STEPS = 64, 1024  # over a band's usual range. With the fewest, the typical error is under a grey level
_BEST_FINER = 4  # the best result is the one whose values will be read
_FINER = 8, 4, 2  # where there is room
_INPUT_STEPS = 4096  # where the values are not whole numbers
_MOST_STEPS = 2**20  # sums and differences of these fit in 32 bits
_ESCAPE = 255


def packed(layers: Sequence[Layer], bands: Sequence[int], room: float) -> dict[str, Any]:
    """Return the planes of a window, and for each layer how to make those of its bands from them.

    The results are kept finer if they then take no more than ``room`` bytes.
    """
    planes: list[Plane] = []
    images = [one.patch.pixels[[0] if one.role == "pan" else list(bands)] for one in layers]
    valids = [one.patch.complete & np.isfinite(image).all(axis=0) for one, image in zip(layers, images, strict=True)]
    made = [at for at, one in enumerate(layers) if one.role in ("result", "upsampled")]
    truth = next((image for one, image in zip(layers, images, strict=True) if one.role == "truth"), None)
    scales = _scales(images[made[0]], truth, valids[made[0]] & valids[0])
    results = [
        (band, (level, step / (_BEST_FINER if at == made[0] else 1)), valids[at])
        for at in made
        for band, (level, step) in zip(images[at], scales, strict=True)
    ]
    together = _together(results, room, planes)
    recipes = {at: together[len(bands) * place : len(bands) * (place + 1)] for place, at in enumerate(made)}
    described = []
    for at, (image, valid) in enumerate(zip(images, valids, strict=True)):
        own = recipes[at] if at in recipes else [_alone(band, valid, planes) for band in image]
        described.append({"bands": own, "mask": None if valid.all() else len(planes)})
        planes += [] if valid.all() else [valid.astype(np.int32)]
    return {"layers": described, **_compressed(planes)}


def _alone(band: Image, valid: Mask, planes: list[Plane]) -> dict[str, Any]:
    """Whole numbers are kept exactly."""
    values = band[valid].astype(float)
    level, span = _level_and_span(values)
    whole = np.array_equal(values, np.rint(values)) and np.abs(values - level).max(initial=0) < _MOST_STEPS
    level, step = (round(level), 1.0) if whole else (level, span / _INPUT_STEPS)
    planes.append(np.rint(_in_steps(band, valid, level, step)).astype(np.int32))
    return _recipe(values, planes[-1][valid], level, step, len(planes) - 1, [1])


def _scales(best: Image, truth: Image | None, valid: Mask) -> list[Scale]:
    """The steps are finer where they would else show in the map of the best result's error."""
    scales = []
    for at, band in enumerate(best):
        level, span = _level_and_span(band[valid])
        error = span if truth is None or not valid.any() else np.abs(band - truth[at])[valid].mean(dtype=float)
        scales.append((level, float(np.clip(error, span / _RESULT_STEPS[1], span / _RESULT_STEPS[0]))))
    return scales


def _together(bands: Sequence[tuple[Image, Scale, Mask]], room: float, planes: list[Plane]) -> list[dict[str, Any]]:
    shape = bands[0][0].shape
    rows = np.empty((len(bands), math.prod(shape)), np.float32)
    for row, (band, scale, valid) in zip(rows, bands, strict=True):
        row[:] = _in_steps(band, valid, *scale).ravel()
    # The weights are written with few digits, so the components are solved for after they are rounded.
    weights = np.linalg.eigh((rows @ rows.T).astype(float))[1][:, ::-1].round(4)
    components = np.linalg.inv(weights).astype(np.float32) @ rows
    finer = next((one for one in _FINER if _size(components.reshape(-1, *shape), one) <= room), 1)
    np.rint(np.multiply(components, finer, out=components), out=components)
    used, first = components.any(axis=1), len(planes)
    weights, components = weights[:, used], components[used]
    planes += list(components.astype(np.int32).reshape(-1, *shape))
    np.matmul(weights.astype(np.float32), components, out=rows)
    return [
        _recipe(band[valid].astype(float), row[valid.ravel()], level, step / finer, first, own.tolist())
        for (band, (level, step), valid), row, own in zip(bands, rows, weights, strict=True)
    ]


def _size(components: Image, finer: int) -> float:
    """Return about how many bytes they would take, by a strip through their middle."""
    height = components.shape[1]
    strip = np.rint(finer * components[:, height * 15 // 32 : height * 17 // 32 + 1]).astype(np.int32)
    return len(_compressed(list(strip))["planes"]) * height / strip.shape[1]


def _level_and_span(values: NDArray[Any]) -> tuple[float, float]:
    low, level, high = np.percentile(values.astype(float), [0.5, 50, 99.5]).tolist() if values.size else (0, 0, 0)
    return level, max(high - low, 1e-3 * abs(level)) or 1.0


def _in_steps(band: Image, valid: Mask, level: float, step: float) -> Doubles:
    return ((np.where(valid, band, np.float64(level)) - level) / step).clip(-_MOST_STEPS, _MOST_STEPS)


def _recipe(
    values: Doubles, steps: NDArray[Any], level: float, step: float, first: int, weights: list[float]
) -> dict[str, Any]:
    """The page keeps to the true range, so that rounding never shows a value that no pixel reaches."""
    low, high = (float(values.min()), float(values.max())) if values.size else (level, level)
    error = float(np.abs((level + step * steps.astype(float)).clip(low, high) - values).max(initial=0))
    return {"level": level, "step": step, "first": first, "weights": weights, "range": [low, high], "error": error}


def _compressed(planes: Sequence[Plane]) -> dict[str, Any]:
    """A byte a pixel, and after them all the few numbers that need more."""
    orders, small, large = [], [], []
    for plane in planes:
        across = np.diff(plane, axis=1, prepend=np.int32(0))
        choices = plane, across, np.diff(across, axis=0, prepend=np.int32(0))
        orders.append(int(np.argmin([np.sqrt(np.abs(one[::3]), dtype=np.float32).sum() for one in choices])))
        signed = choices[orders[-1]].ravel()
        folded = ((signed << 1) ^ (signed >> 31)).view(np.uint32)
        small.append(np.minimum(folded, _ESCAPE).astype(np.uint8).tobytes())
        large.append(signed[folded >= _ESCAPE].astype("<i4").tobytes())
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # longer matches are chance, and cost more than they save
    stream = packer.compress(b"".join(small + large)) + packer.flush()
    return {"differences": orders, "planes": base64.b64encode(stream).decode()}
