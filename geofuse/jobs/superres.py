"""The superres job."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from geofuse import limits
from geofuse.errors import InputError, OptionError, OutputError
from geofuse.grid import Box
from geofuse.inputs.bands import checked_bands
from geofuse.inputs.bounds import checked_bounds, cut
from geofuse.inputs.find import as_list
from geofuse.inputs.open import open_file
from geofuse.inputs.pair import files_of
from geofuse.inputs.psf import Blur, OneOrTwo, sensor_of
from geofuse.io.output.destination import check_destination
from geofuse.io.sources.arrays import is_array
from geofuse.io.sources.source import Source
from geofuse.methods import registry
from geofuse.methods.builtin import RECURSIVE
from geofuse.ops.patch import Patch
from geofuse.pipelines.deblur import checked_noise
from geofuse.pipelines.motion import find_model
from geofuse.pipelines.multiframe.frames import Frame, find_frame, masked
from geofuse.pipelines.multiframe.merging import DEFAULT_PSF, Camera, checked_scale
from geofuse.pipelines.multiframe.recursion import Recursion
from geofuse.pipelines.multiframe.survey import Superresolution
from geofuse.run.options import Options
from geofuse.run.steps import Run, start
from geofuse.sensors.sensor_file import load_catalogue

_MOST_SIGMA = 3.0  # pixels of a frame; a blurrier frame has no aliases to unmix


def superres(
    frames: Sequence[Any],
    out: str | os.PathLike[str] | None = None,
    *,
    scale: int,
    method: str = "robust",
    masks: Sequence[Any] | None = None,
    model: str | None = None,
    bands: str | Sequence[str | int] | None = None,
    bounds: Sequence[float] | str | None = None,
    psf_sigma: OneOrTwo = None,
    psf_eifov: OneOrTwo = None,
    psf_mtf: OneOrTwo = None,
    noise: float | None = None,
    estimates: str | os.PathLike[str] | None = None,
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
    """Merge several views of one place into a finer image, with the footprint and the brightness of the first.

    Parameters
    ----------
    frames : sequence of paths, rasterio datasets open for reading, DataArrays or numpy arrays
        Each is an image, or a folder that holds the bands of one date.
    out : path, optional for arrays
    scale : int
        How many times smaller the pixels become: 2, 3 or 4.
    method : str
        ``geofuse methods`` lists them.
    masks : sequence, optional
        One a frame, in their order; 0 marks an invalid pixel.
    model : str, optional
        The motion between frames: a model of :func:`geofuse.register`. By default it is ``"auto"``, or
        ``"bspline"`` for the method ``"wiener"``.
    psf_sigma, psf_eifov, psf_mtf, noise, sensor
        As for :func:`geofuse.restore`, of one frame. An unknown camera's blur is estimated from the frames.
    estimates : path, optional
        For ``"lms"`` and ``"r-lms"``: a folder in which to write the estimate after each frame.
    bands, bounds, parameters, dtype, nodata, creation_options, tile_size, threads, overwrite, resume, cog, scheduler
        As for :func:`geofuse.pansharpen`; so is ``progress``.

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
    entry, scale, given, mask_files = registry.find("superres", method), checked_scale(scale), *_counted(frames, masks)
    motion = find_model(model or ("bspline" if entry.name == "wiener" else "auto"))
    job = Superresolution(entry, entry.settings(parameters), motion, checked_noise(noise), options.threads)
    blur, wanted, extent = (
        Blur.checked(psf_sigma, psf_eifov, psf_mtf, None),
        checked_bands(bands),
        checked_bounds(bounds),
    )
    if estimates is not None and entry.name not in RECURSIVE:
        raise OptionError(f"--estimates: only {' and '.join(RECURSIVE)} have an estimate after each frame.")
    options.check_for(any(map(is_array, given)) and estimates is None)
    catalogue = load_catalogue(sensor)

    with start(options) as run:
        found = [
            [run.find_image(one, catalogue, f"frame {number}")]
            if is_array(one)
            else find_frame(one, catalogue, run.warn)
            for number, one in enumerate(given, start=1)
        ]
        sources = [run.opener.open(layers, wanted, len(layers) > 1) for layers in found]
        mask_layers = [run.find_image(mask, catalogue, f"mask {number}") for number, mask in enumerate(mask_files, 1)]
        mask_opener = replace(run.opener, nodata="none")  # --nodata is about the frames
        for at, layer in enumerate(mask_layers):
            sources[at] = masked(sources[at], mask_opener.open([layer]))
        first = sources[0]
        placed = [Frame.placed(first, source, run.warn) for source in sources]
        camera_of = sensor_of(first, found[0][0], catalogue)
        psfs, origin = blur.known(first, camera_of, run.warn)
        camera = Camera(scale, [psf or DEFAULT_PSF for psf in psfs])
        _check_fit(first, camera, len(given), entry.name, run.warn)
        area = camera.fine(cut(first, first.grid.box, extent, run.warn))
        grid, files = first.grid.finer(scale).crop(area), files_of([*(la for one in found for la in one), *mask_layers])
        scaled = [(source, scale * frame.motion.ratio[0]) for source, frame in zip(sources, placed, strict=True)]
        run.plan(grid, scaled, files)
        steps = [] if estimates is None else _step_files(Path(estimates), len(given), files, options)

        placed = job.register(placed, run.warn)
        if None in psfs and (likely := job.blur(placed, camera)):
            camera, origin = Camera(scale, [psf or likely for psf in psfs]), origin.replace("default", "measured")
        reader, measured = job.fit(placed, camera, camera_of, area)
        measured = {"sensor": camera_of and camera_of.name, "psf_from": origin, **measured}
        settings = {**job.settings, **({"bounds": list(extent)} if extent else {})}
        inputs = {
            "sensor": measured["sensor"],
            "frames": [source.name for source in sources],
            "masks": [layer.shown for layer in mask_layers],
            "bands": [band.name for band in first.metadata.bands],
        }
        metadata = first.metadata.finer(scale).cropped(area)

        def write(by: Run, read: Callable[[Box], Patch]) -> Any:
            return by.write(read, area, metadata, entry, settings, measured, inputs)

        if not (steps and isinstance(reader, Recursion)):
            return write(run, reader.read)
        plain = replace(options, dtype="float32", nodata="none", creation_options={}, cog=False)
        with ExitStack() as held:  # each pass reads one frame, and the estimate that the pass before wrote
            earlier = None
            for frame, path in zip(placed, steps, strict=True):
                with start(replace(plain, out=path)) as step:
                    step.plan(grid, scaled, files)
                    write(step, replace(reader, frames=[frame], earlier=earlier).read)
                held.close()
                earlier = held.enter_context(open_file(path))
            return write(run, replace(reader, frames=[], earlier=earlier).read)


