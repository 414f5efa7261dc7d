"""The gain and the offset between two aligned frames."""

from collections.abc import Sequence

import numpy as np

from geofuse.estimation.agreement import Agreement
from geofuse.estimation.consensus import MAD, smoothed, tukey
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch

_SIGMA = 1.5  # pixels; finer detail differs with the viewing angle and the aliases
_AGREED = 1.0  # a weight; about a local correlation of 0.7
_ROUNDS = 4
_OUTLYING = 4.7  # standard deviations


def match_brightness(
    references: Sequence[Patch], frames: Sequence[Patch], band: int, unit: float
) -> tuple[float, float]:
    """Return the gain and the offset that bring a frame to the reference, from where both show the same ground."""
    parts, sigma = [], _SIGMA * unit
    for reference, frame in zip(references, frames, strict=True):
        mask = reference.band_validity[band] & frame.band_validity[band]
        images = reference.pixels[band], frame.pixels[band]
        pair, cover = Agreement.of(*images, mask, sigma), mask.astype(np.float32)
        levels = [smoothed(np.where(mask, image, 0), cover, (sigma, sigma), 1e-9) for image in images]
        values = pair.weight, pair.fixed.power, pair.moving.power, *levels
        parts.append(np.array([one[pair.weight > _AGREED] for one in values], float))
    agreement, wanted_power, own_power, wanted, own = np.concatenate(parts, axis=1)
    if not len(agreement):
        return 1.0, 0.0

    # The local contrast gives a first gain that no cloud can sway; a line through the levels then refines it.
    gain = float(np.sqrt(_weighted_median(wanted_power / np.maximum(own_power, 1e-60), agreement)))
    for _ in range(_ROUNDS):
        residual = wanted - gain * own
        residual -= _weighted_median(residual, agreement)
        scatter = MAD * _weighted_median(np.abs(residual), agreement)
        weights = agreement * tukey(residual / (_OUTLYING * scatter + 1e-30))
        spreads = [np.sqrt(np.cov(one, aweights=weights, bias=True)) for one in (wanted, own)]
        gain = float(spreads[0] / spreads[1]) if all(spreads) else gain
    # Between dates, the ground and the air change too. A gain counts only as far as it explains more than it leaves,
    # or one frame's chance contrast would be forced on all.
    explained = (gain - 1) * spreads[1]
    gain = 1 + (gain - 1) * max(1 - (scatter / explained) ** 2, 0) if explained and 0.5 < gain < 2 else gain
    return float(gain), _weighted_median(wanted - gain * own, agreement)


def _weighted_median(values: Doubles, weights: Doubles) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])
