"""The observation model, ``coarse = sample(blur(shift(fine)))``, and the way back to the fine grid."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from geofuse.grid import YX, AxisMap, Box, Drift, GridMap
from geofuse.ops.filters import gaussian_radius, response
from geofuse.ops.jit import Doubles, Indices, kernel
from geofuse.ops.lanes import greater, lesser
from geofuse.ops.resample import ONE_STRIP, Resampler, Taps, gaussian_at, interpolated_at, keys

CUBIC_RADIUS = 2  # coarse pixels
_STRIP_STEP = 0.03  # coarse pixels; the most that a drift may change from one strip to the next
_WIDEST_STRIP = 1024
_Kernel = Literal["cubic", "linear"]


def sigma_for_mtf(gain: float) -> float:
    """Return the width, in pixels, of the Gaussian with this gain at their Nyquist frequency."""
    return math.sqrt(-2 * math.log(gain)) / math.pi


def mtf_for_sigma(sigma: float) -> float:
    return math.exp(-0.5 * (math.pi * sigma) ** 2)


@dataclass(frozen=True, slots=True)
class Optics:
    """How a coarse band sees the fine grid, in fine pixels.

    A coarse pixel shows the ground that lies ``shift`` from where its georeferencing puts it, through a
    Gaussian blur of ``sigma``.
    """

    shift: YX
    sigma: YX

    @property
    def radius(self) -> int:
        """Of the blur's taps, in fine pixels."""
        return gaussian_radius(max(self.sigma)) + 3

    def coarse_sigma(self, mapping: GridMap) -> YX:
        return self.sigma[0] / mapping.ratio[0], self.sigma[1] / mapping.ratio[1]


def observation(mapping: GridMap, optics: Optics, fine: Box, coarse: Box, density: int = 1) -> Resampler:
    """Return ``A``, which takes the pixels of ``fine`` to what the band would see in ``coarse``.

    If the coarse grid has ``density`` pixels to one of the band's, it follows a drift in the same strips as the band.
    """
    passes = _passes(mapping.shifted(optics.shift), coarse, fine, density)
    rows, cols = (_taps(one, sigma) for one, sigma in zip(passes, optics.sigma, strict=True))
    return Resampler(rows, cols, upsamples=False)


def upsampling(mapping: GridMap, optics: Optics, coarse: Box, fine: Box, linear: bool = False) -> Resampler:
    """Return ``C``, cubic convolution from ``coarse`` to ``fine`` that undoes the shift; or its bilinear twin."""
    passes = _passes(mapping.shifted(optics.shift), coarse, fine)
    rows, cols = (_taps(one, "linear" if linear else "cubic") for one in passes)
    return Resampler(rows, cols, upsamples=True)


def round_trip_gain(sigma: float, frequencies: Doubles) -> Doubles:
    """Return the gain of ``A C`` along one axis; ``sigma`` and ``frequencies`` are per coarse pixel."""
    support = np.linspace(-CUBIC_RADIUS, CUBIC_RADIUS, 161)
    lags = np.arange(gaussian_radius(sigma) + CUBIC_RADIUS + 1)
    taps = np.exp(-0.5 * ((lags[:, None] - support) / sigma) ** 2) @ keys(support)
    return response(taps, frequencies) / (2 * taps.sum() - taps[0])


@dataclass(frozen=True, slots=True)
class _Pass:
    """The mapping along one axis, between a run of coarse pixels and a run of fine ones."""

    axis: AxisMap
    coarse: tuple[int, int]
    fine: tuple[int, int]
    strips: "_Strips | None" = None


@dataclass(frozen=True, eq=False)
class _Strips:
    edges: Indices
    knots: Doubles  # fine coordinates along the pass
    drift: Doubles  # for each strip, at each knot

    def at(self, places: Doubles, arrived: bool) -> Doubles:
        """Return each strip's drift, of the pixels that start from these places or have ``arrived`` there."""
        out = np.empty((len(self.drift), len(places)))
        _interpolate(places, self.knots - (0 if arrived else 1) * self.drift, self.drift, out)
        return out


