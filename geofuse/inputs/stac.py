"""STAC items: told from images, read with pystac, and their assets' addresses worked out.

No link is followed. A document from a server may name only other remote files.
"""

import json
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit, urlunsplit

from geofuse import limits
from geofuse.credentials import defused, without_credentials
from geofuse.errors import InputError, Warn
from geofuse.io.files import urls
from geofuse.io.files.fetch import fetch, peek
from geofuse.io.files.retry import contact
from geofuse.io.sources.raster import read_tags
from geofuse.sensors.catalogue import Catalogue
from geofuse.sensors.layers import Layer, is_image
from geofuse.sensors.listing import Entry, is_archive
from geofuse.sensors.naming import Kind
from geofuse.sensors.stac import Asset, item_layers

_JSON = ".json", ".geojson"
_API = re.compile(r"/(collections/[^/]+/items(/[^/]+)?|search)/?$")
_REMOTE = re.compile(r"(https?|s3|gs|az)://[^/]", re.I)
_SCHEME = re.compile(r"[a-z][\w+.-]+:|/vsi", re.I)  # a drive's letter is none
_MALFORMED = AttributeError, LookupError, TypeError, ValueError, ArithmeticError, RecursionError


@dataclass(frozen=True)
class Item:
    """An item as JSON has it. Its addresses may hold credentials."""

    shown: str
    feature: Any = field(repr=False)
    base: str = field(repr=False)  # the path or the URL of its document, if it has one
    listed: bool = False  # among others, so that it lives where its self link says
    only: str | None = None  # of its images, the one that counts

    @property
    def id(self) -> str:
        return without_credentials(str(self.feature.get("id") or "item"))

    @property
    def images(self) -> list[str]:
        """The assets that are named as images, without credentials. Nothing is checked or fetched."""
        with suppress(*_MALFORMED):
            addresses = filter(None, (self._address(asset.get("href")) for asset in self.feature["assets"].values()))
            return sorted({name for name in map(urls.shown, addresses) if is_image(Entry(name))})
        return []

    @property
    def source(self) -> str:
        """What it is known by, in whichever search it turns up, and however it is signed."""
        return f"{self.id} ({next(iter(self.images), self.feature.get('collection'))})"

    def layers(self, catalogue: Catalogue, warn: Warn) -> list[Layer]:
        item = self._parsed()
        fields = {key: asset.to_dict() for key, asset in item.assets.items()}
        routes = {key: self._routes(asset) for key, asset in fields.items()}

        def along(route: str) -> list[Layer]:
            chosen = {key: own.get(route) or next(iter(own.values())) for key, own in routes.items() if own}
            assets = [Asset(key, entry, fields[key]) for key, entry in _entries(chosen).items()]
            return item_layers(self.shown, self.id, item.properties, assets, catalogue, warn)

        unusable = [key for key, own in routes.items() if not own]
        for key in (key for key in unusable if Asset(key, Entry(str(fields[key]["href"])), fields[key]).is_raster):
            allowed = "an item on a server may name only" if urls.is_remote(self.base) else "give a path, or one of the"
            raise InputError(f"{self.shown}: its asset {key[:80]!r} is not read; {allowed} http, s3, gs or az URLs.")
        if not (layers := along("")):
            keys = ", ".join(key[:40] for key in list(fields)[:12]) or "none"
            raise InputError(
                f"{self.shown}: has no bands among its assets ({keys}). Give an item with GeoTIFF or JPEG 2000 bands."
            )
        tried = min(layers, key=lambda layer: layer.kind is not Kind.PAN).parts[0].for_gdal
        first = next(own for own in routes.values() if tried in map(_for_gdal, own.values()))
        if route := _open_route(first):
            layers = along(route)
        if os.path.isfile(self.base) and not self.base.lower().endswith(_JSON):  # an output could take its name
            layers = [replace(layer, sidecars=[*layer.sidecars, Entry(self.base)]) for layer in layers]
        return [layer for layer in layers if self.only in (None, layer.shown)]

    def _parsed(self) -> Any:
        import pystac

        try:
            assets = {key: asset for key, asset in (self.feature.get("assets") or {}).items() if asset.get("href")}
            if len(assets) > limits.MAX_ASSETS:
                raise InputError(f"{self.shown}: has more than the limit of {limits.MAX_ASSETS} assets. Split it.")
            with warnings.catch_warnings(action="ignore"):  # of deprecated items and extensions
                # Without links, pystac has nothing to resolve.
                return pystac.Item.from_dict({"stac_version": "1.0.0", **self.feature, "assets": assets, "links": []})
        except (*_MALFORMED, pystac.STACError, pystac.STACTypeError) as error:
            cause = " ".join(str(error).split())[:120].rstrip(".")
            raise InputError(f"{self.shown}: is not a valid STAC item ({cause}). Download it again.") from None

    def _routes(self, asset: Mapping[str, Any]) -> dict[str, str]:
        """Return the addresses that may be used, by the names of the alternates; the asset's own is under ""."""
        others = asset["alternate"].items() if isinstance(asset.get("alternate"), dict) else ()
        hrefs = {"": asset["href"]} | {name: other.get("href") for name, other in others if isinstance(other, dict)}
        return {name: address for name, href in hrefs.items() if (address := self._address(href))}

    def _address(self, href: Any) -> str | None:
        if not isinstance(href, str) or re.search(r"[\0-\x1f]", href := href.strip()):
            return None
        with suppress(ValueError):  # no URL can be so
            own = _link(self.feature, "self")
            own = _joined(self.base, own) if urls.is_remote(self.base) and own else own
            home = own if _REMOTE.match(own) else ""
            if urls.is_remote(self.base):
                address = _joined(home if home and self.listed else self.base, href)
                return address if _REMOTE.match(address) else None
            if _REMOTE.match(href):
                return href
            if href.lower().startswith("file:"):
                from urllib.request import url2pathname  # it brings in HTTP and TLS, which would slow every start

                href = url2pathname(urlsplit(href).path)
            if _SCHEME.match(href):
                return None
            folders = [Path(own).parent] * (self.listed and Path(own).is_absolute()) + [Path(self.base).parent]
            paths = [os.path.abspath(folder / one) for folder in folders for one in (href, unquote(href))]  # noqa: PTH100
            # An item that was saved without its assets still says where it came from.
            elsewhere = _joined(home, href) if home and not Path(href).is_absolute() else paths[0]
            address = next(filter(os.path.exists, paths), elsewhere)
            return address if _REMOTE.match(address) or not urls.is_virtual(address) else None
        return None


