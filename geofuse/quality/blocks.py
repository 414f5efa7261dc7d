"""The quality index over disjoint blocks, from the top left corner: between bands, and between whole spectra."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from geofuse.ops.jit import Doubles, Image
from geofuse.quality.sums import Mean, quotient

SIDE = 32


def pairwise_q(images: Image | Doubles) -> Mean:
    """Return the index of every two images, as a matrix."""
    means, centred = _blocks(images)
    covariance = centred @ centred.swapaxes(1, 2)
    variances = covariance.diagonal(axis1=1, axis2=2)
    spread, level = (one[:, :, None] + one[:, None] for one in (variances, means**2))
    return Mean.of(_likeness(covariance, spread) * _likeness(means[:, :, None] * means[:, None], level))


def q2n(result: Image | Doubles, reference: Image | Doubles) -> Mean:
    """The index of Garzelli and Nencini (2009), which reads a pixel as a hypercomplex number."""
    count, size = len(reference), 1 << (len(reference) - 1).bit_length()
    means, centred = _blocks(np.concatenate([reference, result]))
    true, got = centred[:, :count], centred[:, count:]
    powers = np.einsum("nbi,nbi->nb", centred, centred)
    unit = np.sqrt(powers[:, :count] / (SIDE**2 - 1))
    unit[unit == 0] = np.finfo(float).eps
    spread = ((powers[:, :count] + powers[:, count:]) / unit**2).sum(axis=1)
    # In these units the reference's means are all 1, as are both images' in the bands that pad to a power of two.
    own_level = np.square((means[:, count:] - means[:, :count]) / unit + 1).sum(axis=1) + size - count

    cross = (true @ got.swapaxes(1, 2)) / (unit[:, :, None] * unit[:, None]) * _conjugate_signs(size)[:count, :count]
    covariance = np.zeros((len(cross), size))
    for band in range(count):
        covariance[:, band ^ np.arange(count)] += cross[:, band]
    structure = _likeness(np.linalg.norm(covariance, axis=1), spread)
    return Mean.of(structure * _likeness(np.sqrt(size * own_level), size + own_level))


def _blocks(images: NDArray[Any]) -> tuple[Doubles, Doubles]:
    """Return the means and the centred pixels of the whole, valid blocks, by block and then by image."""
    count, (rows, cols) = len(images), (size // SIDE for size in images.shape[1:])
    lattice = images[:, : rows * SIDE, : cols * SIDE].reshape(count, rows, SIDE, cols, SIDE)
    blocks = lattice.transpose(1, 3, 0, 2, 4).astype(np.float64, order="C").reshape(rows * cols, count, SIDE**2)
    means = blocks.mean(axis=2)
    blocks -= means[..., None]
    valid = ~np.isnan(means).any(axis=1)
    return (means, blocks) if valid.all() else (means[valid], blocks[valid])


def _likeness(product: Doubles, squares: Doubles) -> Doubles:
    """Return ``2ab / (a² + b²)``, which is 1 where both are zero."""
    return np.where(squares > 0, quotient(2 * product, squares), 1)


def _conjugate_signs(size: int) -> Doubles:
    """Unit ``i`` times the conjugate of unit ``j`` is unit ``i xor j`` with this sign, by Cayley and Dickson."""
    signs, conjugate = np.ones((1, 1)), np.ones(1)
    while len(signs) < size:  # (a, b)(c, d) = (ac - d*b, da + bc*)
        signs = np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])
        conjugate = np.append(conjugate, -np.ones(len(conjugate)))
    return signs * conjugate
