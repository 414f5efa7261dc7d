"""Which bands hold codes, and how the others are mixed into one image to match by."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.engine.survey import sample_windows, scattered_windows
from geofuse.io.sources.source import Source
from geofuse.io.sources.views import BandMean
from geofuse.ops.filters import MaskedDetail, blur
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch, pool

_CODE_NAME = re.compile(
    r"(?<![a-z])(b?qa|qc|quality|scl|udm|msk|(f|cf|cloud|data|water|snow|bit)?mask|flags?|class(es|ification)?"
    r"|land[ _]?(cover|use)|lulc|labels?)(?![a-z])"
)
_SIDE = 64
_FEW, _SOME = 16, 64  # values
_IN_PATCHES = 0.6  # the share of pixels that equal their neighbour
_CANCELLED = 0.25  # of the power of the bands' detail, left in their mean


@dataclass(frozen=True, eq=False)
class Bands:
    source: Source
    codes: Sequence[int]  # the bands of quality flags or classes
    samples: Sequence[Patch]

    @classmethod
    def of(cls, source: Source) -> "Bands":
        box = source.grid.box
        samples = list(map(source.read, sample_windows(box, _SIDE, source.valid_share)))
        named = [at for at, band in enumerate(source.metadata.bands) if _CODE_NAME.search((band.name or "").lower())]
        few = [at for at in range(source.count) if at not in named and _holds_codes(samples, at)]
        if few:  # the few windows may all lie on water or cloud
            more = [*samples, *map(source.read, scattered_windows(box))]
            few = [at for at in few if _holds_codes(more, at)]
        return cls(source, sorted(named + few), samples)

    @property
    def spare_value(self) -> float:
        """A nodata value that is none of the samples'."""
        if np.dtype(self.source.dtype).kind == "f":
            return np.nan
        limits = np.iinfo(self.source.dtype)
        top = min(limits.max, 2**24 - 1)  # float32 holds it
        free = np.arange(top, max(top - 256, limits.min - 1), -1)
        for bands in (self.codes, range(self.source.count)):
            seen = [patch.valid_values(band) for patch in self.samples for band in bands]
            unseen = free[~np.isin(free, np.concatenate([[], *seen]))]
            free = unseen if len(unseen) else free
        return float(free[0])

    def mixes(self) -> tuple[Source, Source, bool]:
        """Return the mean, a mix in which no band cancels or drowns another, and whether they cancel in the mean."""
        present = [at for at in range(self.source.count) if any(len(one.valid_values(at)) for one in self.samples)]
        used = [at for at in present if at not in self.codes] or present or [0]
        weights: Doubles = np.zeros((2, self.source.count))
        weights[:, used] = 1 / len(used)
        mean = BandMean(self.source, weights[0])
        masks = [np.asarray(patch.band_validity[used].all(axis=0)) for patch in self.samples]
        if len(used) == 1 or not any(mask.any() for mask in masks):
            return mean, mean, False
        details = (
            MaskedDetail(mask, (3, 3)).each(np.where(mask, patch.pixels[used], 0))
            for patch, mask in zip(self.samples, masks, strict=True)
        )
        detail = pool((np.array([blur(band, (1, 1)) for band in one]) for one in details), masks).astype(float)
        covariance = detail @ detail.T
        spread = np.sqrt(covariance.diagonal()) + 1e-30
        leading = np.linalg.eigh(covariance / np.outer(spread, spread))[1][:, -1]
        weights[1, used] = leading * spread.mean() / np.maximum(spread, 1e-6 * spread.max()) / len(used)
        cancel = covariance.sum() < _CANCELLED * np.abs(covariance).sum()
        return mean, BandMean(self.source, weights[1]), bool(cancel)


def _holds_codes(samples: Sequence[Patch], band: int) -> bool:
    """Codes are few, or lie in patches with jumps between them. A dim band has few values too, but shades off."""
    values = np.unique(np.concatenate([[], *(patch.valid_values(band) for patch in samples)]))
    if not _FEW < len(values) <= _SOME:
        return 0 < len(values) <= _FEW
    steps = np.concatenate(
        [np.diff(np.where(patch.band_validity[band], patch.pixels[band], np.nan)).ravel() for patch in samples]
    )
    jumps = np.abs(steps[np.abs(steps) > 0])
    in_patches = len(jumps) < (1 - _IN_PATCHES) * np.isfinite(steps).sum()
    return bool(in_patches and (not len(jumps) or np.median(jumps) > 2.5 * np.diff(values).min()))