@dataclass(frozen=True)
class Document:
    shown: str
    items: Sequence[Item]
    is_collection: bool
    has_more: bool  # pages

    @property
    def only_item(self) -> Item:
        if len(self.items) != 1:
            remedy = "Give one of them, or run geofuse batch." if self.items else "Widen the search."
            raise InputError(f"{self.shown}: holds {len(self.items) or 'no'} STAC items. {remedy}")
        return self.items[0]


def is_object(given: Any) -> bool:
    """Whether it is one of pystac's objects, or the dictionary of one."""
    modules = (kind.__module__.partition(".")[0] for kind in type(given).__mro__)
    return "pystac" in modules or (isinstance(given, dict) and "type" in given)


def is_document(path: str) -> bool:
    """Whether it is JSON. Where the name does not tell, as an API's does not, the first bytes do."""
    name, is_remote = urls.shown(path), urls.is_remote(path)
    if is_remote and not (_REMOTE.match(_plain(path))):
        return False
    if (is_remote and _API.search(name)) or (name.lower().endswith(_JSON) and not os.path.isdir(name)):
        return True
    if is_image(Entry(name)) or is_archive(name) or name.endswith("/"):
        return False
    with suppress(OSError, ValueError):
        if is_remote:
            return _starts_as_json(peek(_plain(path), limits.MAX_STAC_BYTES))
        if os.path.isfile(path):
            with Path(path).open("rb") as file:
                return _starts_as_json(file.read(256))
    return False


def read_document(given: Any) -> Document:
    """Read an item or an item collection: a path, a URL, or an object that ``is_object``."""
    shown = shown_as(given)
    if isinstance(given, str):
        base = _plain(given) if urls.is_remote(given) else os.path.abspath(given)  # noqa: PTH100
        content = _json(base, shown)
    else:
        base = _link(content := _as_json(given), "self")
    kind = content.get("type") if isinstance(content, dict) else None
    if kind == "Feature" and "assets" in content:
        return Document(shown, [Item(shown, content, base)], False, False)
    if kind == "FeatureCollection" and isinstance(features := content.get("features"), list):
        features = [one if isinstance(one, dict) else {} for one in features]
        items = [Item(shown, one, base or _link(one, "self"), listed=True) for one in features]
        if not items or any("assets" in item.feature for item in items):
            context = content["context"] if isinstance(content.get("context"), dict) else {}
            is_all = content.get("numberMatched", context.get("matched")) == len(items)
            items = [replace(item, shown=f"{item.id} in {shown}") for item in items]
            return Document(shown, items, True, bool(_link(content, "next")) and not is_all)
    if kind in ("Collection", "Catalog"):
        raise InputError(
            f"{shown}: is a STAC {kind.lower()}, which is not searched. Give an item, or a search's result."
        )
    raise InputError(f"{shown}: is JSON, but no STAC item or item collection. Give one of those, or an image.")


