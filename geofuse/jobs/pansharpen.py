"""The pansharpen job."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack, overload

from geofuse.engine.reading import Readable
from geofuse.errors import OptionError
from geofuse.inputs.bands import wanted_by
from geofuse.inputs.bounds import cut
from geofuse.inputs.find import as_list, find_pair
from geofuse.inputs.groups import BandGroups
from geofuse.inputs.open import Opener
from geofuse.inputs.pair import Scene
from geofuse.inputs.psf import Blur
from geofuse.io.output.qml import true_colour_style
from geofuse.methods import registry
from geofuse.methods.pansharpen.bounds import largest_value
from geofuse.ops import scratch
from geofuse.options import Options, PansharpenOptions, PathName, spelled_out
from geofuse.pipelines.destripe import destriped, recorded
from geofuse.pipelines.fusion import Gathered, Surveyed
from geofuse.run.plan import Fitted, Plan
from geofuse.run.result import Result
from geofuse.run.steps import execute
from geofuse.run.units import bands_in

_IMAGES_WITH_A_COPY = 3  # of each band, in a tile; restoring the pan takes about as much
_IMAGES_PER_SHARP_BAND = 12  # in a tile, with their wide halos, where several take the pan's place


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
        Or a product folder, an archive or a STAC item, in which the pan and the bands are found; then leave ``ms`` out.
        A sharp image of several bands may take its place, as the 10 m bands of a Sentinel-2 product do.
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
            from geofuse.pipelines.deblur import Restoration  # with all the solvers, which few runs need

            self._restoration = Restoration.checked(registry.find("restore", options.restore, "restore"), None, options)
        elif Blur.checked(options) != Blur() or options.noise is not None:
            raise OptionError("The psf options and `noise` describe the pan for `restore`. Add that, or drop them.")

    def plan(self, given: Sequence[Any], opener: Opener) -> Plan:
        layers = find_pair(given, opener, wanted_by(self.options))
        return self.plan_groups(BandGroups.open(layers, opener, self.options), opener)

    def plan_groups(self, groups: BandGroups, opener: Opener) -> Plan:
        per_band = _IMAGES_WITH_A_COPY if self.method.works_on_a_copy or self._restoration else 1
        return Plan(
            options=self.options,
            opener=opener,
            sources=groups.scaled,
            grid=groups.grid,
            metadata=groups.metadata,
            area=cut(groups.pan, groups.area, self.options, opener.warn),
            inputs=groups.inputs,
            files=[*groups.files, *(self._restoration.blur.files if self._restoration else [])],
            spared=groups.layers.files,
            depth=per_band * len(groups.order) + _IMAGES_PER_SHARP_BAND * (groups.pan.count - 1),
            survey=partial(self._survey, groups, opener),
        )

    def _survey(self, groups: BandGroups, opener: Opener) -> Fitted:
        options, restoration = self.options, self._restoration
        pan, pan_stripes = destriped(groups.pan, options.destripe if restoration else "none", options.thread_count)
        restored = restoration.fit(pan, groups.layers.pan[0], opener) if restoration else None
        # Where the agency chose the order of the bands, not the user, QGIS needs telling which are the colours.
        styled = options.bands is None and bool(groups.layers.found or groups.layers.ms[0].sensor)
        fused = [
            self._fuse(replace(scene, pan=pan), groups.wanted_of(image), restored, styled, opener)
            for image, scene in enumerate(groups.scenes, start=1)
        ]

        parameters = self._settings | {"align": options.align} | ({"bands": options.bands} if options.bands else {})
        parameters |= recorded(options)
        finest, *coarser = [one.measured for one in fused] or [{}]
        measured = finest | ({"coarser": coarser} if coarser else {})
        if restoration and restored:
            parameters["restore"] = {"method": restoration.method.name, **restoration.settings}
            measured["restore"] = restored.measured | {"stripes": pan_stripes}
        style = None
        if fused and styled:
            ranges = [fused[0].sharp_ranges, *(one.ranges for one in fused)]
            bands = bands_in(options.units, groups.metadata.bands)
            style = true_colour_style(bands, [ranges[image][band] for image, band in groups.order])
        compute = Gathered([restored or pan, *(one.image for one in fused)], groups.order).read
        return Fitted(compute, self.method, parameters, measured, any(one.leaves_gaps for one in fused), style)

    def _fuse(
        self, scene: Scene, wanted: Sequence[int], restored: Readable | None, styled: bool, opener: Opener
    ) -> "_Fused":
        scratch.release()  # what the survey of another group used
        options, scene = self.options, scene.with_blank_bands(opener.warn, wanted)
        ms, stripes = destriped(scene.ms, options.destripe or "none", options.thread_count)
        scene = replace(scene, placement=replace(scene.placement, ms=ms))
        surveyed = Surveyed.of(scene, options.align, opener.warn, restored)
        written = (options.dtype or ms.dtype) if options.units == "dn" else "float32"
        image = surveyed.fused(self.method, self._settings, largest_value(ms.dtype, written))
        measured = {**surveyed.measured, **image.fusion.measured, **scene.placement.measured}
        measured |= {"stripes": stripes} if options.destripe == "auto" else {}
        return _Fused(image, measured, surveyed.ranges if styled else [], surveyed.sharp_ranges, surveyed.leaves_gaps)


class _Fused(NamedTuple):
    """What is kept of one group's survey. Its samples are let go."""

    image: Readable
    measured: dict[str, Any]
    ranges: list[list[float]]
    sharp_ranges: list[list[float]]
    leaves_gaps: bool
