"""The MS as it would be without its local shifts, so that every method finds it where the scene's shift puts it.

Resampling an aliased band moves its aliasing to the wrong place. The pan's view has the same aliasing, and is known at
both places, so for a band ``m`` with the gain ``g``::

    m' = unshift(m) + g * (p at no shift - unshift(p at the shifts))
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geofuse.estimation import local_shift
from geofuse.estimation.band_offsets import registered
from geofuse.estimation.cloud_mask import find_saturation
from geofuse.estimation.local_shift import CELLS, by_pixel, measure_cells
from geofuse.grid import Box, GridMap, Place
from geofuse.ops import scratch, unshift
from geofuse.ops.binning import Bins
from geofuse.ops.fill import fill
from geofuse.ops.filters import BINOMIAL, MaskedDetail, dilate, separable
from geofuse.ops.jit import Doubles, Image, kernel
from geofuse.ops.lanes import extremes, floor, greater, lesser, runs, where
from geofuse.ops.mixing import mix
from geofuse.ops.observation import CUBIC_RADIUS, Optics, upsampling
from geofuse.ops.patch import Pair, Patch, pool
from geofuse.ops.resample import within
from geofuse.ops.spline_grid import MARGIN, MAX_SHIFT, SplineGrid

# Lengths are in native MS pixels.
_UNSHIFT_HALO = round(MAX_SHIFT) + unshift.RADIUS
_DETAIL = 1.3, 1.3  # about what is left of a cell without its mean
_OFFSET_STEP = 0.25  # bands whose offsets round alike share their views of the pan
_UNDERSHOOT = np.float32(0.25)  # of the darkest source pixel's height over the band's darkest
_HARMLESS, _HARMFUL = 1.0, 1.5  # the power of the difference from the pan, over that without the change
_WILD = 1e15  # times the noise; the square of more would overflow
_FLAT = np.float32(100)  # times the noise's power; under it a window takes the scene's gain
_RIDGE = 1e-2  # large weights of opposite sign would magnify the bands' offsets
_BLOOM = 2  # a saturated cloud is this much larger in the bands than in the pan, which would pass for a shift
_QUIET = 25  # the percentile of the prediction's error that counts as noise
_Gain = tuple[Image, Image, np.float32]  # a covariance over a power, and its value on flat ground


@dataclass(frozen=True, eq=False)
class Realigned:
    ms: Patch
    shifts: Image  # in rows and columns, for each native pixel
    held: Box  # those pixels


@dataclass(frozen=True, eq=False)
class Realigner:
    bins: Bins
    optics: Optics
    offsets: Doubles  # of each band from those optics
    weights: Image  # of the bands, to predict the pan's view
    level: float  # and what to add
    gains: Image
    noise: float
    saturations: Image
    least: Image  # each band's darkest value in the samples

    @classmethod
    def fit(cls, samples: Sequence[Pair], joint: Optics, offsets: Doubles, bins: Bins) -> "Realigner":
        """The samples are on native pixels."""
        masks = [pair.comparable(joint) for pair in samples]
        images = [np.stack([*registered(pair.ms.pixels, offsets), pair.observe(joint)]) for pair in samples]
        details = pool((MaskedDetail(mask, _DETAIL).each(own) for mask, own in zip(masks, images, strict=True)), masks)
        products = details.astype(float) @ details.T
        normal = products[:-1, :-1] + np.diag(_RIDGE * products.diagonal()[:-1] + 1e-300)
        weights = np.linalg.solve(normal, products[:-1, -1])
        weights *= np.sqrt(products[-1, -1] / max(weights @ products[:-1, -1], 1e-300))  # undoes the dilution
        saturations = np.array([one.level for one in find_saturation([pair.ms for pair in samples])], np.float32)
        lows = [pair.ms.pixels.min(axis=(1, 2), where=pair.ms.complete, initial=np.inf) for pair in samples]
        means, missed = pool(images, masks).mean(axis=1, dtype=float), details[-1] - weights @ details[:-1]
        noise = max(np.percentile(np.abs(missed), _QUIET), 0.01 * np.sqrt(products[-1, -1] / len(missed)), 1e-30)
        gains = (products[:-1, -1] / max(products[-1, -1], 1e-300)).astype(np.float32)
        level, least = means[-1] - weights @ means[:-1], np.min(lows, axis=0)
        return cls(bins, joint, offsets, weights.astype(np.float32), level, gains, noise, saturations, least)

    def needs(self, box: Box, mapping: GridMap) -> tuple[Box, Box]:
        """Return the boxes of the pan and of the MS that decide a box of the MS."""
        cells = CELLS.covering(self._unshifted(box).padded(local_shift.HALO))
        pan = SplineGrid.pan_box(self.bins.mapping(mapping), self.optics, cells)
        # A band with an offset is resampled, through pixels that may be filled from as far again.
        return pan, self.bins.blocks.touching(cells.padded(2 * unshift.RADIUS if self.offsets.any() else _BLOOM))

    def apply(self, pair: Pair, box: Box) -> Realigned:
        """Return a box of the MS. Where the pair lacks some of what that ``needs``, the scene is taken to end."""
        whole = replace(pair.ms, pixels=pair.ms.pixels if pair.ms.valid is None else scratch.copy(pair.ms.pixels))
        whole.fill(_UNSHIFT_HALO * max(self.bins.size))
        native = self.bins.apply(replace(pair, ms=whole))
        held = self._unshifted(box) & native.ms.box
        cells = CELLS.covering(held.padded(local_shift.HALO)) & CELLS.covering(native.ms.box)
        pan = SplineGrid.of(pair.pan, native.mapping, self.optics, cells)
        seen, predicted = pan.at_centres(), self._predicted(native, cells)
        corner, plain = (held.top - cells.top, held.left - cells.left), pair.ms.crop(box)
        shifts = by_pixel(measure_cells(pan, seen, predicted, self.noise), corner, held.shape)
        if not shifts.any():
            return Realigned(plain, shifts, held)
        seen = seen[held.slices_in(cells.padded(MARGIN - 1))]
        change = self._change(native.ms.crop(held), shifts, pan, seen, corner)
        self._keep_trusted(change, np.subtract(predicted[held.slices_in(cells)], seen, out=scratch.empty(held.shape)))
        pixels = np.add(plain.pixels, self._delivered(change, held, box), out=scratch.empty(plain.pixels.shape))
        return Realigned(replace(plain, pixels=pixels), shifts, held)

    def _change(self, ms: Patch, shifts: Image, pan: SplineGrid, seen: Image, corner: Place) -> Image:
        """Return ``m' - m``. ``seen`` is the pan's view at no shift."""
        steps = list(map(tuple, (np.round(self.offsets / _OFFSET_STEP) * _OFFSET_STEP).tolist()))
        offsets, count = list(dict.fromkeys(steps)), len(steps)
        views = [pan.displaced(shifts, corner, offset) for offset in offsets]
        for moved in views if ms.valid is not None else ():
            fill(moved, ms.complete, _UNSHIFT_HALO)
        images = np.stack([*ms.pixels, *views], out=scratch.empty((count + len(views), *ms.box.shape)))
        change, inside = unshift.unshift(images, shifts), ms.box.moved(*corner).slices_in(ms.box.padded(MARGIN - 1))
        for offset, moved, view in zip(offsets, views, change[count:], strict=True):
            still = pan.at_centres(offset)[inside] if any(offset) else seen
            aliasing, power = np.subtract(still, view, out=view), self._covariance(moved, moved)
            for band in (band for band in range(count) if steps[band] == offset):
                gain = self._covariance(ms.pixels[band], moved), power, self.gains[band]
                _difference(ms.pixels[band], change[band], aliasing, gain, shifts, self.least[band])
        return change[:count]

    def _covariance(self, image: Image, view: Image) -> Image:
        """Of the steps from pixel to pixel in a small window, in units of the noise."""
        out = scratch.empty(image.shape)
        _step_products(image, view, np.float32(1 / self.noise), scratch.empty(image.shape), out)
        return out

    def _keep_trusted(self, change: Image, missed: Image) -> None:
        """Drop the change where it takes the bands away from the pan, as on ground in a cloud's cell."""

        changed = self._mixed(change)
        changed += missed
        _fade(change, (missed, changed), np.float32(1 / self.noise), scratch.empty(missed.shape))

    def _mixed(self, bands: Image) -> Image:
        return mix(self.weights[None], registered(bands, self.offsets))[0]

    def _unshifted(self, box: Box) -> Box:
        """Return the native pixels from which those of a box may come."""
        guard = 2 * (len(BINOMIAL) - 1) + unshift.RADIUS * bool(self.offsets.any())
        return self.bins.blocks.behind(box).padded(_UNSHIFT_HALO + guard + CUBIC_RADIUS * (self.bins != Bins()))

    def _predicted(self, pair: Pair, box: Box) -> Image:
        """Return the pan's view as the bands predict it; NaN where they are invalid, saturated or off the pan."""
        ms, predicted, shared = pair.ms, scratch.empty(box.shape), box & pair.ms.box
        predicted.fill(np.nan)
        target, inside = predicted[shared.slices_in(box)], shared.slices_in(ms.box)
        np.add(self._mixed(ms.pixels)[inside], np.float32(self.level), out=target)
        bare = Pair(replace(pair.pan, valid=None), ms, pair.mapping)
        if not (comparable := bare.comparable(self.optics, margin=1.0)).all():
            target[~comparable[inside]] = np.nan
        if (saturated := (ms.pixels == self.saturations[:, None, None]).any(axis=0)).any():
            target[dilate(saturated & ms.complete, _BLOOM)[inside]] = np.nan
        return predicted

    def _delivered(self, change: Image, held: Box, box: Box) -> Image:
        """Return a change of the native pixels as one of a box of the MS, upsampled as the MS was."""
        blocks = self.bins.blocks
        own = change[(..., *blocks.behind(box).slices_in(held))]
        if self.bins == Bins():
            return own
        if self.bins.repeated:
            return self.bins.repeat(own, box)
        whole = self.bins.covering(box)
        upsample = upsampling(blocks, Optics((0, 0), (0, 0)), held, whole)
        smooth = np.stack([upsample.forward(band) for band in change])
        means = smooth.reshape(len(own), own.shape[1], self.bins.size[0], own.shape[2], -1).mean(axis=(2, 4))
        return smooth[(..., *box.slices_in(whole))] + self.bins.repeat(own - means, box)


