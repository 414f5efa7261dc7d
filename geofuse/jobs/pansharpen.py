"""The pansharpen job."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

from geofuse.errors import OptionError
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import as_list, find_pair
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene
from geofuse.inputs.psf import Blur
from geofuse.io.output.qml import true_colour_style
from geofuse.methods import registry
from geofuse.methods.pansharpen.bounds import largest_value
from geofuse.options import Options, PansharpenOptions, PathName, spelled_out
from geofuse.pipelines.deblur import Restoration
from geofuse.pipelines.destripe import destriped, recorded
from geofuse.pipelines.fusion import Surveyed
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import Result
from geofuse.run.steps import execute


@overload
def pansharpen(pan: Any, ms: Any, out: PathName, **options: Unpack[PansharpenOptions]) -> Result: ...
@overload
def pansharpen(pan: Any, *, out: PathName, **options: Unpack[PansharpenOptions]) -> Result: ...
@overload
def pansharpen(pan: Any, ms: Any, out: None = None, **options: Unpack[PansharpenOptions]) -> Any: ...
@spelled_out
def pansharpen(pan: Any, ms: Any = None, out: PathName | None = None, **options: Unpack[PansharpenOptions]) -> Any:
    """Sharpen multispectral bands with the detail of a pan image, and write a GeoTIFF on the pan's grid.

    Parameters
    ----------
    pan : path, rasterio dataset open for reading, DataArray or numpy array
        Or a product folder or archive, in which the pan and the bands are found; then leave ``ms`` out.
    ms : one such image, or a list of them whose bands are stacked in order
    out : path, optional for arrays
        A name that ends in ``.vrt`` gives a VRT over parts, each written where it is computed.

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
    return execute(PansharpenJob(options), [pan, *as_list(ms)], out)


class PansharpenJob:
    takes = PansharpenOptions

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.options = options = Options.checked(given, self.takes)
        self.method = registry.find("pansharpen", options.method)
        self._settings, self._restoration = self.method.settings(options.parameters), None
        if options.restore:
            self._restoration = Restoration.checked(registry.find("restore", options.restore, "restore"), None, options)
        elif Blur.checked(options) != Blur() or options.noise is not None:
            raise OptionError("The psf options and `noise` describe the pan for `restore`. Add that, or drop them.")

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan:
        return self.plan_scene(Scene.open(find_pair(given, opener, self.options.bands), opener, self.options), opener)

    def plan_scene(self, scene: Scene, opener: Opener) -> Plan:
        return Plan(
            options=self.options,
            sources=scene.scaled,
            grid=scene.grid,
            metadata=scene.ms.metadata.placed_as(scene.pan.metadata),
            area=cut(scene.pan, scene.placement.area, self.options.bounds, opener.warn),
            inputs=scene.inputs,
            files=[*scene.files, *(self._restoration.blur.files if self._restoration else [])],
            spared=scene.layers.files,
            survey=partial(self._survey, scene, opener),
        )

    def _survey(self, scene: Scene, opener: Opener) -> Fitted:
        options, restoration, scene = self.options, self._restoration, scene.with_blank_bands(opener.warn)
        ms, ms_stripes = destriped(scene.ms, options.destripe or "none", options.thread_count)
        pan, pan_stripes = destriped(scene.pan, options.destripe if restoration else "none", options.thread_count)
        scene = replace(scene, pan=pan, placement=replace(scene.placement, ms=ms))
        restored = restoration.fit(pan, scene.layers.pan, opener) if restoration else None
        surveyed = Surveyed.of(scene, options.align, opener.warn, restored)
        largest = largest_value(scene.ms.dtype, options.dtype or scene.ms.dtype)
        fused = surveyed.fused(self.method, self._settings, largest)

        parameters = self._settings | {"align": options.align} | ({"bands": options.bands} if options.bands else {})
        measured = {**surveyed.measured, **fused.fusion.measured, **scene.placement.measured}
        parameters |= recorded(options)
        if options.destripe == "auto":
            measured["stripes"] = ms_stripes
        if restoration and restored:
            parameters["restore"] = {"method": restoration.method.name, **restoration.settings}
            measured["restore"] = restored.measured | {"stripes": pan_stripes}
        # Where the agency chose the order of the bands, not the user, QGIS needs telling which are the colours.
        by_agency = options.bands is None and (scene.layers.found or scene.layers.ms[0].sensor)
        style = true_colour_style(scene.ms.metadata.bands, surveyed.ranges) if by_agency else None
        return Fitted(fused.read, self.method, parameters, measured, surveyed.leaves_gaps, style)
