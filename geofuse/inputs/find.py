"""From what the user gave, files or downloads, to the layers of a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from geofuse.errors import InputError, OptionError
from geofuse.io.files.retry import contact
from geofuse.io.files.urls import for_gdal, is_remote, is_virtual
from geofuse.io.sources.raster import path_of, read_tags, tags_of
from geofuse.sensors import listing, products
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.facts import Facts
from geofuse.sensors.layers import Layer, Reader, is_image, named, with_sensors
from geofuse.sensors.listing import Entry
from geofuse.sensors.sidecars import Fields

Warn = Callable[[str], None]


@dataclass(frozen=True)
class PairLayers:
    pan: Layer
    ms: Sequence[Layer]
    found: bool  # by geofuse, in a download
    files: Sequence[str] = ()  # every file of that download that looks like a product's


def as_list(given: Any) -> list[Any]:
    """Return the files of an argument that takes one, several or none."""
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def find_pair(given: Sequence[Any], catalogue: Catalogue, wanted: Sequence[str], warn: Warn) -> PairLayers:
    paths = list(map(path_of, given))
    return pair_among(paths, read_layers(paths, catalogue, warn), catalogue, wanted, warn)


def pair_among(
    paths: Sequence[str], layers: Sequence[Layer], catalogue: Catalogue, wanted: Sequence[str], warn: Warn
) -> PairLayers:
    """The first path gives the pan and the rest give the bands; a lone download gives both."""
    if any(downloads := list(map(listing.is_download, paths))):
        given = [layer for layer in layers if layer.given]
        own_pan = None if downloads[0] else given.pop(0)
        download = products.Download(", ".join(compress(paths, downloads)), [la for la in layers if not la.given])
        pan = own_pan or download.pan(catalogue.chosen)
        found = download.bands(pan, catalogue.chosen, wanted, warn) if any(downloads[1:]) or not given else []
        return PairLayers(pan, [*found, *given], bool(found), download.files)
    pan, *ms = layers
    if not ms:
        if not pan.parts[0].size and not is_virtual(pan.shown):
            raise InputError(f"{pan.shown}: no such folder or file, or it is empty. Check the path.")
        raise OptionError(f"{pan.shown}: no multispectral file was given. Give the bands too, or a product folder.")
    return PairLayers(pan, ms, False)


def find_image(given: Any, catalogue: Catalogue, warn: Warn) -> Layer:
    path = path_of(given)
    layers = read_layers([path], catalogue, warn)
    if len(layers) != 1:
        raise InputError(f"{path}: holds {len(layers) or 'no'} images. Give one image file; geofuse info lists them.")
    return layers[0]


def read_layers(paths: Sequence[str], catalogue: Catalogue, warn: Warn) -> list[Layer]:
    """Return the files in the order given, then the images of each download."""
    files = [path for path in paths if not listing.is_download(path)]
    for path in filter(is_remote, files):
        if listing.is_archive(path) or path.endswith("/"):
            raise InputError(
                f"{path}: a remote folder or archive is not searched. Give the pan and the band files; "
                "those in an archive as /vsizip/{/vsicurl/URL}/FILE or /vsitar/{/vsicurl/URL}/FILE."
            )
        contact(path)
    nearby = [entry for path in files if not is_virtual(path) for entry in listing.list_beside(path)]
    sizes = {entry.path: entry.size for entry in nearby}
    given = [Entry(path, sizes.get(Entry(path).path, 0), address=for_gdal(path)) for path in files]
    layers = Reader(nearby, catalogue, warn).layers(given, whole=False)
    layers = [_as_gdal_finds_it(layer, catalogue) if is_virtual(layer.shown) else layer for layer in layers]
    for path in (path for path in paths if path not in files):
        entries = listing.list_download(path, warn)
        layers += Reader(entries, catalogue, warn).layers(list(filter(is_image, entries)), whole=True)
    return with_sensors(layers, catalogue, tags_of)


def _as_gdal_finds_it(layer: Layer, catalogue: Catalogue) -> Layer:
    """Where no folder can be listed, GDAL still asks for the usual sidecars, and flattens them as geofuse does."""
    facts = Facts.of(Fields(read_tags(layer.parts[0].for_gdal, layer.shown, "IMD")))
    return named(replace(layer, facts=facts), layer.sensor or catalogue.named(facts.satellite)) if facts else layer
