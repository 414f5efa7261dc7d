"""A QGIS style beside the output. QGIS shows bands 1 to 3 as red, green and blue, whatever their tags say."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from geofuse.io.metadata import RGB, Band


def true_colour_style(bands: Sequence[Band], ranges: Sequence[Sequence[float]]) -> Element | None:
    """Return a style that stretches each band over its range of DN, or None if none is needed or possible."""
    colours = [band.colour for band in bands]
    if not set(RGB) <= set(colours) or tuple(colours[:3]) == RGB:
        return None
    pipe = Element("pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="multibandcolor", opacity="1", alphaBand="-1")
    for channel in RGB:
        index = colours.index(channel)
        renderer.set(f"{channel}Band", str(index + 1))
        stretch = SubElement(renderer, f"{channel}ContrastEnhancement")
        values = sorted(float(dn) * bands[index].scale + bands[index].offset for dn in ranges[index])
        for key, text in zip(("minValue", "maxValue", "algorithm"), (*values, "StretchToMinimumMaximum"), strict=True):
            SubElement(stretch, key).text = str(text)
    return pipe


def replace_style(image: Path, style: Element | None) -> None:
    """Write the image's style or remove its old one. A style that anyone else saved under that name stays."""
    path, root = image.with_suffix(".qml"), Element("qgis", version="3.22.0", geofuse=image.name)
    opening = tostring(root, short_empty_elements=False).removesuffix(b"</qgis>")
    with suppress(OSError):  # the image is whole, and opens without it
        if path.is_file():
            with path.open("rb") as old:
                if old.read(len(opening)) != opening:
                    return
            path.unlink()
        if style is not None:
            root.append(style)
            with path.open("xb") as new:
                new.write(tostring(root))
