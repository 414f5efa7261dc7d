"""Fitting a scene to what the toolbox of Vivone et al. takes: nested arrays of counts, and a table of MTFs."""

import math
from collections.abc import Sequence

import numpy as np

from geofuse.errors import InputError, Warn
from geofuse.grid import Box
from geofuse.inputs.pair import Scene
from geofuse.io.sources.source import Source
from geofuse.io.sources.warped import Warped
from geofuse.ops.patch import Patch
from geofuse.pipelines.scoring import peak_of
from geofuse.pipelines.toolbox import Nesting
from geofuse.quality import blocks
from geofuse.quality.toolbox import DEFAULT_MTF, MOST_COUNT
from geofuse.sensors.catalogue import PAN

_REMEDY = "Leave out `protocol` for geofuse's own scores."
_EXACT = 0.02  # pan pixels


def nest(scene: Scene, warn: Warn) -> Nesting:
    """Images of matching sizes are paired corner to corner, as in the toolbox; others at the nearest pan pixel."""
    pan, ms, mapping = scene.pan, scene.ms, scene.placement.mapping
    if not scene.layers.has_pan or pan.count > 1:
        raise InputError(f"{ms.name}: has no pan band, which the toolbox's scores need. {_REMEDY}")
    axes, ratio = (mapping.rows, mapping.cols), 2 ** max(round(math.log2(mapping.ratio[0])), 1)
    if max(abs(own - ratio) * size for own, size in zip(mapping.ratio, ms.grid.shape, strict=True)) > ratio:
        found = " by ".join(dict.fromkeys(f"{own:.5g}" for own in mapping.ratio))
        raise InputError(
            f"{ms.name}: its pixels are {found} times those of {pan.name}, and the toolbox's interpolator takes only "
            f"2, 4, 8 and so on. {_REMEDY}"
        )
    drift = mapping.drift.furthest if mapping.drift else 0.0
    if isinstance(ms, Warped) or min(axis.scale for axis in axes) < 0 or drift > ratio:
        raise InputError(f"{ms.name}: its rows do not run along those of {pan.name}, as the toolbox needs. {_REMEDY}")

    # Where the first and the last MS pixel would each put the corner, for rows and for columns.
    sizes = zip(axes, ms.grid.shape, strict=True)
    ends = np.array([(axis.offset, axis.offset + (axis.scale - ratio) * size) for axis, size in sizes])
    # A tie goes to the pixel before, since the toolbox itself puts the MS half a pan pixel further on.
    origin = np.ceil(ends.mean(axis=1) - 0.5 - _EXACT).astype(int)
    if pan.grid.shape == ms.grid.finer(ratio).shape and np.abs(ends).max() < ratio:
        origin[:] = 0
    if (apart := np.abs(ends - origin[:, None]).max() + drift) > _EXACT:
        warn(f"{ms.name}: its pixels lie up to {apart:.2f} pan pixels off those that the toolbox pairs them with.")
    return Nesting(ratio, (int(origin[0]), int(origin[1])))


def whole_blocks_of(area: Box, nesting: Nesting, ms: Source, warn: Warn) -> Box:
    """The toolbox refuses other sizes, so its users crop them."""
    inner = nesting.fine(nesting.coarse(area) & ms.grid.box)
    height, width = (size - size % blocks.SIDE for size in inner.shape)
    if min(height, width) <= 0:
        raise InputError(
            f"{ms.name}: the area holds no block of {blocks.SIDE} x {blocks.SIDE} pan pixels. Give a larger one."
        )
    if (height, width) != area.shape:
        warn(
            f"The toolbox takes only whole blocks, so {width} x {height} of the {area.shape[1]} x "
            f"{area.shape[0]} pan pixels are scored, from column {inner.left} and row {inner.top}."
        )
    return Box(0, 0, height, width).moved(inner.top, inner.left)


def tabled_gains(scene: Scene, warn: Warn) -> list[float]:
    """Return each band's MTF at Nyquist."""
    sensor = scene.layers.ms[0].sensor or scene.layers.pan[0].sensor
    known = [sensor and sensor.band(next(iter(band.aliases), band.name)) for band in scene.ms.metadata.bands]
    gains = [(band and band.mtf) or (sensor and sensor.mtf) for band in known]
    default = f"the toolbox's default MTF of {DEFAULT_MTF}"
    if not sensor:
        warn(f"{scene.ms.name}: its sensor is unknown, so its bands get {default}. Pass `sensor`.")
    elif not all(gains) and any(band.mtf for band in sensor.bands if band.name != PAN):
        warn(f"{scene.ms.name}: some bands are not known as those of {sensor.title}, and get {default}.")
    return [gain or DEFAULT_MTF for gain in gains]


def holds_counts(name: str, samples: Sequence[Patch], warn: Warn) -> bool:
    """Whether the toolbox's rounding to 16 bits leaves the image standing."""
    values = np.concatenate([patch.pixels[patch.band_validity] for patch in samples])
    if not values.size or (peak_of(samples) > 1 and ((values >= 0) & (values <= MOST_COUNT)).mean() > 0.99):
        return True
    warn(f"{name}: is not in DN from 0 to {MOST_COUNT}, so it is not rounded to those for Q2n as the toolbox would.")
    return False
