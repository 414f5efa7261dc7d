"""One algorithm a command. Checks and defaults are the program's."""

from __future__ import annotations

from typing import Any

from qgis import core

from . import colour, fields, groups
from .base import Algorithm
from .fields import Field, Form

_TYPES = "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"
_MODELS = "shift", "rigid", "auto", "flow", "bspline", "none"
_SCORES = {
    "ergas": "ERGAS (0 is best)",
    "sam": "SAM, in degrees (0 is best)",
    "q2n": "Q2n (1 is best)",
    "ssim": "SSIM (1 is best)",
    "psnr": "PSNR, in dB",
    "rmse": "RMSE",
    "qnr": "QNR (1 is best)",
    "hqnr": "HQNR (1 is best)",
    "d_lambda": "Spectral distortion (0 is best)",
    "d_s": "Spatial distortion (0 is best)",
    "consistency": "ERGAS against the MS (0 is best)",
}
_MOTION = {
    "shift_x": "Shift in x, in map units",
    "shift_y": "Shift in y, in map units",
    "shift_rows": "Shift in the reference's rows",
    "shift_columns": "Shift in the reference's columns",
    "rotation": "Rotation, in degrees anticlockwise",
    "confidence": "Confidence, from 0 to 1",
}


class _Writing(Algorithm):
    """A job that writes a GeoTIFF."""

    is_picture = False

    def writing(self, output: Field) -> list[Field]:
        return [
            *groups.finishing(),
            *groups.reading(groups.area_crs),
            fields.choice("--dtype", "DTYPE", "Data type; that of the bands by default", _TYPES).advanced(),
            fields.pairs("--co", "CREATION_OPTIONS", "GDAL creation options, such as COMPRESS=NONE").advanced(),
            fields.switch("--cog", "COG", "Cloud Optimized GeoTIFF, with overviews for a quick display"),
            output,
        ]

    def check(self, form: Form) -> None:
        groups.check_finishing(form)

    def implied(self, form: Form) -> list[tuple[str, Any]]:
        has_area = not form.get("Extent", "EXTENT").isNull()
        return [("--bounds-crs", has_area and fields.crs_text(groups.area_crs(form)))]

    def results(self, document: dict[str, Any], feedback: Any) -> dict[str, Any]:
        measured = self.measured(document)
        self.is_picture = "stretch" in measured
        for key, value in measured.items():
            feedback.pushDebugInfo(f"{key}: {value}")
        return super().results(document, feedback)

    def measured(self, document: dict[str, Any]) -> dict[str, Any]:
        return document["measured"]

    def postProcessAlgorithm(self, context: Any, _feedback: Any) -> dict[str, Any]:
        if not self.is_picture:  # that is stretched already
            colour.show_when_loaded(self.out, context)
        return {}


class _Sharpening(_Writing):
    """A job that has methods to choose from."""

    def method(self) -> list[Field]:
        methods = self.methods(self.job)
        default = next((method["name"] for method in methods if method["default"]), None)
        return [
            fields.choice("--method", "METHOD", "Method", [method["name"] for method in methods], default),
            fields.pairs("-p", "PARAMETERS", "The method's parameters, as key=value key=value"),
            fields.choice("--destripe", "DESTRIPE", "Remove stripes and dead columns", ["auto", "none"]).advanced(),
        ]


class Pansharpen(_Sharpening):
    job, title = "pansharpen", "Pansharpen"
    about = (
        "Sharpens multispectral bands with the detail of a pan image.",
        "Choose the pan and the bands, or a product as you downloaded it. The shift and the blur of the bands are "
        "measured from the scene. The result lies on the pan's grid.",
        "A Sentinel-2 product has no pan: its 10 m bands sharpen the others.",
    )

    def fields(self) -> list[Field]:
        restorers = [method["name"] for method in self.methods("restore")]
        restore = fields.choice("--restore", "RESTORE", "Restore the pan first, by", restorers)
        restoring = [field.advanced() for field in (restore, *groups.blur())]
        return [*groups.pair(), *self.method(), *restoring, *self.writing(fields.raster_output("Pansharpened"))]

    def check(self, form: Form) -> None:
        super().check(form)
        groups.check_pair(form)


class Restore(_Sharpening):
    job, title = "restore", "Restore"
    about = (
        "Undoes the sensor's blur in every band of an image.",
        "The blur is measured from the image, unless you give it. A band that is sharp already is left as it is.",
    )

    def fields(self) -> list[Field]:
        scale = fields.choice("--scale", "SCALE", "Make the pixels this many times smaller", ["2", "3", "4"])
        return [
            fields.layer(None, "IMAGE", "Image"),
            *self.method(),
            scale,
            *groups.blur(),
            *self.writing(fields.raster_output("Restored")),
        ]


