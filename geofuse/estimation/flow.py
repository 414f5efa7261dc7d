"""Motion that changes from place to place, measured coarse to fine.

A field holds the row and column shift at the centre of each cell of ``CELL`` pixels a side. The three models share
the linearised constraints, ``tensor @ field = pull`` in each cell, and differ in how they join neighbouring cells.
"""

from collections.abc import Callable

import numpy as np
import scipy  # loads a submodule on first use, so a refusal does not wait for it

from geofuse.estimation.agreement import Agreement
from geofuse.grid import linear_weights
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch
from geofuse.ops.warp import warp

Smoother = Callable[[Doubles, Doubles, Doubles], Doubles]  # of the tensors, the pulls and the field so far

CELL = 4
_SIGMAS = 6.0, 6.0, 4.0, 4.0, 3.0, 2.0, 2.0, 1.0, 1.0
_LUCAS_KANADE_WINDOW = 1.0  # cells, at a smoothness of 1
_MEMBRANE, _BENDING = 2.5, 0.75
_ANCHOR = 1e-3  # draws the field to 0 where nothing holds it
_DAMPING = 0.1


def measure_field(fixed: Patch, moving: Patch, smoother: Smoother, unit: float, sign: int) -> Doubles:
    """The patches hold one filled band over one box of whole cells."""
    height, width = fixed.box.shape
    centres = np.indices((height, width)) + 0.5
    by_row, by_col = (linear_weights(np.arange(n) + 0.5, np.arange(CELL / 2, n, CELL)) for n in (height, width))
    field, seen = np.zeros((2, height // CELL, width // CELL)), np.empty_like(moving.pixels)
    for sigma in _SIGMAS:
        rows, cols = centres + by_row @ field @ by_col.T
        warp(moving.pixels, rows, cols, seen)
        shown = moving.complete[rows.clip(0, height - 1).astype(np.intp), cols.clip(0, width - 1).astype(np.intp)]
        pair = Agreement.of(fixed.pixels[0], np.float32(sign) * seen[0], fixed.complete & shown, sigma * unit)
        slopes = pair.slopes
        # Coarse detail has gentle slopes, which would leave the field too stiff to move.
        weighted = slopes * pair.weight * np.float32((sigma * unit) ** 2)
        tensors = _cells(weighted[:, None] * slopes)
        pulls = _cells(weighted * pair.difference) + _times(tensors, field)
        longest = sigma * unit
        field += (smoother(tensors, pulls, field) - field).clip(-longest, longest)
    return field


def flow(_: None, algorithm: str, smoothness: float) -> Smoother:
    def lucas_kanade(tensors: Doubles, pulls: Doubles, field: Doubles) -> Doubles:
        """Lucas and Kanade (1981): one shift for each window."""

        def pooled(values: Doubles, wider: float = 1) -> Doubles:
            sigma = wider * _LUCAS_KANADE_WINDOW * smoothness**0.5
            return scipy.ndimage.gaussian_filter(values, sigma, mode="nearest", axes=(-2, -1))

        # A window with little detail follows its neighbours.
        (a, b), (_, d) = pooled(tensors) + _DAMPING * np.eye(2)[..., None, None]
        pull_y, pull_x = pooled(pulls) + _DAMPING * pooled(field, 2)
        return np.array([d * pull_y - b * pull_x, a * pull_x - b * pull_y]) / (a * d - b * b)

    def horn_schunck(tensors: Doubles, pulls: Doubles, field: Doubles) -> Doubles:
        """Horn and Schunck (1981): a penalty on the field's slopes."""
        weight = _MEMBRANE * smoothness
        return _solved(lambda u: _times(tensors, u) + weight * _rough(u, 1) + _ANCHOR * u, pulls, field)

    return lucas_kanade if algorithm == "lucas-kanade" else horn_schunck


def bspline(_: None, spacing: int, smoothness: float) -> Smoother:
    def smoother(tensors: Doubles, pulls: Doubles, field: Doubles) -> Doubles:
        """Rueckert et al. (1999): cubic B-splines on a grid of control points, with a penalty on its bending."""
        by_row, by_col = (_basis(size, spacing / CELL) for size in field.shape[1:])

        def normal(points: Doubles) -> Doubles:
            data = by_row.T @ _times(tensors, by_row @ points @ by_col.T) @ by_col
            return data + smoothness * (_BENDING * _rough(points, 2) + 0.1 * _BENDING * _rough(points, 1))

        pull = by_row.T @ pulls @ by_col
        return by_row @ _solved(lambda points: normal(points) + _ANCHOR * points, pull, np.zeros_like(pull)) @ by_col.T

    return smoother


def _cells(values: Doubles) -> Doubles:
    *leading, height, width = values.shape
    return values.reshape(*leading, height // CELL, CELL, width // CELL, CELL).sum(-3).sum(-1).astype(float) / CELL**2


def _times(tensors: Doubles, field: Doubles) -> Doubles:
    return tensors[:, 0] * field[0] + tensors[:, 1] * field[1]


def _rough(field: Doubles, order: int) -> Doubles:
    """Return the gradient of half the squared differences of this order, along both axes."""
    total = np.zeros_like(field)
    for axis in (1, 2):
        differences = np.diff(field, order, axis)
        for _ in range(order):
            differences = -np.diff(differences, axis=axis, prepend=0, append=0)
        total += differences
    return total


def _basis(size: int, spacing: float) -> Doubles:
    distance = np.abs((np.arange(size)[:, None] + 0.5) / spacing - np.arange(-1, np.ceil(size / spacing) + 2))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _solved(normal: Callable[[Doubles], Doubles], pull: Doubles, start: Doubles) -> Doubles:
    linalg = scipy.sparse.linalg
    operator = linalg.LinearOperator((pull.size,) * 2, lambda x: normal(x.reshape(pull.shape)).ravel(), dtype=float)
    solution, _ = linalg.cg(operator, pull.ravel(), start.ravel(), atol=1e-4 * np.linalg.norm(pull), maxiter=150)
    return solution.reshape(pull.shape)
