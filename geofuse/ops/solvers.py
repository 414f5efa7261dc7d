"""Descent with steps that are fixed beforehand, so that every tile takes the same ones.

Each step is ``x += length * downhill(x) + momentum * (the last step)``. That form holds plain descent, the optimal
step, conjugate gradients and Chebyshev's iteration.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geofuse.ops import scratch
from geofuse.ops.jit import Image
from geofuse.ops.priors import Prior
from geofuse.ops.problem import Problem

Steps = Sequence[tuple[float, float]]  # length, momentum

_PROBES = 1024
_PROBE_SHARE = 0.5  # of the samples' first error


@dataclass(frozen=True, eq=False)
class Regularised:
    """Least squares with a penalty, scaled so that the normal operator's eigenvalues lie from 0 to 1."""

    problem: Problem
    prior: Prior

    @cached_property
    def diagonal(self) -> Image:
        return np.asarray(self.problem.stiffness + self.prior.bound, np.float32)

    def downhill(self, estimate: Image) -> Image:
        step = self.problem.back_project(self.problem.residuals(estimate))
        step -= self.prior(estimate)
        step /= self.diagonal
        return step

    def normal(self, image: Image) -> Image:
        """Return what ``downhill`` loses when ``image`` is added to the estimate."""
        return (self.problem.back_project(self.problem.predict(image)) + self.prior(image)) / self.diagonal

    def solve(self, steps: Steps, start: Image | None = None) -> Iterator[Image]:
        return descend(self.problem.start if start is None else start, self.downhill, steps)


def descend(start: Image, downhill: Callable[[Image], Image], steps: Steps) -> Iterator[Image]:
    """Yield the start, then the estimate after each step. It is one array, changed in place."""
    estimate, move = scratch.copy(start), None
    yield estimate
    for length, momentum in steps:
        step = downhill(estimate)
        step *= np.float32(length)
        if momentum and move is not None:
            step += np.multiply(move, np.float32(momentum), out=move)
        estimate += (move := step)
        yield estimate


def last(estimates: Iterable[Image]) -> Image:
    return deque(estimates, maxlen=1)[0]


def chebyshev_steps(count: int) -> Steps:
    """Return steps that damp all eigenvalues from about ``1 / count^2`` to 1: the fourth kind of Lottes (2023)."""
    return [((8 * k - 4) / (2 * k + 1), max(2 * k - 3, 0) / (2 * k + 1)) for k in range(1, count + 1)]


def record_steps(samples: Sequence[Regularised], count: int, conjugate: bool) -> Steps:
    """Return the steps of conjugate gradients, or else of steepest descent, on all the samples at once.

    Such steps can blow up an eigenvalue that the samples lack and a tile has. So a made-up system with every
    eigenvalue from 0 to 1 is solved along with them, and short steps follow until none of its errors has grown.
    """
    eigenvalues = np.sin(np.linspace(0, np.pi / 2, _PROBES)) ** 2
    residuals = [sample.downhill(sample.problem.start) for sample in samples]
    diagonals = [*(sample.diagonal for sample in samples), np.float32(1)]

    def dot(firsts: Sequence[Image], seconds: Sequence[Image]) -> float:
        return sum(float((a.astype(float) * b * d).sum()) for a, b, d in zip(firsts, seconds, diagonals, strict=False))

    residuals.append(eigenvalues * np.sqrt(_PROBE_SHARE * dot(residuals, residuals) / _PROBES))
    directions, size, carried = residuals, dot(residuals, residuals), 0.0
    steps: list[tuple[float, float]] = []
    enough, first = 1e-12 * size, residuals[-1]  # float32 holds no more
    while len(steps) < count and size > enough:
        products = [one.normal(way) for one, way in zip(samples, directions, strict=False)]
        products.append(eigenvalues * directions[-1])
        length = size / dot(directions, products)
        steps.append((length, length * carried))
        residuals = [residual - length * change for residual, change in zip(residuals, products, strict=True)]
        before, size = size, dot(residuals, residuals)
        kept = size / before * conjugate
        directions = [residual + kept * way for residual, way in zip(residuals, directions, strict=True)]
        carried = kept / length
    left = residuals[-1]
    while (np.abs(left) > first).any():
        steps.append((1.0, 0.0))
        left = left * (1 - eigenvalues)
    return steps
