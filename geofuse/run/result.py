"""What a job returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Result:
    """A finished job. ``--json`` prints the same fields."""

    path: Path
    inputs: dict[str, Any]
    """The files that were read, their sensor and the names of their bands."""
    method: str
    parameters: dict[str, Any]
    measured: dict[str, Any]
    """What the survey found; docs/reference.md lists the keys."""
    warnings: list[str]
    timings: dict[str, float]
    """Seconds spent on the plan, the survey and the tiles, and their total."""
    resumed: float = 0.0
    """The share of the tiles that an earlier run had finished, from 0 to 1."""