def _counted(frames: Any, masks: Any) -> tuple[list[Any], list[Any]]:
    frames, masks = as_list(frames), as_list(masks)
    if not 0 < len(frames) <= limits.MAX_FRAMES:
        raise OptionError(f"{len(frames)} frames were given. Give from 1 to {limits.MAX_FRAMES}.")
    if masks and len(masks) != len(frames):
        raise OptionError(
            f"--mask: {len(masks)} were given for {len(frames)} frames. Give one a frame, in their order."
        )
    return frames, masks


def _check_fit(first: Source, camera: Camera, count: int, method: str, warn: Callable[[str], None]) -> None:
    if (sigma := max(max(psf.sigma) for psf in camera.psfs)) > _MOST_SIGMA:
        raise InputError(
            f"{first.name}: a blur of sigma {sigma:.3g} pixels leaves nothing finer to find; "
            f"the limit is {_MOST_SIGMA:g}. Use geofuse restore."
        )
    if camera.scale * max(first.grid.shape) > limits.MAX_SIDE:
        raise InputError(f"{first.name}: the result would be over {limits.MAX_SIDE} pixels a side. Cut it into parts.")
    if count == 1 and method != "markov":
        warn(f"{first.name}: one frame holds no finer detail, so it is only enlarged and deblurred. Give more frames.")


def _step_files(folder: Path, count: int, inputs: Sequence[str], options: Options) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{folder}: cannot be made ({error.strerror}). Give --estimates another folder.") from None
    paths = [folder / f"estimate-{number:03}.tif" for number in range(1, count + 1)]
    for path in paths:
        check_destination(path, [*inputs, str(options.path)], options.overwrite or options.resume)
    return paths
