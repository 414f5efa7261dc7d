"""The fields of a dialog. Each joins a QGIS parameter to what it becomes on the command line."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qgis import core

from . import program

_Writer = core.QgsVectorFileWriter


@dataclass(frozen=True)
class Form:
    """What the user filled in."""

    algorithm: Any
    values: dict[str, Any]
    context: Any

    def get(self, kind: str, name: str, *more: Any) -> Any:
        return getattr(self.algorithm, f"parameterAs{kind}")(self.values, name, self.context, *more)

    def text(self, name: str) -> str:
        return self.get("String", name).strip()


@dataclass(frozen=True)
class Field:
    option: str | None  # None for inputs, which go by position
    parameter: Any
    read: Callable[[Form], Sequence[Any]]  # a value for each time that the option is given

    def advanced(self) -> Field:
        self.parameter.setFlags(self.parameter.flags() | core.QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        return self


def layer(option: str | None, name: str, label: str, optional: bool = False) -> Field:
    def read(form: Form) -> list[str]:
        found = form.get("RasterLayer", name)
        return [] if found is None else [_source(found)]

    return Field(option, core.QgsProcessingParameterRasterLayer(name, label, optional=optional), read)


def layers(option: str | None, name: str, label: str, optional: bool = False) -> Field:
    def read(form: Form) -> list[str]:
        found, given = form.get("LayerList", name), form.values.get(name)
        if isinstance(given, list) and len(found) < len(given):  # QGIS drops them in silence
            raise program.ProgramError(f"{name}: not all of these are rasters that QGIS can open: {given}")
        return list(map(_source, found))

    raster = core.QgsProcessing.SourceType.TypeRaster
    return Field(option, core.QgsProcessingParameterMultipleLayers(name, label, raster, optional=optional), read)


def file(option: str | None, name: str, label: str, kinds: str = "") -> Field:
    parameter = core.QgsProcessingParameterFile(name, label, optional=True, fileFilter=kinds)
    return Field(option, parameter, lambda form: list(filter(None, [form.get("File", name)])))


def folder(option: str | None, name: str, label: str) -> Field:
    field = file(option, name, label)
    field.parameter.setBehavior(core.QgsProcessingParameterFile.Behavior.Folder)
    return field


def text(option: str, name: str, label: str) -> Field:
    return Field(option, core.QgsProcessingParameterString(name, label, optional=True), lambda form: [form.text(name)])


def pairs(option: str, name: str, label: str) -> Field:
    return Field(option, text(option, name, label).parameter, lambda form: program.pairs(form.text(name)))


def number(option: str, name: str, label: str, whole: bool = False, default: float | None = None) -> Field:
    kinds = core.QgsProcessingParameterNumber.Type
    kind = kinds.Integer if whole else kinds.Double
    parameter = core.QgsProcessingParameterNumber(name, label, kind, default, optional=default is None, minValue=0)
    return Field(option, parameter, lambda form: [form.text(name) and form.get("Int" if whole else "Double", name)])


def row_and_column(option: str, name: str, label: str) -> Field:
    def read(form: Form) -> list[tuple[str, ...]]:
        numbers = tuple(re.findall(r"[^\s;]+", re.sub(r",\s+", " ", form.text(name))))
        if len(numbers) > 2:
            raise program.ProgramError(f"{name}: give one number or two, such as 0.66 1.27.")
        return [(numbers * 2)[:2]] if numbers else []

    return Field(option, text(option, name, label).parameter, read)


def switch(option: str, name: str, label: str, default: bool = False, otherwise: Any = True) -> Field:
    """The option is given, with the value ``otherwise``, where the box differs from its default."""
    parameter = core.QgsProcessingParameterBoolean(name, label, default)
    return Field(option, parameter, lambda form: [otherwise] if form.get("Boolean", name) != default else [])


def choice(
    option: str, name: str, label: str, names: Sequence[str], default: str | None = None, several: bool = False
) -> Field:
    """A saved model holds the names, not their positions. Where none are known, they are typed."""
    if not names:
        return text(option, name, label)
    parameter = core.QgsProcessingParameterEnum(
        name, label, list(names), several, default, optional=default is None, usesStaticStrings=True
    )

    def read(form: Form) -> list[str]:
        return [",".join(filter(None, form.get("EnumStrings", name))) if several else form.text(name)]

    return Field(option, parameter, read)


def extent(box_of: Callable[[Form], Any]) -> Field:
    def read(form: Form) -> list[str]:
        if form.get("Extent", "EXTENT").isNull():
            return []
        box = box_of(form)
        return [",".join(map(repr, (box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum())))]

    return Field("--bounds", core.QgsProcessingParameterExtent("EXTENT", "Area", optional=True), read)


def crs(option: str, name: str, label: str) -> Field:
    parameter = core.QgsProcessingParameterCrs(name, label, optional=True)
    return Field(option, parameter, lambda form: [crs_text(form.get("Crs", name))])


def crs_text(given: Any) -> str:
    """A code of the user's own means nothing outside QGIS."""
    return given.authid() if given.authid().startswith("EPSG:") else given.toWkt()


def polygons(option: str, name: str, label: str) -> Field:
    """The features are saved to a file of their own, so that a selection, a filter or one layer of many counts."""

    def read(form: Form) -> list[str]:
        if (source := form.get("Source", name)) is None:
            return []
        # The program mends an outline that crosses itself. QGIS would refuse it, or leave it out.
        source.setInvalidGeometryCheck(core.QgsFeatureRequest.InvalidGeometryCheck.GeometryNoCheck)
        saved = core.QgsProcessingUtils.generateTempFilename("clip.gpkg")
        features, options = source.materialize(core.QgsFeatureRequest().setNoAttributes()), _Writer.SaveVectorOptions()
        if not features.featureCount():
            raise program.ProgramError(f"{source.sourceName()}: has no polygon to cut to. Choose another layer.")
        failure, cause, *_ = _Writer.writeAsVectorFormatV3(features, saved, form.context.transformContext(), options)
        if failure != _Writer.WriterError.NoError:
            raise program.ProgramError(f"{name}: its polygons cannot be saved to a temporary file ({cause}).")
        return [saved]

    kinds = [core.QgsProcessing.SourceType.TypeVectorPolygon]
    return Field(option, core.QgsProcessingParameterFeatureSource(name, label, kinds, optional=True), read)


def raster_output(label: str, optional: bool = False) -> Field:
    parameter = core.QgsProcessingParameterRasterDestination("OUTPUT", label, optional=optional)
    return Field("--out", parameter, lambda form: [form.get("OutputLayer", "OUTPUT")])


def html_output(label: str) -> Field:
    parameter = core.QgsProcessingParameterFileDestination("OUTPUT", label, "HTML files (*.html)")
    return Field("--out", parameter, lambda form: [form.get("FileOutput", "OUTPUT")])


def _source(raster: Any) -> str:
    if raster.providerType() != "gdal":
        raise program.ProgramError(f"{raster.name()}: is not a raster file. Export it as a GeoTIFF first.")
    return re.sub(r"\|(option|credential):.*", "", raster.source())  # QGIS's own additions to the path
