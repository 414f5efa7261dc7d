"""What the jobs return. ``--json`` prints the same fields."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict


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
    calibration: list[dict[str, Any]] | None = None
    """With ``units``, each band's coefficients and their source; docs/units.md lists the keys."""


class Registration(TypedDict):
    path: str | None
    inputs: dict[str, str]
    model: str
    grid: str
    parameters: dict[str, Any]
    shift: list[float]
    shift_xy: list[float] | None
    rotation: float
    matrix: list[list[float]]
    confidence: float
    height: float | None
    code_bands: list[int]
    local: NotRequired[dict[str, float]]
    stretch: NotRequired[list[list[float]]]
    calibration: NotRequired[list[dict[str, Any]]]
    warnings: list[str]


class Scores(TypedDict, total=False):
    """The first are against a reference; from ``qnr`` on they are against the pan and the MS."""

    ergas: float | None
    sam: float | None
    q2n: float | None
    uiqi: float | None
    ssim: float | None
    cc: float | None
    scc: float | None
    psnr: float | None
    rmse: float | None
    rase: float | None
    bias: float | None
    relative_bias: float | None
    dm: float | None
    sdd: float | None
    sd_difference: float | None
    qnr: float | None
    hqnr: float | None
    d_lambda: float | None
    d_lambda_khan: float | None
    d_s: float | None
    consistency: float | None
    consistency_sam: float | None
    spatial_cc: float | None
    passed: bool
    checks: dict[str, dict[str, Any]]


class Assessment(Scores):
    bands: list[dict[str, Any]]
    protocol: str
    ratio: float
    peak: NotRequired[float]
    pixels: NotRequired[int]
    measured: NotRequired[dict[str, Any]]
    inputs: dict[str, Any]
    warnings: list[str]


class Comparison(TypedDict):
    path: str
    job: str
    winner: str
    trust: str
    verdict: list[str]
    command: str
    methods: list[dict[str, Any]]
    windows: int
    ratio: NotRequired[float]
    peak: NotRequired[float]
    inputs: dict[str, Any]
    measured: dict[str, Any]
    warnings: list[str]


class Description(TypedDict):
    images: list[dict[str, Any]]
    plan: dict[str, Any] | None
    problem: str | None
    warnings: list[str]


class LmsAdvice(TypedDict):
    scale: int
    psf_sigma: list[float]
    step: float
    least_error_step: float
    longest_step: float
    iterations: int
    mse: list[float]


class SceneOutcome(TypedDict):
    name: str
    status: str
    source: str
    output: str
    seconds: float | None
    bytes: int | None
    warnings: list[str]
    error: str | None


class BatchSummary(TypedDict):
    path: str
    job: str
    dry_run: bool
    done: int
    planned: int
    skipped: int
    failed: int
    bytes: int
    free_bytes: int
    seconds: float
    scenes: list[SceneOutcome]
    warnings: list[str]


def rounded(value: Any, digits: int = 4) -> Any:
    """Return plain JSON values, with no more digits than a measurement has. What is not a finite number is None."""
    if isinstance(value, dict):
        return {key: rounded(item, digits) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value
