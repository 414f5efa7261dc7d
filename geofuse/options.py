"""The jobs' options, each declared once.

An option is a field of `Options`, and a key in the group that says which jobs take it. Its flag, its help, its place in
the Python signatures and its check all follow from those two.
"""

import inspect
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, Required, TypedDict, TypeVar, cast, get_args

from geofuse import limits
from geofuse.errors import OptionError, offering
from geofuse.methods.parameters import Parameter, choice, number

if TYPE_CHECKING:
    from geofuse.estimation.scene import Align

Job = TypeVar("Job", bound=Callable[..., Any])
PathName = str | os.PathLike[str]
Progress = Callable[[int, int], None]  # tiles or other steps done, and their total
Bounds = tuple[float, float, float, float]  # left, bottom, right, top
Stretch = tuple[tuple[float, float], ...]  # low and high, for all bands or for each
OneOrTwo = float | Sequence[float] | None
# For files without a nodata tag: a value to take as nodata, "none", or None to look for a collar.
AssumedNodata = float | Literal["none"] | None

FILE_OPTIONS = "dem", "geoid", "clip"  # the finishing options that may name a file
_DTYPES = "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"
_A_CRS = "a map's CRS, such as EPSG:32723, as a code, WKT or a PROJ string"
_MOST_DEFAULT_THREADS = 16  # more would wait for the one writer, each holding a tile


class ReadOptions(TypedDict, total=False):
    sensor: PathName | None
    bounds: Sequence[float] | str | None
    nodata: float | str | None
    threads: int | None
    progress: Progress | None


class PairOptions(TypedDict, total=False):
    bands: str | Sequence[str | int] | None
    align: str
    same_extent: bool


class BlurOptions(TypedDict, total=False):
    psf_sigma: OneOrTwo
    psf_mtf: OneOrTwo
    psf_eifov: OneOrTwo
    noise: float | None


class FinishingOptions(TypedDict, total=False):
    """What changes an image on its way to the file, in `run.finishing`. The output's tags record these."""

    units: str
    bounds: Sequence[float] | str | None
    bounds_crs: Any
    clip: PathName | None
    dem: PathName | float | None
    geoid: PathName | None
    crs: Any
    resolution: float | None
    visual: bool
    stretch: Sequence[float] | Sequence[Sequence[float]] | str | None


class WriteOptions(ReadOptions, FinishingOptions, total=False):
    bands: str | Sequence[str | int] | None
    parameters: Mapping[str, Any] | None
    dtype: str | None
    creation_options: Mapping[str, Any] | None
    cog: bool
    overwrite: bool
    resume: bool
    tile_size: int | None
    scheduler: Any


class DeblurOptions(BlurOptions, WriteOptions, total=False):
    method: str
    destripe: str | None


class RestoreOptions(DeblurOptions, total=False):
    scale: int | None
    psf_file: PathName | None


class PansharpenOptions(PairOptions, DeblurOptions, total=False):
    psf_file: PathName | None
    restore: str | None
    ratio: float | None


class SuperresOptions(DeblurOptions, total=False):
    scale: Required[int]
    model: str | None
    estimates: PathName | None


class AssessOptions(PairOptions, ReadOptions, total=False):
    tile_size: int | None


class CompareOptions(PairOptions, BlurOptions, ReadOptions, total=False):
    psf_file: PathName | None
    overwrite: bool


def _option(parameter: Parameter, metavar: str | None, flag: str = "", default: Any = None) -> Any:
    """With an empty ``metavar`` it is a switch, and with None it has no flag. The flag is by default its name."""
    return field(default=default, metadata={"parameter": parameter, "metavar": metavar, "flag": flag})


def _parsed(parse: Callable[[Any], Any], expects: str, metavar: str | None, meaning: str, flag: str = "") -> Any:
    return _option(Parameter(None, parse, expects, meaning), metavar, flag)


def _switch(meaning: str) -> Any:
    return _option(Parameter(False, bool, "true or false", meaning), "", default=False)


