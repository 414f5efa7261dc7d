"""The whole-pixel shifts at which two images may show the same ground."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geofuse.estimation.agreement import Texture, by_chance, directions
from geofuse.grid import Place
from geofuse.ops.filters import quick_length
from geofuse.ops.jit import Image
from geofuse.ops.patch import Patch

APART = 8  # pixels of the coarser image; nearer matches are one match, on ground with some relief
_LEAST_OVERLAP = 0.1  # of the most that any shift gives
_MOST_CHANCE = 0.9  # an overlap so small that chance gives more holds one blob, and any blob fits that
_MOST_PEAKS = 4
_RIVAL = 0.6  # of the best peak's height
_ALONE = 1.4  # times the significance of any other peak


@dataclass(frozen=True)
class Peak:
    shift: Place  # from the reference to where the moving image shows that ground
    height: float  # the correlation beyond chance
    alone: bool  # whether no other shift comes near it


def peaks(pairs: Sequence[tuple[Patch, Patch]], unit: float, reach: int | None = None) -> list[Peak]:
    """Return the best shift and its rivals, within ``reach``. Each pair is a part of the reference and of the other.

    With several pairs, the second box of each is the first, padded by ``reach``.
    """
    first, second = (patch.box for patch in pairs[0])
    if reach is None:
        lengths = np.add(first.shape, second.shape) - 1
        least = second.top - first.bottom + 1, second.left - first.right + 1
    else:
        lengths, least = np.max([seen.box.shape for _, seen in pairs], axis=0), (-reach, -reach)
    shape = [quick_length(int(length)) for length in lengths]
    spectra = np.zeros((3, shape[0], shape[1] // 2 + 1), np.complex64)
    for pair in pairs:
        for at, fixed, moving in zip((0, 1, 1, 2), *(_features(patch, unit) for patch in pair), strict=True):
            spectra[at] += np.fft.rfft2(moving, shape) * np.fft.rfft2(fixed, shape).conj()
    rows, cols = (
        np.arange(1 - size, length + 1 - size) if reach is None else np.arange(2 * reach + 1)
        for size, length in zip(first.shape, lengths, strict=True)
    )
    shades, edges, count = (np.fft.irfft2(spectrum, shape)[np.ix_(rows, cols)] for spectrum in spectra)
    count = np.maximum(count, 1)
    correlation = np.maximum(np.abs(shades), edges) / count * (count >= _LEAST_OVERLAP * count.max())
    chance, significance = by_chance(count, unit), correlation * np.sqrt(count)
    heights = np.where(chance < _MOST_CHANCE, correlation - chance, 0)
    found: list[Peak] = []
    while len(found) < _MOST_PEAKS:
        row, col = divmod(int(heights.argmax()), heights.shape[1])
        if (height := float(heights[row, col])) <= (_RIVAL * found[0].height if found else 0):
            break
        radius, own = round(APART * unit), significance[row, col]
        around = np.s_[max(row - radius, 0) : row + radius + 1, max(col - radius, 0) : col + radius + 1]
        heights[around] = significance[around] = 0
        alone = not found and bool(own > _ALONE * significance.max())
        found.append(Peak((row + least[0], col + least[1]), height, alone))
    return found


def _features(patch: Patch, unit: float) -> list[Image]:
    """Return the detail and the two parts of its direction, each of unit power, and the validity."""
    mask = patch.complete
    levelled = Texture.of(patch.pixels[0], mask, unit).levelled
    shades, edges = (
        one * np.float32(np.sqrt(mask.sum() / max(float(np.square(one).sum()), 1e-9)))
        for one in (levelled, directions(levelled, mask, unit))
    )
    return [shades, *edges, mask.astype(np.float32)]
