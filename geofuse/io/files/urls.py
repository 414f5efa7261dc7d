"""Inputs that are not on a disk: their names, and the credentials that those may hold."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from geofuse.errors import without_credentials

_URL = re.compile(r"(?:(zip|tar)\+)?(https?|ftp|s3|gs|az|oss)://(.*)", re.I | re.S)
_WEB = "http", "https", "ftp"
_NETWORK = re.compile(
    r'(^|[/{",:]|/vsi\w+)/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)(_streaming)?[/?]|(^|[/{",:])(https?|ftp)://', re.I
)
# A password may hold anything. What follows a host's colon is a port, and what follows that may hold an @.
_USER = re.compile(r"(?<=://)(?:[^/?]*|[^/?:@]*:(?!\d+[/?])[^@]*)@", re.S)
_QUERY = re.compile(r"(?:\?|#(?=[^/]*=))[^}]*", re.S)
_WITHOUT_SCHEME = re.compile(r"(?:^|(?<=[/\\]))[^/\\:@]+:[^/\\@]+@|\?[\w-]+=.*", re.S)


class Address(str):
    """A URL or a /vsi path. Its text has no credentials, nor has a copy, so it is safe wherever a name may go."""

    given: str

    def __reduce_ex__(self, _protocol: object) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def is_virtual(path: str) -> bool:
    """Whether GDAL reads it, not the system."""
    return path.startswith("/vsi") or bool(_URL.match(path))


def is_remote(path: str) -> bool:
    return bool(_URL.match(path) or _NETWORK.search(path))


def address(path: str) -> str:
    """Return an Address for a virtual path, and any other as it is."""
    if isinstance(path, Address) or not (is_virtual(path) or is_remote(path)):
        return path
    made = Address(_public(path) if is_remote(path) else path)
    made.given = path.strip()
    return made


def defused(missing: str) -> str:
    """Return a path that names no file without what would be credentials, in case it is a mistyped URL."""
    return _WITHOUT_SCHEME.sub("", without_credentials(missing))


def as_given(path: str) -> str:
    return path.given if isinstance(path, Address) else path


def for_gdal(path: str) -> str:
    """rasterio would do this too, but then asks boto3, where that is installed, even about a public URL."""
    url = _URL.match(path := as_given(path))
    if not url or url[1]:
        return path
    scheme = url[2].lower()
    return f"/vsicurl/{scheme}://{url[3].replace(' ', '%20')}" if scheme in _WEB else f"{scheme}://{url[3]}"


def secrets(paths: Iterable[str]) -> list[str]:
    """Return the pieces that GDAL may quote, the longest first: it takes what follows the last slash for a name."""
    found = {match[0] for path in paths for pattern in (_USER, _QUERY) for match in pattern.finditer(path)}
    return sorted({*found, *(text.rpartition("/")[2] for text in found)} - {""}, key=len, reverse=True)


def _public(path: str) -> str:
    # In this form the URL is one of several options, among which are headers and cookies.
    if options := re.search(r"/vsicurl\?(?:[^}]*&)?url=([^&}]*)[^}]*", path):
        path = f"{path[: options.start()]}/vsicurl/{unquote(options[1])}{path[options.end() :]}"
    return without_credentials(_QUERY.sub("", _USER.sub("", path.strip())))
