"""What a report holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from geofuse.ops.patch import Patch


@dataclass(frozen=True)
class Column:
    group: str
    key: str
    label: str
    digits: int
    higher_is_better: bool
    meaning: str


@dataclass(frozen=True)
class Row:
    method: str
    about: str
    scores: Mapping[str, Any]  # by the columns' keys; None where one is not defined
    notes: Sequence[str]


@dataclass(frozen=True)
class Panel:
    """One window, as each method gives it."""

    title: str
    base: str  # the image that the others are held against
    images: Mapping[str, Patch]  # the base, then the best
    pan: Patch | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    title: str
    verdict: str
    command: str
    facts: Mapping[str, str]
    warnings: Sequence[str]
    about_ranking: str
    about_errors: str  # which window the error maps show
    columns: Sequence[Column]
    rows: Sequence[Row]  # the best first
    band_names: Sequence[str]
    shown_bands: Sequence[int]  # as red, green and blue, or one as grey
    views: Sequence[Panel]
    scored_view: Panel  # whose base is the truth
    optics: Sequence[Mapping[str, Any]] = ()  # for each band, as a job's ``measured`` has them
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)  # each method's ISNR after each step