def shown_as(given: Any) -> str:
    """Return what messages and records call a document."""
    if not isinstance(given, str):
        return urls.shown(_link(content := _as_json(given), "self")) or defused(str(content.get("id") or "the items"))
    return urls.shown(given) if urls.is_remote(given) or os.path.exists(given) else defused(given)


def _as_json(given: Any) -> Any:
    """Transforming the addresses would make pystac fetch the root catalogue."""
    with suppress(AttributeError, TypeError):
        return given.to_dict(transform_hrefs=False)
    return given if isinstance(given, dict) else {}


def _json(address: str, shown: str) -> Any:
    try:
        if urls.is_remote(address):
            content = fetch(address, limits.MAX_STAC_BYTES)
        elif Path(address).stat().st_size > limits.MAX_STAC_BYTES:
            raise ValueError(f"is beyond the limit of {limits.MAX_STAC_BYTES >> 20} MiB. Split it.")
        else:
            content = Path(address).read_bytes()
    except OSError as error:
        raise InputError(f"{shown}: cannot be read ({error.strerror}). Check the path.") from None
    except ValueError as error:
        raise InputError(f"{shown}: {error}") from None
    try:
        with suppress(UnicodeDecodeError):
            return json.loads(content)
        return json.loads(content.decode("cp1252"))
    except (ValueError, RecursionError):
        raise InputError(f"{shown}: is not JSON, or is cut short. Give a STAC item, or download it again.") from None


def _starts_as_json(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _plain(path: str) -> str:
    """Return the URL in one of GDAL's paths."""
    return re.sub(r"^/vsi(s3|gs|az)/", r"\1://", path.strip().removeprefix("/vsicurl/"))


def _link(content: Any, relation: str) -> str:
    links = content.get("links") if isinstance(content.get("links"), list) else ()
    return next(
        (str(one.get("href") or "") for one in links if isinstance(one, dict) and one.get("rel") == relation), ""
    )


def _joined(base: str, href: str) -> str:
    """A relative address takes its document's query string, which may be a token for the whole folder."""
    if urlsplit(href).scheme:
        return href
    start = urlsplit(base)  # urljoin knows no s3
    joined = urlsplit(urljoin(urlunsplit(start._replace(scheme="https")), href))
    query = joined.query or (start.query if joined.netloc == start.netloc else "")
    return urlunsplit(joined._replace(scheme=start.scheme, query=query))


def _for_gdal(address: str) -> str:
    return urls.Untrusted(urls.for_gdal(address)) if urls.is_remote(address) else address


def _open_route(routes: Mapping[str, str]) -> str:
    """Return the name of the first address of a band that opens, those on a disk before the others."""
    for name, address in sorted(routes.items(), key=lambda route: urls.is_remote(route[1])) if len(routes) > 1 else ():
        with suppress(InputError):
            contact(address)
            read_tags(_for_gdal(address), address, None)
            return name
    return ""


def _entries(addresses: Mapping[str, str]) -> dict[str, Entry]:
    """Files whose addresses differ only in the query, which is never shown, are told apart by their assets' keys."""
    shown = {key: urls.shown(address) for key, address in addresses.items()}
    counts = Counter(map(urls.shown, set(addresses.values())))
    entries = {}
    for key, address in addresses.items():
        if urls.is_remote(address):
            name = f"{shown[key]}#" + re.sub(r"[^\w-]", "_", key) if counts[shown[key]] > 1 else shown[key]
            entries[key] = Entry(name, address=_for_gdal(address), fetch=_Fetched(address))
        else:
            entries[key] = Entry(address, Path(address).stat().st_size if os.path.isfile(address) else 0)
    return entries


class _Fetched:
    """A remote sidecar. It is asked for when it is first read, once for all the bands."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._outcome: bytes | str | None = None

    def __call__(self) -> bytes:
        if self._outcome is None:
            try:
                self._outcome = fetch(self._address, limits.MAX_SIDECAR_BYTES)
            except ValueError as error:
                self._outcome = str(error).partition(". ")[0]  # the reader adds its own remedy
        if isinstance(self._outcome, str):
            raise ValueError(self._outcome)
        return self._outcome