def _row_and_column(least: float, most: float, expects: str, meaning: str) -> Any:
    def parse(given: Any) -> tuple[float, float]:
        values = re.split(r",?\s+", given.strip(" ,")) if isinstance(given, str) else _items(given)
        row, column = (number(0.0, least, most, "").parse(value) for value in values * (1 + (len(values) == 1)))
        return row, column

    return _parsed(parse, f"{expects}: one number, or one for the rows and one for the columns", "Y [X]", meaning)


def _items(given: Any) -> list[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(given) if hasattr(given, "__iter__") else [given]


def _bands(given: Any) -> list[str]:
    if isinstance(given, str):
        given = given.split() if re.fullmatch(r"[\d\s]+", given) else re.split("[,;]", given)
    wanted = [str(item).strip() for item in _items(given)]
    if not 0 < len(wanted) <= limits.MAX_BANDS or any(re.fullmatch(r"-\d+|0*", word) for word in wanted):
        raise ValueError
    return wanted


def _bounds(given: Any) -> Bounds:
    x0, y0, x1, y1 = map(float, re.split(r"[\s,;]+", given.strip("[]() ")) if isinstance(given, str) else given)
    if not all(abs(value) < 1e15 for value in (x0, y0, x1, y1)) or x0 == x1 or y0 == y1:
        raise ValueError
    return min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)


def _crs(given: Any) -> str:
    import pyproj  # slow to import, and seldom needed

    try:
        crs = pyproj.CRS.from_user_input(given).to_2d()
    except pyproj.exceptions.CRSError:
        raise ValueError from None
    if not (crs.is_projected or crs.is_geographic):
        raise ValueError
    return ":".join(code) if (code := crs.to_authority(min_confidence=100)) else crs.to_wkt()


def _path(given: Any) -> str:
    if not (path := os.fsdecode(given)):
        raise ValueError
    return path


def _dem(given: Any) -> str | float:
    try:
        height = float(str(given) if not isinstance(given, os.PathLike) else "")
    except ValueError:
        return _path(given)
    return number(0.0, *limits.HEIGHTS, "").parse(height)


def _stretch(given: Any) -> Stretch:
    words = re.findall(r"[^\s,;()\[\]]+", given) if isinstance(given, str) else _items(given)
    values = [float(value) for word in words for value in ([word] if isinstance(word, str) else _items(word))]
    pairs = tuple(zip(values[::2], values[1::2], strict=True))
    if len(pairs) not in (1, 3) or not all(-1e30 < low < high - 1e-30 < 1e30 for low, high in pairs):
        raise ValueError
    return pairs


def _dtype(given: Any) -> str:
    import numpy as np  # not before, so that --help stays quick

    name = given.lower().replace("byte", "uint8") if isinstance(given, str) else np.dtype(given).name
    return _DTYPES[_DTYPES.index(name)]


def _nodata(given: Any) -> AssumedNodata:
    return "none" if str(given).lower() == "none" else float(given)


def _gdal_options(given: Any) -> dict[str, str]:
    return {str(key).upper(): str(value).upper() for key, value in dict(given).items()}


