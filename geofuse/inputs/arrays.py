"""Arrays in the place of files: as layers, which are opened like any other."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

from geofuse.errors import InputError, OptionError
from geofuse.inputs import find as inputs
from geofuse.inputs.find import PairLayers, Warn
from geofuse.inputs.open import Opener, described
from geofuse.io.sources.arrays import ArraySource, is_array
from geofuse.io.sources.source import Source
from geofuse.io.sources.xarray import DataArraySource, is_data_array
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.layers import Layer
from geofuse.sensors.listing import Entry


@dataclass(frozen=True, kw_only=True)
class ArrayLayer(Layer):
    source: ArraySource


class ArrayOpener(Opener):
    """It opens files too."""

    def _parts(self, layer: Layer) -> list[Any]:
        if not isinstance(layer, ArrayLayer):
            return super()._parts(layer)
        source = layer.source.only(range(layer.source.count))
        source.assume_nodata(self._assumed_nodata(layer))
        source.metadata = described(source.metadata, layer)
        return [source]


def find_image(given: Any, catalogue: Catalogue, warn: Warn, name: str = "the image array") -> Layer:
    """``name`` is what messages call an array."""
    if not is_array(given):
        return inputs.find_image(given, catalogue, warn)
    source = DataArraySource(given, name) if is_data_array(given) else ArraySource(given, name)
    layer = ArrayLayer([Entry(name)], sensor=catalogue.chosen, stated=bool(catalogue.chosen), given=True, source=source)
    if isinstance(source, DataArraySource) and source.origin:
        with suppress(InputError), ExitStack() as stack:  # the file says what the sensor is, and what the bands are
            file = inputs.find_image(source.origin, catalogue, lambda _: None)
            opened = Opener(stack, None, lambda _: None).open([file])
            has_its_bands = source.learn_from(opened.metadata, opened.grid)
            return replace(layer, sensor=file.sensor, stated=file.stated and has_its_bands)
    return layer


def find_pair(given: Sequence[Any], catalogue: Catalogue, wanted: Sequence[str], warn: Warn) -> PairLayers:
    if not any(map(is_array, given)):
        return inputs.find_pair(given, catalogue, wanted, warn)
    if len(given) == 1:
        raise OptionError("No multispectral image was given. Give the bands after the pan.")
    names = ["the MS array"] if len(given) == 2 else [f"MS array {number}" for number in range(1, len(given))]
    pan, *ms = (
        find_image(one, catalogue, warn, name) for one, name in zip(given, ["the pan array", *names], strict=True)
    )
    return PairLayers(pan, ms, False)


def arrays_in(sources: Sequence[Source]) -> list[ArraySource]:
    """Return the arrays that these sources read, with any that would give a lazy result first."""
    found = [
        s for source in sources for s in ([source] if isinstance(source, ArraySource) else arrays_in(source.members))
    ]
    return sorted(found, key=lambda array: not array.is_lazy)
