"""The pansharpen job."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from geofuse.engine.reading import PairReader
from geofuse.errors import OptionError
from geofuse.jobs.fusion import find_windows, fit_fusion
from geofuse.jobs.options import Options
from geofuse.jobs.pairing import pair_up
from geofuse.jobs.restoration import Restoration
from geofuse.jobs.result import Result
from geofuse.jobs.run import start
from geofuse.methods import registry
from geofuse.sensors import catalogue


def pansharpen(
    pan: Any,
    ms: Any,
    out: str | os.PathLike[str],
    *,
    method: str = "calibrated",
    align: str = "auto",
    same_extent: bool = False,
    restore: str | None = None,
    psf_sigma: float | Sequence[float] | None = None,
    noise: float | None = None,
    sensor: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    dtype: str | None = None,
    nodata: float | str | None = None,
    creation_options: Mapping[str, Any] | None = None,
    tile_size: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Sharpen multispectral bands with the detail of a pan image, and write a GeoTIFF on the pan's grid.

    Parameters
    ----------
    pan : path or rasterio dataset open for reading
    ms : one such file, or a list of them whose bands are stacked in order
    out : path
    method : str
        ``"calibrated"``, ``"interpolate"`` or ``"brovey"``.
    align : str
        ``"auto"`` measures the shift of the MS and undoes it; ``"none"`` trusts the georeferencing.
    same_extent : bool
        Take images without georeferencing to cover the same ground.
    restore : str, optional
        A restoration method to apply to the pan first, in the same pass.
    psf_sigma, noise, sensor
        Those of the pan, for ``restore``; see :func:`geofuse.restore`.
    parameters : mapping, optional
        The method's parameters.
    dtype : str, optional
        The output's data type, by default that of the MS. Values are rounded and clipped, not rescaled.
    nodata : float or "none", optional
        The nodata value of inputs that declare none. By default a border of zeros is taken as fill.
    creation_options : mapping, optional
        Creation options of GDAL's GTiff driver.
    tile_size, threads : int, optional
        They change speed and memory, not the result.
    overwrite : bool
        Replace an existing output.
    progress : callable, optional
        Called with the number of tiles done and their total. An exception that it raises cancels the job.

    Raises
    ------
    OptionError, InputError, OutputError
        An existing output is then as it was.
    """
    options = Options.checked(out, dtype, nodata, creation_options, tile_size, threads, overwrite, progress)
    entry = registry.find("pansharpen", method)
    settings = entry.settings(parameters)
    ms_files = list(ms) if isinstance(ms, list | tuple) else [ms]
    if not ms_files:
        raise OptionError("No multispectral file was given. Give one stack, or one file a band.")
    if align not in ("auto", "none"):
        raise OptionError(f"--align {align}: give auto or none.")
    restoration = Restoration.checked(restore, None, psf_sigma, noise, sensor) if restore else None
    if not restore and (psf_sigma is not None or noise is not None):
        raise OptionError("--psf-sigma and --noise describe the pan for --restore. Add --restore pocs, or drop them.")
    if sensor:
        catalogue.named(sensor)

    with start(options) as run:
        sharp, bands = run.open([pan]), run.open(ms_files)
        mapping, area = pair_up(sharp, bands, same_extent, run.warn)
        grid = sharp.grid.crop(area)
        if grid.transform is not None and not grid.crs:
            grid = replace(grid, crs=bands.grid.crs)
        run.plan(grid, [bands, sharp])

        windows = find_windows(sharp, bands, mapping, area)
        restored = restoration.fit(sharp, run.warn) if restoration else None
        reader = PairReader(restored or sharp, bands, mapping)
        fused = fit_fusion(reader, area, windows, entry, settings, align == "auto", run.dtype)
        if not fused.calibration.measured:
            run.warn(
                f"{bands.name}: shares too little detail with {sharp.name} to measure the shift and the blur. "
                "The georeferencing and a nominal blur are used."
            )

        settings, measured = settings | {"align": align}, fused.measured
        if restoration and restored:
            settings["restore"] = {"method": restoration.method.name, **restoration.settings}
            measured["restore"] = restored.measured
        geometry = sharp.metadata.cropped(area)
        metadata = replace(bands.metadata, rpcs=geometry.rpcs, gcps=geometry.gcps)
        return run.write(fused.read, metadata, entry, settings, measured, leaves_gaps=fused.leaves_gaps)