class SuperResolve(_Sharpening):
    job, title = "superres", "Super-resolve"
    about = (
        "Joins several frames of the same ground into one image with smaller pixels.",
        "The frames are registered to the first. Give no masks, or one for each frame in the same order; "
        "0 marks what is invalid, such as a cloud.",
    )

    def fields(self) -> list[Field]:
        return [
            fields.layers(None, "FRAMES", "Frames"),
            fields.number("--scale", "SCALE", "How many times finer: 2, 3 or 4", True, 2),
            fields.layers("--mask", "MASKS", "Masks", optional=True),
            groups.bands(),
            *self.method(),
            fields.choice("--model", "MODEL", "Motion between frames", _MODELS).advanced(),
            *(field.advanced() for field in groups.blur(from_file=False)),
            *self.writing(fields.raster_output("Super-resolved")),
        ]


class Register(_Writing):
    job, title, numbers = "register", "Register", _MOTION
    about = (
        "Measures how far an image lies off a reference, and writes it aligned.",
        "The two may differ in brightness, cloud and pixel size. Skip the output to measure only. Do not trust a "
        "result with a confidence under 0.1.",
        "The motion is one shift, a shift with a rotation (rigid), a shift or an affine motion (auto), or one that "
        "differs from place to place (flow and bspline).",
    )

    def fields(self) -> list[Field]:
        return [
            fields.layer(None, "REFERENCE", "Reference"),
            fields.layer(None, "MOVING", "Image to align"),
            fields.choice("--model", "MODEL", "Motion", _MODELS, "shift"),
            fields.pairs("-p", "PARAMETERS", "For flow and bspline: parameters, such as smoothness=2").advanced(),
            fields.switch("--grid", "KEEP_PIXELS", "Keep its pixels, and correct the georeferencing", False, "own"),
            groups.bands(),
            *self.writing(fields.raster_output("Aligned", optional=True)),
        ]

    def measured(self, document: dict[str, Any]) -> dict[str, Any]:
        return {key: document[key] for key in ("matrix", "local", "height", "stretch") if document.get(key)}

    def results(self, document: dict[str, Any], feedback: Any) -> dict[str, Any]:
        (x, y), (rows, columns) = document["shift_xy"] or (None, None), document["shift"]
        shifts = {"shift_x": x, "shift_y": y, "shift_rows": rows, "shift_columns": columns}
        return super().results(document | shifts, feedback)


class Assess(Algorithm):
    job, title, numbers = "assess", "Assess", _SCORES
    about = (
        "Scores an image, from geofuse or any other tool.",
        "With a reference on the same grid, it gives ERGAS, SAM, Q2n, SSIM, PSNR and RMSE. Without one, choose the "
        "pan and the bands that the image was fused from, for QNR, HQNR and the distortions. It then also checks "
        "for specks under the dark level, wild NDVI and shifted levels.",
        "To compare with a paper's scores, choose the toolbox protocol.",
    )

    def fields(self) -> list[Field]:
        return [
            fields.layer(None, "IMAGE", "Image"),
            fields.layer("--reference", "REFERENCE", "Reference", optional=True),
            fields.number("--ratio", "RATIO", "For ERGAS: MS pixel size over pan pixel size"),
            *groups.pair("Or, without a reference: pan", "--pan", "--ms"),
            fields.choice("--protocol", "PROTOCOL", "Protocol; papers use toolbox", ["geofuse", "toolbox"], "geofuse"),
            *groups.reading(groups.image_crs),
        ]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        self.addOutput(core.QgsProcessingOutputBoolean("PASSED", "No check failed"))

    def check(self, form: Form) -> None:
        if groups.products(form):
            groups.check_pair(form)

    def results(self, document: dict[str, Any], feedback: Any) -> dict[str, Any]:
        scores = super().results(document, feedback)
        for name, check in document.get("checks", {}).items():
            (feedback.pushWarning if check["passed"] is False else feedback.pushInfo)(f"{name}: {check['reason']}")
        return scores | ({"PASSED": document["passed"]} if "passed" in document else {})


class Compare(Algorithm):
    job, title = "compare", "Compare methods"
    about = (
        "Tries the methods on windows of a scene, and ranks them in an HTML report.",
        "A pan and its bands, or a product, compare the pansharpening methods. One image alone compares "
        "the restoration methods.",
    )

    def fields(self) -> list[Field]:
        names = list(dict.fromkeys(method["name"] for job in ("pansharpen", "restore") for method in self.methods(job)))
        return [
            *groups.pair("Pan, or one image to restore"),
            fields.choice("--methods", "METHODS", "Methods; all by default", names, several=True),
            *groups.reading(groups.image_crs),
            fields.html_output("Report"),
        ]

    def initAlgorithm(self, configuration: Any = None) -> None:
        super().initAlgorithm(configuration)
        self.addOutput(core.QgsProcessingOutputString("WINNER", "The method that ranks first"))
        self.addOutput(core.QgsProcessingOutputString("TRUST", "How far to trust it: good, fair or poor"))

    def check(self, form: Form) -> None:
        groups.check_pair(form)

    def results(self, document: dict[str, Any], feedback: Any) -> dict[str, Any]:
        feedback.pushInfo(f"From the best: {', '.join(row['method'] for row in document['methods'])}")
        for line in document["verdict"]:
            (feedback.pushInfo if document["trust"] == "good" else feedback.pushWarning)(line)
        return {"WINNER": document["winner"], "TRUST": document["trust"]}


ALGORITHMS = Pansharpen, Restore, SuperResolve, Register, Assess, Compare
