"""How both reports name and show the bands."""

from geofuse.inputs.bands import labels
from geofuse.io.metadata import RGB, Metadata
from geofuse.quality.checks import nir_among
from geofuse.report.content import Bands


def described_bands(metadata: Metadata) -> Bands:
    bands, plain = metadata.bands, labels(metadata)
    colours = [label if label in RGB else band.colour for band, label in zip(bands, plain, strict=True)]
    known: dict[str, int] = {name: plain.index(name) for name in ("green", "red") if name in plain}
    if nir := nir_among(plain):
        known["nir"] = plain.index(nir)
    return Bands(
        names=[band.name or band.colour or f"band {number}" for number, band in enumerate(bands, start=1)],
        # A unit is that of the values after their scale and offset, and the report shows those stored.
        units=[band.unit if band.unit and (band.scale, band.offset) == (1, 0) else "DN" for band in bands],
        colour=list(map(colours.index, RGB)) if set(RGB) <= set(colours) else [0, 1, 2] if len(bands) > 2 else [0] * 3,
        known=known,
    )
