"""Recognising an MS that was enlarged before delivery."""

from collections.abc import Sequence

import numpy as np

from geofuse.calibration.optics import Calibration
from geofuse.ops.binning import Bins
from geofuse.ops.patch import Pair

# MS pixels. Sensors sample their optics at a sigma of 0.4 to 0.7, so a blur of twice this means that
# the pixels were interpolated, and that averaging them down loses next to nothing.
_NATIVE_SIGMA = 0.6
_MOST_REPEATS = 16
_FEWEST_CHANGES = 8


def native_bins(samples: Sequence[Pair], calibration: Calibration) -> Bins:
    """Return the blocks of MS pixels that each stand for one pixel of the sensor."""
    (down, top), (across, left) = _repeats(samples, 0), _repeats(samples, 1)
    if down > 1 and across > 1:
        return Bins((down, across), (top, left))
    size = max(int(min(calibration.joint.coarse_sigma(samples[0].mapping)) / _NATIVE_SIGMA), 1)
    return Bins((size, size))


def _repeats(samples: Sequence[Pair], axis: int) -> tuple[int, int]:
    """Return how many times each pixel is repeated along an axis, and where a run starts."""
    changes = []
    for pair in samples:
        pixels = np.moveaxis(pair.ms.pixels, axis + 1, 0)
        valid = np.moveaxis(pair.ms.complete, axis, 0)
        differs = ((pixels[1:] != pixels[:-1]).any(axis=1) & valid[1:] & valid[:-1]).any(axis=1)
        changes.append(np.flatnonzero(differs) + 1 + (pair.ms.box.top, pair.ms.box.left)[axis])
    starts = np.unique(np.concatenate(changes))
    if len(starts) < _FEWEST_CHANGES:
        return 1, 0
    period = int(np.gcd.reduce(np.diff(starts)))
    return (period, int(starts[0]) % period) if period <= _MOST_REPEATS else (1, 0)
