"""A method's results under tiling and beside nodata. Failures are raised, since ``python -O`` drops an assert."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio

from geofuse.errors import GeofuseWarning
from geofuse.jobs.pansharpen import pansharpen
from geofuse.run.result import Result
from geofuse.testing import scenes

# Tile size and threads. An odd size puts the seams on every phase of the MS's and the wavelets' lattices.
_ODD_TILES = ((131, 2),)


def check_tiling(method: str, parameters: Mapping[str, Any] | None = None) -> None:
    """Check that a tiled run equals a whole-image run to within 1 DN.

    The scenes have three bands, gaps, a fractional ratio, an upsampled MS, saturation and a drifting shift.

    Parameters
    ----------
    method : str
        The name of an installed method.
    parameters : mapping, optional
        As for ``geofuse.pansharpen``.

    Raises
    ------
    AssertionError
        If it does not.
    """
    for kind in scenes.HARDEST:
        with TemporaryDirectory() as name:
            pair = scenes.textured_pair(Path(name), kind)
            check_runs_agree(pansharpen, pair, Path(name, f"{kind}.tif"), method=method, parameters=parameters)


def check_nodata_edge(method: str, parameters: Mapping[str, Any] | None = None) -> None:
    """Check that a flat scene stays flat up to a slanted edge, and is valid where both inputs are.

    Parameters
    ----------
    method : str
        The name of an installed method.
    parameters : mapping, optional
        As for ``geofuse.pansharpen``.

    Raises
    ------
    AssertionError
        If it does not, for any way of marking nodata.
    """
    pan_gap, ms_gap = scenes.corner((160, 160), 0.5), scenes.corner((40, 40), 2, 0.7)
    colour, expected = np.array([[60], [90], [120]]), ~pan_gap & ~np.kron(ms_gap, np.ones((4, 4), bool))
    for how in scenes.MARKS:
        with TemporaryDirectory() as name:
            pan = scenes.marked(Path(name, "pan.tif"), np.full(pan_gap.shape, 100), pan_gap, how)
            ms = scenes.marked(Path(name, "ms.tif"), colour[..., None] * np.ones(ms_gap.shape), ms_gap, how, 4)
            out = Path(name, "out.tif")
            fused, valid = _run(pansharpen, [pan, ms], out, method=method, parameters=parameters, tile_size=48)
        if not np.array_equal(valid, [expected] * len(colour)):
            raise AssertionError(f"{method}: the result is not valid just where both inputs are (nodata by {how}).")
        if not (fringe := np.abs(fused[:, expected] - colour).max()) < 0.01:
            raise AssertionError(
                f"{method}: a flat scene changes by {fringe:g} DN (nodata by {how}). Is the reach too short?"
            )


def check_runs_agree(
    job: Callable[..., Result],
    inputs: Sequence[Path],
    out: Path,
    runs: Sequence[tuple[int, int]] = _ODD_TILES,
    **options: Any,
) -> None:
    whole, valid = _run(job, inputs, out, tile_size=100_000, threads=1, **options)
    if not whole[valid].std() > 1000:
        raise AssertionError(f"{out.name}: the result has lost the scene's contrast.")
    for tile_size, threads in runs:
        tiled, _ = _run(job, inputs, out, tile_size=tile_size, threads=threads, **options)
        if not (worst := np.abs(tiled - whole).max()) <= 1:
            raise AssertionError(
                f"{out.name}: tiles of {tile_size} change the result by {worst:g} DN. "
                "Is the reach too short, or does the method take a statistic from its tile?"
            )


def _run(
    job: Callable[..., Result], inputs: Sequence[Path], out: Path, **options: Any
) -> tuple[scenes.Array, scenes.Array]:
    with warnings.catch_warnings(action="ignore", category=GeofuseWarning):  # the scenes are awkward on purpose
        result = job(*inputs, out, overwrite=True, **options)
    for warning in result.warnings:
        if warning.startswith(f"{result.method}:"):  # about the method, not the scene
            raise AssertionError(warning)
    with rasterio.open(out) as dataset:
        return dataset.read().astype(np.float64), dataset.read_masks() != 0