def _as_given(given: Any) -> Any:
    return given


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of one call, checked before any file is opened. None stands for the default."""

    method: str | None = _parsed(
        _as_given,
        "a name",
        "NAME",
        "One that geofuse methods lists. By default calibrated, pocs for restore and robust for superres.",
    )
    parameters: Mapping[str, Any] | None = _parsed(dict, "a dict", "KEY=VALUE", "Parameters of the method.", "-p")
    bands: Sequence[str] | None = _parsed(
        _bands,
        "names, such as red,green,blue, or numbers from 1",
        "LIST",
        "The bands to use, in order: names or positions, such as red,green,blue or 3,2,1. By default all.",
    )
    align: "Align" = _option(
        choice("auto global none", "Undo the MS's shift place by place (auto), scene-wide only (global), or not."),
        "auto|global|none",
        default="auto",
    )
    same_extent: bool = _switch("Take images without georeferencing to cover the same ground.")
    ratio: float | None = _option(
        number(1.0, 1, limits.MAX_RATIO, "For arrays that share a top left corner: MS pixel size over pan pixel size."),
        None,
    )
    restore: str | None = _parsed(_as_given, "a name", "METHOD", "Restore the pan first, in the same pass; try pocs.")
    destripe: str | None = _option(
        choice("auto none", "Remove detector stripes and dead columns. By default auto; for pansharpen, none."),
        "auto|none",
    )
    scale: int | None = _parsed(
        lambda given: 2 + (2, 3, 4).index(float(given)), "2, 3 or 4", "N", "How many times finer: 2, 3 or 4."
    )
    model: str | None = _parsed(
        _as_given, "a name", "NAME", "The motion between frames: a model of register. By default auto, or the method's."
    )
    estimates: str | None = _parsed(
        os.fspath, "a path", "DIR", "For lms and r-lms: write the estimate after each frame into this folder."
    )
    psf_sigma: tuple[float, float] | None = _row_and_column(
        0,
        limits.MAX_PSF_SIGMA,
        f"from 0 to {limits.MAX_PSF_SIGMA:g} pixels",
        "The blur, as a Gaussian's sigma in pixels. By default it is measured.",
    )
    psf_mtf: tuple[float, float] | None = _row_and_column(
        math.exp(-((math.pi * limits.MAX_PSF_SIGMA) ** 2) / 2),
        1,
        "gains above 0 and at most 1",
        "The blur, as its gain at the Nyquist frequency.",
    )
    psf_eifov: tuple[float, float] | None = _row_and_column(
        0, 1e9, "metres", "The blur, as an effective instantaneous field of view in metres."
    )
    psf_file: str | None = _parsed(os.fspath, "a path", "FILE", "The blur, as a kernel: text, .npy or an image.")
    noise: float | None = _option(number(0.0, 0, 1e18, "The noise's sigma, in DN. By default it is measured."), "SIGMA")
    sensor: str | None = _parsed(
        os.fspath,
        "a name or a path",
        "NAME|FILE",
        "A camera, or a .toml file of your own. By default it is recognised.",
    )
    bounds: Bounds | None = _parsed(
        _bounds,
        "the four numbers LEFT BOTTOM RIGHT TOP of an area",
        "LEFT BOTTOM RIGHT TOP",
        "The area to work on, in the image's CRS or that of a new grid. Its pixels are those of the whole result.",
    )
    bounds_crs: str | None = _parsed(_crs, _A_CRS, "CRS", "The CRS of the bounds, such as EPSG:4326 for degrees.")
    clip: str | None = _parsed(
        _path, "a path", "FILE", "Crop and mask to the polygons in GeoJSON, a GeoPackage, a shapefile or KML."
    )
    dem: str | float | None = _parsed(
        _dem,
        "a path, or a height from {:g} to {:g} metres".format(*limits.HEIGHTS),
        "FILE|HEIGHT",
        "Orthorectify by the image's RPCs, on this DEM or at one height in metres above the ellipsoid.",
    )
    geoid: str | None = _parsed(
        lambda given: "none" if str(given).lower() == "none" else _path(given),
        "a path, or none",
        "FILE|none",
        "The geoid that the DEM's heights count from, such as EGM96 for SRTM; none if they are ellipsoidal.",
    )
    crs: str | None = _parsed(
        _crs, _A_CRS, "CRS", "The output's CRS. By default the image's, or with a DEM its UTM zone."
    )
    resolution: float | None = _parsed(
        number(1.0, 1e-12, 1e9, "").parse,
        "a size above 0",
        "SIZE",
        "The output's pixel size, in the unit of its CRS. By default about the image's own.",
    )
    visual: bool = _switch("Write an 8-bit picture for looking at, in true colour unless other bands are chosen.")
    stretch: Stretch | None = _parsed(
        _stretch,
        "LOW and a greater HIGH, once for all bands or once for each of three",
        "LOW HIGH...",
        "Write that picture with these values as black and nearly white: one pair, or one a band. By default measured.",
    )
    units: str = _option(
        choice("dn radiance reflectance", "Keep the values (dn), or convert them by the product's own calibration."),
        "dn|radiance|reflectance",
        default="dn",
    )
    nodata: AssumedNodata = _parsed(
        _nodata,
        "a number, nan or none",
        "VALUE",
        "For inputs that declare no nodata. By default a border of 0 or -9999 is taken as fill; none keeps it.",
    )
    dtype: str | None = _parsed(
        _dtype,
        f"one of {', '.join(_DTYPES)}",
        "TYPE",
        "The output's data type, by default that of the bands. DN are rounded and clipped; other units are scaled.",
    )
    creation_options: Mapping[str, str] | None = _parsed(
        _gdal_options, "a dict", "KEY=VALUE", "Creation options of GDAL's driver, such as COMPRESS=NONE.", "--co"
    )
    cog: bool = _switch("Write a Cloud Optimized GeoTIFF, with overviews.")
    overwrite: bool = _switch("Replace an existing output.")
    resume: bool = _switch("Go on from what an interrupted run with the same inputs and options finished.")
    tile_size: int | None = _parsed(
        number(0, limits.MIN_TILE_SIZE, math.inf, "").parse,
        f"a whole number of at least {limits.MIN_TILE_SIZE}",
        "N",
        "Pixels a side of each task. It changes speed and memory, not the result.",
    )
    threads: int | None = _option(number(0, 1, limits.MAX_THREADS, "By default one a core, up to 16."), "N")
    scheduler: Any = _parsed(  # checked on connecting
        _as_given, "", "ADDRESS", "Compute on the dask cluster at this address, whose workers see the same paths."
    )
    progress: Progress | None = _parsed(
        _as_given, "", None, "Called with the tiles done and their total. An exception that it raises cancels the job."
    )

    @classmethod
    def checked(cls, given: Mapping[str, Any], group: type) -> "Options":
        if unknown := given.keys() - group.__annotations__.keys():
            raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
        declared = {one.name: one.metadata["parameter"] for one in fields(cls)}
        values = {name: check(name, value, declared[name]) for name, value in given.items() if value is not None}
        if values.get("visual") or "stretch" in values:
            values["visual"] = True
            if (dtype := values.pop("dtype", "uint8")) != "uint8":
                raise OptionError(
                    f"`dtype={dtype!r}`: `visual` and `stretch` write 8 bits. Leave out one or the other."
                )
        return cls(**values)

    def chosen(self, group: type) -> dict[str, Any]:
        """Return those of a group that are not at their defaults."""
        values = ((one.name, getattr(self, one.name), one.default) for one in declared(group))
        return {name: value for name, value, default in values if value not in (default, {})}

    @property
    def warps(self) -> bool:
        """Whether the output is to have a grid of its own."""
        return self.dem is not None or bool(self.crs or self.resolution)

    @property
    def keeps_values(self) -> bool:
        return self.units == "dn" and not self.visual

    @property
    def thread_count(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or min(cores or 1, _MOST_DEFAULT_THREADS)


def check(name: str, given: Any, parameter: Parameter) -> Any:
    try:
        return parameter.parse(given)
    except (TypeError, ValueError):
        raise OptionError(f"`{name}={given!r}`: give {parameter.expects}.") from None


def declared(group: type) -> list[Any]:
    """Return the fields of a group's options."""
    return [one for one in fields(Options) if one.name in group.__annotations__]


def flag_of(option: Any) -> str:
    return option.metadata["flag"] or f"--{option.name.replace('_', '-')}"


def spelled_out(job: Job) -> Job:
    """Show a job's ``**options`` one by one, in its signature and its docstring."""
    signature = inspect.signature(job)
    *own, rest = signature.parameters.values()
    (group,), lines = get_args(rest.annotation), []
    for option in declared(group):
        own.append(inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default))
        lines += [option.name, f"    {option.metadata['parameter'].meaning}"]
    vars(job)["__signature__"] = signature.replace(parameters=own)
    job.__doc__ = (inspect.getdoc(job) or "").replace("\n\nReturns\n", "\n".join(["", *lines, "", "Returns\n"]))
    return advising(job)


def advising(job: Job) -> Job:
    """Have a job's messages advise only the arguments that it takes."""
    arguments = set(inspect.signature(job).parameters)

    @wraps(job)
    def call(*args: Any, **keywords: Any) -> Any:
        with offering(arguments):
            return job(*args, **keywords)

    return cast(Job, call)
