"""A pansharpening method, fitted to a scene and applied to its tiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geofuse.calibration.optics import Calibration
from geofuse.calibration.scene import calibrate_scene
from geofuse.engine.reading import Alignment, PairReader
from geofuse.engine.survey import sample_windows
from geofuse.errors import InputError
from geofuse.grid import Box, Drift, GridMap
from geofuse.io.source import Source
from geofuse.methods.pansharpen.bounds import Bounds
from geofuse.methods.pansharpen.protocol import Fusion, PairSurvey
from geofuse.methods.registry import Method
from geofuse.ops import scratch
from geofuse.ops.observation import Optics, mtf_for_sigma
from geofuse.ops.patch import Patch

_SAMPLE_MARGIN = 4  # MS pixels of pan around a sample, for the blur and a small shift


@dataclass(frozen=True)
class FusedSource:
    reader: PairReader
    calibration: Calibration
    drift: Drift | None
    alignment: Alignment
    fusion: Fusion
    bounds: Bounds
    ranges: list[list[float]]  # of most of the values in each band

    @property
    def leaves_gaps(self) -> bool:
        """Whether the MS's footprint may miss some of the area."""
        return self.alignment.footprint != self.reader.mapping or self.reader.mapping.drift is not None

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
            "drift": np.ptp(self.drift.nodes, axis=(1, 2)).tolist() if self.drift else [0.0, 0.0],
            "bands": [describe(optics) for optics in self.calibration.bands],
            **self.fusion.measured,
        }

    def read(self, tile: Box) -> Patch:
        """Return a box of the pan's grid."""
        reach = self.fusion.reach
        pair, valid = self.reader.tile(tile, self.alignment, reach.ms, reach.pan)
        if pair is None:
            return Patch.blank(tile, len(self.alignment.shifts))
        pixels = scratch.empty((len(self.alignment.shifts), *tile.shape))
        self.fusion.fuse(pair, tile, pixels)
        self.bounds.apply(pixels, tile, pair.ms, [pair.mapping.shifted(shift) for shift in self.alignment.shifts])
        return Patch(tile, pixels, None if valid is None else np.broadcast_to(valid, pixels.shape))


def find_windows(pan: Source, ms: Source, mapping: GridMap, area: Box) -> list[Box]:
    """Return the survey's windows, on the MS grid."""
    covered = mapping.behind(area) & ms.grid.box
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
    samples, drift, calibration = calibrate_scene(reader.samples(windows, _SAMPLE_MARGIN), area, align)
    shifts = [optics.shift for optics in calibration.bands]
    alignment = Alignment.of(reader.mapping, drift, calibration.joint.shift, shifts)
    fusion = method.fit(PairSurvey(samples, calibration), settings)
    ranges = np.percentile(np.hstack([pair.ms.pixels[:, pair.ms.complete] for pair in samples]), [2, 98], axis=1).T
    return FusedSource(reader, calibration, drift, alignment, fusion, Bounds.of(samples, dtype), ranges.tolist())


def _window_side(mapping: GridMap, count: int) -> int:
    """In MS pixels: more where the MS may be an enlargement, fewer where memory would run high."""
    ratio = max(mapping.ratio)
    side = max(96, 192 / ratio) * min((16 / count) ** 0.5, 1)
    return round(max(min(side, 768 / ratio), 32))
