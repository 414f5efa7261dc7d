"""The pansharpen job."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from geofuse.errors import OptionError
from geofuse.inputs.bands import checked_bands, names_among
from geofuse.inputs.bounds import checked_bounds, cut
from geofuse.inputs.find import as_list
from geofuse.inputs.pair import Scene
from geofuse.inputs.psf import Blur, OneOrTwo
from geofuse.io.output.qml import true_colour_style
from geofuse.methods import registry
from geofuse.methods.pansharpen.bounds import largest_value
from geofuse.pipelines.deblur import Restoration
from geofuse.pipelines.fusion import Surveyed
from geofuse.run.options import Options, checked_align, checked_ratio
from geofuse.run.steps import start
from geofuse.sensors.sensor_file import load_catalogue


def pansharpen(
    pan: Any,
    ms: Any = None,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str = "calibrated",
    bands: str | Sequence[str | int] | None = None,
    bounds: Sequence[float] | str | None = None,
    align: str = "auto",
    same_extent: bool = False,
    ratio: float | None = None,
    restore: str | None = None,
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
    """Sharpen multispectral bands with the detail of a pan image, and write a GeoTIFF on the pan's grid.

    Parameters
    ----------
    pan : path, rasterio dataset open for reading, DataArray or numpy array
        Or a product folder or archive, in which the pan and the bands are found; then leave ``ms`` out.
    ms : one such image, or a list of them whose bands are stacked in order
    out : path, optional for arrays
        A name that ends in ``.vrt`` gives a VRT over parts, each written where it is computed.
    method : str
        ``"calibrated"``, or another that ``geofuse methods`` lists.
    bands : str or sequence, optional
        The bands to fuse, in order: names such as ``"red,green,blue"``, or positions from 1.
    bounds : (left, bottom, right, top), optional
        The area to write, in the pan's CRS. Its pixels are those of the whole result.
    align : str
        ``"auto"`` measures the shift of the MS place by place, and undoes it. ``"global"`` undoes only the scene-wide
        part, and ``"none"`` trusts the georeferencing.
    same_extent : bool
        Take images without georeferencing to cover the same ground.
    ratio : float, optional
        For arrays without georeferencing: the MS's pixel size over the pan's. They share their top left corner.
    restore : str, optional
        A restoration method to apply to the pan first, in the same pass.
    sensor : str or path, optional
        A name in the catalogue, or a sensor file. By default it is recognised from names and sidecars.
    psf_sigma, psf_eifov, psf_mtf, psf_file, noise
        Those of the pan, for ``restore``; see :func:`geofuse.restore`.
    parameters : mapping, optional
        The method's parameters.
    dtype : str, optional
        The output's data type, by default that of the MS. Values are rounded and clipped, not rescaled.
    nodata : float or "none", optional
        The nodata value of inputs that declare none. By default a border of 0 or -9999 is taken as fill.
    creation_options : mapping, optional
        Creation options of GDAL's GTiff driver.
    tile_size, threads : int, optional
        They change speed and memory, not the result.
    overwrite : bool
        Replace an existing output.
    resume : bool
        Go on from the tiles that a killed run with the same inputs and options finished, and keep them on failing.
    cog : bool
        Write a Cloud Optimized GeoTIFF, with overviews. ``creation_options`` are then those of the COG driver.
    scheduler : str or distributed.Client, optional
        Compute the tiles on a dask cluster, whose workers see the inputs at the same paths.
    progress : callable, optional
        Called with the number of tiles done and their total. An exception that it raises cancels the job.

    Returns
    -------
    Result, DataArray or numpy array
        A :class:`geofuse.Result` if ``out`` is given. Otherwise the image: a lazy DataArray if an input is a
        DataArray, or else an array.

    Raises
    ------
    OptionError, InputError, OutputError
        An existing output is then as it was.
    """
    options = Options.checked(
        out, dtype, nodata, creation_options, tile_size, threads, overwrite, progress, resume, cog, scheduler
    )
    entry = registry.find("pansharpen", method)
    settings = entry.settings(parameters)
    given = [pan, *as_list(ms)]
    wanted, extent, aligned = checked_bands(bands), checked_bounds(bounds), checked_align(align)
    blur = Blur.checked(psf_sigma, psf_eifov, psf_mtf, psf_file)
    restoration = Restoration.checked(restore, None, blur, noise) if restore else None
    if not restore and (blur != Blur() or noise is not None):
        raise OptionError("The --psf options and --noise describe the pan for --restore. Add that, or drop them.")
    catalogue, ratio = load_catalogue(sensor), checked_ratio(ratio)

    with start(options) as run:
        layers = run.find_pair(given, catalogue, names_among(wanted))
        scene = Scene.open(layers, run.opener, wanted, same_extent, ratio)
        written = cut(scene.pan, scene.pairing.area, extent, run.warn)
        run.plan(scene.grid(written), scene.scaled, [*scene.own_files, *blur.files], spared=scene.files)
        scene = scene.with_blank_bands(run.warn)

        restored = restoration.fit(scene.pan, scene.layers.pan, catalogue, run.warn) if restoration else None
        surveyed = Surveyed.of(scene, aligned, run.warn, restored)
        fused = surveyed.fused(entry, settings, largest_value(scene.ms.dtype, run.dtype))

        chosen = {"bands": wanted, "bounds": extent and list(extent)}
        settings |= {"align": align} | {key: value for key, value in chosen.items() if value}
        measured = {**surveyed.measured, **fused.fusion.measured, **scene.pairing.measured}
        if restoration and restored:
            settings["restore"] = {"method": restoration.method.name, **restoration.settings}
            measured["restore"] = restored.measured
        metadata = scene.ms.metadata.placed_as(scene.pan.metadata.cropped(written))
        # Where the agency chose the order of the bands, not the user, QGIS needs telling which are the colours.
        by_agency = wanted is None and (scene.layers.found or scene.layers.ms[0].sensor)
        style = true_colour_style(metadata.bands, surveyed.ranges) if by_agency else None
        return run.write(
            fused.read, written, metadata, entry, settings, measured, scene.inputs, surveyed.leaves_gaps, style
        )
