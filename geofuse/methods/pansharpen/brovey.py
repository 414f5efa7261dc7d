"""The Brovey transform (Gillespie et al., 1987): every band times pan over intensity."""

from dataclasses import dataclass

import numpy as np

from geofuse.errors import OptionError
from geofuse.grid import Box
from geofuse.methods.pansharpen.interpolate import Interpolation
from geofuse.methods.pansharpen.protocol import PairSurvey
from geofuse.ops.jit import Image, kernel
from geofuse.ops.patch import Pair


@dataclass(frozen=True)
class Brovey(Interpolation):
    weights: Image
    pan_scale: float
    pan_offset: float
    darkest: float  # the least intensity that is divided by

    def fuse(self, pair: Pair, tile: Box, out: Image) -> None:
        super().fuse(pair, tile, out)
        scale, offset, darkest = np.array([self.pan_scale, self.pan_offset, self.darkest], np.float32)
        modulate(out, self.weights, pair.pan.crop(tile).pixels[0], scale, offset, darkest)


def fit(survey: PairSurvey, weights: list[float] | None, match: str) -> Brovey:
    optics = survey.calibration
    count = len(optics.bands)
    if weights is not None and len(weights) != count:
        raise OptionError(f"-p weights: {len(weights)} weights for {count} bands. Give one weight a band.")
    weights = weights or [1 / count] * count

    intensities, lows = [], []
    for pair in survey.samples:
        mask = pair.comparable(optics.joint)
        intensities.append(np.array(weights) @ np.abs(pair.ms.pixels[:, mask]))
        lows.append(pair.observe(optics.joint)[mask])
    intensity, low = np.concatenate(intensities), np.concatenate(lows, dtype=np.float64)

    scale, offset, darkest = 1.0, 0.0, 1e-30
    if len(low):
        darkest = max(1e-3 * float(np.abs(intensity).mean()), darkest)
        if match == "moments":  # on the degraded pan, so that the detail keeps its amplitude
            textured = low.std() > 1e-5 * np.abs(low).mean()
            scale = float(intensity.std() / low.std()) if textured else 0.0
            offset = float(intensity.mean() - scale * low.mean())
    measured = {"weights": weights, "pan_scale": scale, "pan_offset": offset}
    return Brovey(optics.bands, np.array(weights, np.float32), scale, offset, darkest, measured=measured)


@kernel
def modulate(
    bands: Image, weights: Image, pan: Image, scale: np.float32, offset: np.float32, darkest: np.float32
) -> None:
    count, height, width = bands.shape
    factor = np.empty(width, np.float32)
    for y in range(height):
        for x in range(width):
            factor[x] = 0
        for band in range(count):
            row, weight = bands[band, y], weights[band]
            for x in range(width):
                factor[x] += weight * abs(row[x])  # signed bands could cancel to nothing
        sharp = pan[y]
        for x in range(width):
            intensity = max(factor[x], darkest)
            factor[x] = max(scale * sharp[x] + offset, np.float32(0)) / intensity
        for band in range(count):
            row = bands[band, y]
            for x in range(width):
                row[x] *= factor[x]