@kernel
def _difference(band: Image, straight: Image, aliasing: Image, gain: _Gain, shifts: Image, least: np.float32) -> None:
    """Turn ``straight`` into the band's change.

    Resampling rings beside a glint, so no pixel may end far under all those that it came from.
    """
    (height, width), (cross, power, usual), edge = band.shape, gain, _UNSHIFT_HALO
    sources, line = np.empty((2, height, width + 2 * edge), np.float32), np.empty(width + 2, np.float32)
    for y in range(height):
        for x in runs(0, width):
            sources[0, y, x + edge] = (cross[y, x] + _FLAT * usual) / (power[y, x] + _FLAT)
            line[x + 1] = lesser(lesser(band[max(y - 1, 0), x], band[y, x]), band[min(y + 1, height - 1), x])
        line[0], line[width + 1] = line[1], line[width]
        for x in runs(0, width):
            darkest = lesser(lesser(line[x], line[x + 1]), line[x + 2])
            sources[1, y, x + edge] = darkest - _UNDERSHOOT * greater(darkest - least, 0)
        for kind in range(2):
            for x in runs(0, edge):
                sources[kind, y, x] = sources[kind, y, edge]
                sources[kind, y, x + edge + width] = sources[kind, y, edge + width - 1]
    for y in range(height):
        for x in runs(0, width):
            dy, dx, strength, lowest = shifts[0, y, x], shifts[1, y, x], 0, 0
            down, across = floor(0.5 - dy), floor(0.5 - dx)
            (first_row, last_row), (first_col, last_col) = extremes(down), extremes(across)
            for row in range(first_row, last_row + 1):
                for col in range(first_col, last_col + 1):
                    here, source, at = (down == row) & (across == col), within(y + row, height), x + edge + col
                    strength = where(here, sources[0, source, at], strength)
                    lowest = where(here, sources[1, source, at], lowest)
            value, alias = straight[y, x], aliasing[y, x]
            value = greater(where(alias == alias, value + strength * alias, value), lowest)
            straight[y, x] = where((dy == 0) & (dx == 0), 0, value - band[y, x])


