"""The names of inputs that are not on a disk."""

import re

from geofuse.credentials import bare_url

_URL = re.compile(r"(?:(zip|tar)\+)?(https?|ftp|s3|gs|az|oss)://(.*)", re.I | re.S)
_WEB = "http", "https", "ftp"
_NETWORK = re.compile(
    r'(^|[/{",:]|/vsi\w+)/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)(_streaming)?[/?]|(^|[/{",:])(https?|ftp)://', re.I
)


def is_virtual(path: str) -> bool:
    """Whether GDAL reads it, not the system."""
    return path.startswith("/vsi") or bool(_URL.match(path))


def is_remote(path: str) -> bool:
    return bool(_URL.match(path) or _NETWORK.search(path))


def shown(path: str) -> str:
    """Return the name that may go into a message, a tag or a record."""
    return bare_url(path) if is_remote(path) else path


def for_gdal(path: str) -> str:
    """rasterio would do this too, but then asks boto3, where that is installed, even about a public URL."""
    url = _URL.match(path := path.strip() if is_virtual(path) else path)
    if not url or url[1]:
        return path
    scheme = url[2].lower()
    return f"/vsicurl/{scheme}://{url[3].replace(' ', '%20')}" if scheme in _WEB else f"{scheme}://{url[3]}"
