"""What a report holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from geofuse.grid import YX, Box, Grid
from geofuse.ops.jit import Doubles
from geofuse.ops.patch import Patch

Trust = Literal["good", "fair", "poor"]
# What a layer is. Those but a result keep the reader's choice from window to window, whatever they are named there.
Role = Literal["truth", "input", "upsampled", "pan", "result"]


@dataclass(frozen=True)
class Finding:
    trust: Trust | None  # None for a fact that speaks neither for the result nor against it
    topic: str
    text: str
    headline: str | None = None  # where it undoes the rank itself


@dataclass(frozen=True)
class Verdict:
    method: str
    findings: Sequence[Finding]

    @property
    def trust(self) -> Trust:
        """As the worst finding has it."""
        found = {finding.trust for finding in self.findings}
        return "poor" if "poor" in found else "fair" if "fair" in found else "good"

    @property
    def headline(self) -> str:
        worst_first = sorted(self.findings, key=lambda one: one.trust != "poor")
        if own := next((one.headline for one in worst_first if one.headline), None):
            return own
        return {
            "good": f"{self.method} ranks first, and you can trust its result.",
            "fair": f"{self.method} ranks first. Use its result with care.",
            "poor": f"{self.method} ranks first, but do not rely on its result.",
        }[self.trust]


@dataclass(frozen=True)
class Column:
    group: str
    key: str
    label: str
    unit: str
    digits: int
    higher_is_better: bool
    meaning: str
    limit: float | None = None  # of a check: the greatest value that passes


@dataclass(frozen=True)
class Row:
    method: str
    about: str
    scores: Mapping[str, Any]  # by the columns' keys; None where one is not defined
    notes: Sequence[str] = ()
    failed: Sequence[str] = ()  # the keys of the checks that it fails


@dataclass(frozen=True)
class Layer:
    role: Role
    name: str
    patch: Patch


@dataclass(frozen=True)
class Panel:
    """One window, as it was given and as each method gives it."""

    title: str
    layers: Sequence[Layer]  # of one shape; the results come best first
    metres: YX | None  # a pixel's size on the ground
    place: tuple[Grid, Box] | None = None  # where the window lies in the pan or the image, if it is on that grid


@dataclass(frozen=True)
class Bands:
    names: Sequence[str]
    units: Sequence[str]
    colour: Sequence[int]  # those to show as red, green and blue
    known: Mapping[str, int]  # where "green", "red" and "nir" are, as far as the names tell


@dataclass(frozen=True)
class SceneMap:
    """A scene cut into equal cells, each shown whole or by a sample from its middle."""

    area: Box  # on the pan's grid
    pan: Patch  # small pictures of the cells, side by side
    disagreement: Doubles  # on the same pixels: 0 where the pan and the bands have one detail, 1 for unrelated ones
    shifts: Sequence[tuple[YX, YX]]  # a cell's middle, and how far the MS is moved there; both in pan pixels
    local_shift: Doubles  # on the pictures' pixels: how much further it is moved there, in pan pixels
    cell: float  # a cell's lesser side, in pan pixels
    sample: int | None  # a sample's side, in pan pixels; None if the cells are whole
    disagreeing: float  # the share of the pixels


@dataclass(frozen=True, kw_only=True)
class Report:
    job: str
    subject: str
    verdict: Verdict
    command: str
    facts: Mapping[str, str]
    warnings: Sequence[str]
    about_ranking: str
    columns: Sequence[Column]
    rows: Sequence[Row]  # the best first
    bands: Bands
    panels: Sequence[Panel]  # at least one has a truth
    band_columns: Sequence[tuple[str, str]]  # of the table of what was measured: a group, and a label in it
    band_rows: Sequence[Sequence[str]]
    mtf: Sequence[YX] = ()  # of each band, at the Nyquist frequency
    scene_map: SceneMap | None = None
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)  # each method's ISNR after each step