@kernel
def _fade(change: Image, errors: tuple[Image, Image], unit: np.float32, work: Image) -> None:
    """The errors, without the change and with it, are overwritten by the local power of their detail."""
    for error in errors:
        separable(error, BINOMIAL, BINOMIAL, work)
        for y in range(len(error)):
            for x in runs(0, error.shape[1]):
                fine = lesser(_WILD, abs(error[y, x] - work[y, x]) * unit)  # NaN stays
                work[y, x] = fine * fine
        separable(work, BINOMIAL, BINOMIAL, error)
    before, after = errors
    for y in range(len(before)):
        for x in runs(0, before.shape[1]):
            trust = greater(lesser((_HARMFUL - (after[y, x] + 1) / (before[y, x] + 1)) / (_HARMFUL - _HARMLESS), 1), 0)
            for band in range(len(change)):
                change[band, y, x] *= trust


@kernel
def _step_products(image: Image, view: Image, unit: np.float32, products: Image, out: Image) -> None:
    height, width = image.shape
    for y in range(height):
        below = min(y + 1, height - 1)
        for x in runs(0, width - 1):
            down = (image[below, x] - image[y, x]) * unit * ((view[below, x] - view[y, x]) * unit)
            both = down + (image[y, x + 1] - image[y, x]) * unit * ((view[y, x + 1] - view[y, x]) * unit)
            products[y, x] = where(both == both, both, 0)
        products[y, width - 1] = 0
    separable(products, BINOMIAL, BINOMIAL, out)