@kernel
def _interpolate(places: Doubles, knots: Doubles, values: Doubles, out: Doubles) -> None:
    """As ``np.interp`` for each row of the knots and the values."""
    last = knots.shape[1] - 1
    for row in range(len(out)):
        own, known = knots[row], values[row]
        least, most, start, stop, value, slope = own[0], own[last], 1.0, 0.0, 0.0, 0.0
        for at in range(len(places)):
            place = lesser(greater(places[at], least), most)
            if not start <= place <= stop:
                k = 0
                while place > own[k + 1]:
                    k += 1
                start, stop, value = own[k], own[k + 1], known[k]
                slope = (known[k + 1] - value) / (stop - start)
            out[row, at] = value + (place - start) * slope


def _passes(mapping: GridMap, coarse: Box, fine: Box, density: int = 1) -> tuple[_Pass, _Pass]:
    """Between the two passes an image has coarse rows and fine columns, so those are what the strips split."""
    row_strips = col_strips = None
    if drift := mapping.drift:
        tall, wide = (density * ratio for ratio in mapping.ratio)
        row_strips = _row_strips(drift, fine.left, fine.right, tall)
        col_strips = _col_strips(drift, coarse.top, coarse.bottom, mapping.rows, wide)
    return (
        _Pass(mapping.rows, (coarse.top, coarse.bottom), (fine.top, fine.bottom), row_strips),
        _Pass(mapping.cols, (coarse.left, coarse.right), (fine.left, fine.right), col_strips),
    )


@lru_cache(maxsize=512)  # a column of tiles has the same
def _row_strips(drift: Drift, left: int, right: int, tall: float) -> _Strips:
    knots, (edges, middles) = drift.knots(drift.box)[0], _split(left, right, drift.shear[0] / tall)
    return _Strips(edges, knots, drift.over(knots, middles)[0].T.copy())


@lru_cache(maxsize=64)
def _col_strips(drift: Drift, top: int, bottom: int, rows: AxisMap, wide: float) -> _Strips:
    knots, (edges, middles) = drift.knots(drift.box)[1], _split(top, bottom, drift.shear[1] * abs(rows.scale) / wide)
    return _Strips(edges, knots, drift.over(rows.at(middles), knots)[1])


def _split(start: int, stop: int, slope: float) -> tuple[Indices, Doubles]:
    """Return the edges and the middles of strips that are anchored to the scene, not to the tile."""
    width = 2 ** max(math.floor(math.log2(_STRIP_STEP / max(slope, _STRIP_STEP / _WIDEST_STRIP))), 0)
    edges = np.arange(start // width, -(-stop // width) + 1, dtype=np.intp) * width
    return edges.clip(start, stop) - start, edges[:-1] + width / 2


def _taps(one: _Pass, kind: float | _Kernel) -> Taps:
    """Return the taps that observe under a blur of this sigma, or that upsample by this kernel."""
    return _recent_taps(one, kind) if one.strips else _shared_taps(one, kind)


def _build_taps(one: _Pass, kind: float | _Kernel) -> Taps:
    strips, edges = one.strips, one.strips.edges if one.strips else ONE_STRIP
    if isinstance(kind, str):
        places = AxisMap(1).centres(*one.fine)
        if strips:
            places = places - strips.at(places, arrived=True)
        places = one.axis.inverse().at(places) - one.coarse[0]
        return interpolated_at(places, one.coarse[1] - one.coarse[0], edges, linear=kind == "linear")
    places = one.axis.centres(*one.coarse)
    if strips:
        places = places + strips.at(places, arrived=False)
    return gaussian_at(places - one.fine[0], kind, one.fine[1] - one.fine[0], edges)


_recent_taps = lru_cache(maxsize=8)(_build_taps)  # a tile observes several images in the same way
_shared_taps = lru_cache(maxsize=512)(_build_taps)  # without a drift, a row or a column of tiles has the same
