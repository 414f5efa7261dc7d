"""The restore job."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from geofuse.inputs.bounds import checked_bounds, cut
from geofuse.inputs.pair import files_of
from geofuse.inputs.psf import Blur, OneOrTwo
from geofuse.pipelines.deblur import Restoration
from geofuse.run.options import Options
from geofuse.run.steps import start
from geofuse.sensors.sensor_file import load_catalogue


def restore(
    image: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str = "pocs",
    bounds: Sequence[float] | str | None = None,
    psf_sigma: OneOrTwo = None,
    psf_eifov: OneOrTwo = None,
    psf_mtf: OneOrTwo = None,
    psf_file: str | os.PathLike[str] | None = None,
    noise: float | None = None,
    sensor: str | os.PathLike[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    dtype: str | None = None,
    nodata: float | str | None = None,
    creation_options: Mapping[str, Any] | None = None,
    tile_size: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    cog: bool = False,
    scheduler: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """Undo the sensor's blur in every band of an image, and write a GeoTIFF on the same grid.

    Parameters
    ----------
    image : path, rasterio dataset open for reading, DataArray or numpy array
    out : path, optional for an array
    method : str
        ``geofuse methods`` lists them.
    psf_sigma : float or (float, float), optional
        The Gaussian blur down and across, in pixels. By default it comes from the sensor catalogue,
        or else is 0.5 with a warning.
    psf_eifov, psf_mtf : float or (float, float), optional
        The same blur as an effective instantaneous field of view in metres, or as a gain at the Nyquist frequency.
    psf_file : path, optional
        Any blur, as a kernel: a table of numbers, a ``.npy`` array or a one-band image.
    noise : float, optional
        The noise's standard deviation, in counts. By default it is measured, band by band.
    sensor : str or path, optional
        A name in the catalogue, or a sensor file. By default it is recognised from the file's name or sidecar.
    bounds, parameters, dtype, nodata, creation_options, tile_size, threads, overwrite, resume, cog, scheduler, progress
        As for :func:`geofuse.pansharpen`.

    Returns
    -------
    Result, DataArray or numpy array
        As for :func:`geofuse.pansharpen`.

    Raises
    ------
    OptionError, InputError, OutputError
        An existing output is then as it was.
    """
    options = Options.checked(
        out, dtype, nodata, creation_options, tile_size, threads, overwrite, progress, resume, cog, scheduler
    )
    blur = Blur.checked(psf_sigma, psf_eifov, psf_mtf, psf_file)
    restoration, extent = Restoration.checked(method, parameters, blur, noise), checked_bounds(bounds)
    catalogue = load_catalogue(sensor)
    with start(options) as run:
        layer = run.find_image(image, catalogue)
        source = run.opener.open([layer])
        area = cut(source, source.grid.box, extent, run.warn)
        run.plan(source.grid.crop(area), [(source, 1)], [*files_of([layer]), *blur.files])
        restored = restoration.fit(source, layer, catalogue, run.warn)
        settings = restoration.settings | ({"bounds": list(extent)} if extent else {})
        inputs = {
            "sensor": restored.measured["sensor"],
            "image": [part.shown for part in layer.parts],
            "bands": [band.name for band in source.metadata.bands],
        }
        metadata = source.metadata.cropped(area)
        return run.write(restored.read, area, metadata, restoration.method, settings, restored.measured, inputs)
