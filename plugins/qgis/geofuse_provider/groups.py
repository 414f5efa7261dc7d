"""Groups of fields that several algorithms have, each with its check."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis import core

from . import fields, program
from .base import find_program
from .fields import Field, Form

_PRODUCT_FILES = "Products (*.zip *.tar *.tar.gz *.tgz *.json *.geojson);;All files (*)"
_AREA_LAYERS = "IMAGE", "PAN", "FRAMES", "REFERENCE"  # the first that an algorithm has gives the grid


def bands() -> Field:
    return fields.text("--bands", "BANDS", "Bands, such as red,green,blue or 3,2,1")


def pair(pan_label: str = "Pan", pan: str | None = None, ms: str | None = None) -> list[Field]:
    return [
        fields.layer(pan, "PAN", pan_label, optional=True),
        fields.layers(ms, "MS", "Multispectral: one stack, or one layer a band, in order", optional=True),
        fields.folder(pan, "PRODUCT", "Or a product folder, such as a .SAFE"),
        fields.file(pan, "PRODUCT_FILE", "Or a product's .zip or .tar, or a STAC item's file or URL", _PRODUCT_FILES),
        bands(),
        fields.switch("--align", "ALIGN", "Measure and undo the MS's shift", True, "none").advanced(),
        fields.switch("--same-extent", "SAME_EXTENT", "No georeferencing: both cover the same ground").advanced(),
    ]


def products(form: Form) -> list[str]:
    return [path for name in ("PRODUCT", "PRODUCT_FILE") if (path := form.get("File", name))]


def check_pair(form: Form) -> None:
    has_pan = form.get("RasterLayer", "PAN") is not None
    has_layers = has_pan or bool(form.get("LayerList", "MS"))
    if has_layers + len(products(form)) != 1:
        raise program.ProgramError("Choose one of these: the layers, a product folder or a product file.")
    if has_layers and not has_pan:  # the program would take the first band for it
        raise program.ProgramError("Choose the pan too. For Sentinel-2, choose B02 there, or give the product.")


def reading(crs_of: Callable[[Form], Any]) -> list[Field]:
    """``crs_of`` gives the CRS in which the program takes the area."""
    return [
        fields.extent(lambda form: _area(form, crs_of(form))),
        fields.text("--sensor", "SENSOR", "Sensor, if it is not recognised: a name or a .toml file").advanced(),
        fields.text("--nodata", "NODATA", "Nodata of inputs without one: a number, nan or none").advanced(),
        fields.number("--threads", "THREADS", "Threads", whole=True).advanced(),
    ]


def image_crs(form: Form) -> Any:
    if (layer := _first_layer(form)) is not None:
        return layer.crs()
    words = program.arguments("info", products(form), [("--sensor", form.text("SENSOR"))])
    plan = program.run(find_program(), words, core.QgsProcessingFeedback())["plan"]
    return core.QgsCoordinateReferenceSystem((plan and plan["crs"]) or "")


def area_crs(form: Form) -> Any:
    """Return the CRS that the area was given in. A layer without one is drawn in its own coordinates."""
    if (layer := _first_layer(form)) is not None and not layer.crs().isValid():
        return layer.crs()
    return form.get("ExtentCrs", "EXTENT")


def _area(form: Form, crs: Any) -> Any:
    box, layer = form.get("Extent", "EXTENT", crs), _first_layer(form)
    if crs.isValid() or layer is None or layer.extent() != core.QgsRectangle(0, -layer.height(), layer.width(), 0):
        return box
    # QGIS draws an image without georeferencing below the origin, so that y is minus the row.
    return core.QgsRectangle(box.xMinimum(), -box.yMaximum(), box.xMaximum(), -box.yMinimum())


def _first_layer(form: Form) -> Any:
    names = filter(form.algorithm.parameterDefinition, _AREA_LAYERS)
    return next((layer for name in names for layer in form.get("LayerList", name)), None)


def finishing() -> list[Field]:
    return [
        fields.polygons("--clip", "CLIP", "Cut to these polygons"),
        fields.switch("--visual", "VISUAL", "An 8-bit picture for looking at"),
        fields.text("--stretch", "STRETCH", "Its low and high values, as an earlier run reported them").advanced(),
        fields.choice("--units", "UNITS", "Units", ["dn", "radiance", "reflectance"], "dn"),
        fields.layer("--dem", "DEM", "Orthorectify on this DEM", optional=True),
        fields.text("--dem", "HEIGHT", "Or on one height above the ellipsoid, in metres").advanced(),
        fields.layer("--geoid", "GEOID", "The geoid that the DEM's heights count from", optional=True),
        fields.switch("--geoid", "ELLIPSOIDAL", "Or they count from the ellipsoid", False, "none"),
        fields.crs("--crs", "CRS", "The output's CRS").advanced(),
        fields.text("--resolution", "RESOLUTION", "Its pixel size, in the unit of that CRS").advanced(),
    ]


def check_finishing(form: Form) -> None:
    if form.get("RasterLayer", "DEM") is not None and form.text("HEIGHT"):
        raise program.ProgramError("Choose either a DEM or one height.")
    if form.get("RasterLayer", "GEOID") is not None and form.get("Boolean", "ELLIPSOIDAL"):
        raise program.ProgramError("Choose either a geoid or the ellipsoid.")


def blur(from_file: bool = True) -> list[Field]:
    return [
        fields.row_and_column("--psf-sigma", "PSF_SIGMA", "Blur: sigma in rows and in columns; measured by default"),
        fields.number("--psf-eifov", "PSF_EIFOV", "Or its EIFOV, in metres").advanced(),
        fields.number("--psf-mtf", "PSF_MTF", "Or its MTF at the Nyquist frequency").advanced(),
        *([fields.file("--psf-file", "PSF_FILE", "Or a file with its kernel").advanced()] if from_file else []),
        fields.number("--noise", "NOISE", "Noise, in DN; measured by default").advanced(),
    ]
