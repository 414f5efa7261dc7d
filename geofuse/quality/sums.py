"""What lets scores be gathered tile by tile: sums that add up, and are finished once.

An invalid pixel is NaN in every band, and so takes with it every window and block that it lies in.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from geofuse.ops.jit import Doubles, Mask

Scores = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Sums:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Mean(Sums):
    total: Any
    count: Any

    @classmethod
    def of(cls, values: Doubles | Mask) -> "Mean":
        """Over the first axis."""
        return cls(values.sum(axis=0), len(values))

    @property
    def value(self) -> Any:
        return quotient(self.total, self.count)


def quotient(dividend: Any, divisor: Any) -> Any:
    """A score that is not defined is NaN or infinite, without a warning."""
    with np.errstate(all="ignore"):
        return np.divide(dividend, divisor)


def by_band(**columns: Doubles) -> list[Scores]:
    return [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
