"""A pansharpening method, fitted to a scene and applied to its tiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.calibration.optics import Calibration, calibrate
from geofuse.engine.reading import PairReader
from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError
from geofuse.grid import YX, Box, GridMap
from geofuse.io.source import Source
from geofuse.methods.pansharpen.protocol import Fusion, PairSurvey
from geofuse.methods.registry import Method
from geofuse.ops import scratch
from geofuse.ops.jit import Image
from geofuse.ops.observation import Optics, mtf_for_sigma
from geofuse.ops.patch import Pair, Patch, under

_SAMPLE_MARGIN = 4  # MS pixels of pan around a sample, for the blur and a small shift


@dataclass(frozen=True)
class FusedSource:
    reader: PairReader
    area: Box  # the output, on the pan's grid
    calibration: Calibration
    fusion: Fusion
    floor_at_zero: bool

    @property
    def footprint_shift(self) -> YX:
        return self.reader.footprint_shift(self.calibration.joint.shift)

    @property
    def measured(self) -> dict[str, Any]:
        def describe(optics: Optics) -> dict[str, Any]:
            gains = [round(mtf_for_sigma(sigma), 4) for sigma in optics.coarse_sigma(self.reader.mapping)]
            return {"shift": optics.shift, "blur_sigma": optics.sigma, "mtf_at_nyquist": gains}

        return {
            "ratio": self.reader.mapping.ratio,
            "calibrated": self.calibration.measured,
            "explained": self.calibration.explained,
            **describe(self.calibration.joint),
            "bands": [describe(optics) for optics in self.calibration.bands],
            **self.fusion.measured,
        }

    def read(self, box: Box) -> Patch:
        """Return a box of the output."""
        tile, reach = box.moved(self.area.top, self.area.left), self.fusion.reach
        shifts = [optics.shift for optics in self.calibration.bands]
        pair, valid = self.reader.tile(tile, shifts, self.footprint_shift, reach.ms, reach.pan)
        if pair is None:
            return Patch.blank(box, len(shifts))
        pixels = scratch.empty((len(shifts), *tile.shape))
        self.fusion.fuse(pair, tile, pixels)
        if self.floor_at_zero:
            self._floor(pixels, pair, tile)
        return Patch(box, pixels, None if valid is None else np.broadcast_to(valid, pixels.shape))

    def _floor(self, pixels: Image, pair: Pair, tile: Box) -> None:
        """Cut off undershoot, but not where the MS itself is negative: the survey may have missed that."""
        if pair.ms.pixels.min() >= 0:
            np.maximum(pixels, 0, out=pixels)
        else:
            mapping = pair.mapping.shifted(self.footprint_shift)
            np.maximum(pixels, 0, out=pixels, where=~under(pair.ms.pixels < 0, pair.ms.box, mapping, tile))


def find_windows(pan: Source, ms: Source, mapping: GridMap, area: Box) -> list[Box]:
    """Return the survey's windows, on the MS grid."""
    covered = mapping.inverse().touching(area) & ms.grid.box
    windows = sample_windows(covered, _window_side(mapping, ms.count), PairReader(pan, ms, mapping).valid_share)
    if not windows:
        raise InputError(
            f"{ms.name}: no pixel is valid in all its bands and in {pan.name}. Check their nodata values and masks."
        )
    return windows


def fit_fusion(
    reader: PairReader,
    area: Box,
    windows: list[Box],
    method: Method,
    settings: Mapping[str, Any],
    align: bool,
    dtype: str,
) -> FusedSource:
    samples = reader.samples(windows, _SAMPLE_MARGIN)
    calibration = calibrate(samples, align)
    fusion = method.fit(PairSurvey(samples, calibration), settings)
    # An unsigned type floors its values anyway.
    floor_at_zero = np.dtype(dtype).kind != "u" and all(pair.ms.pixels.min() >= 0 for pair in samples)
    return FusedSource(reader, area, calibration, fusion, floor_at_zero)


def _window_side(mapping: GridMap, count: int) -> int:
    """In MS pixels: more where the MS may be an enlargement, fewer where memory would run high."""
    ratio = max(mapping.ratio)
    side = max(96, 192 / ratio) * min((16 / count) ** 0.5, 1)
    return round(max(min(side, 768 / ratio), 32))
