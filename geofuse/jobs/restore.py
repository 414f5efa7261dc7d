"""The restore job."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from geofuse.jobs.options import Options
from geofuse.jobs.restoration import Restoration
from geofuse.jobs.result import Result
from geofuse.jobs.run import start


def restore(
    image: Any,
    out: str | os.PathLike[str],
    *,
    method: str = "pocs",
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
    """Undo the sensor's blur in every band of an image, and write a GeoTIFF on the same grid.

    Parameters
    ----------
    image : path or rasterio dataset open for reading
    out : path
    method : str
        ``"pocs"``.
    psf_sigma : float or (float, float), optional
        The Gaussian blur down and across, in pixels. By default it comes from the sensor catalogue,
        or else is 0.5 with a warning.
    noise : float, optional
        The noise's standard deviation, in counts. By default it is measured, band by band.
    sensor : str, optional
        A name in the catalogue. By default it is recognised from the file's name or sidecar.
    parameters, dtype, nodata, creation_options, tile_size, threads, overwrite, progress
        As for :func:`geofuse.pansharpen`.

    Raises
    ------
    OptionError, InputError, OutputError
        An existing output is then as it was.
    """
    options = Options.checked(out, dtype, nodata, creation_options, tile_size, threads, overwrite, progress)
    restoration = Restoration.checked(method, parameters, psf_sigma, noise, sensor)
    with start(options) as run:
        source = run.open([image])
        run.plan(source.grid, [source])
        restored = restoration.fit(source, run.warn)
        return run.write(restored.read, source.metadata, restoration.method, restoration.settings, restored.measured)
