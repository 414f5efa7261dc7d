"""Errors and warnings. Each message names the file or option, the cause and the remedy."""

import re

# Windows and pathlib turn a URL's two slashes into one, or into backslashes.
_SCHEME = r"\b(?:https?|ftps?|s3|gs|az|oss):[/\\]{1,2}"
_PASSWORD = re.compile(rf"({_SCHEME})(?:[^\s/\\?]*|[^\s/\\?:@]*:(?!\d+[/\\?])[^\s@]*)@", re.I)
_QUERY = re.compile(rf"((?:{_SCHEME}|/vsicurl)[^\s?]*)\?\S*?(?=[:,.'\")}}]*(?:\s|$))", re.I)


def without_credentials(text: str) -> str:
    """Return a text whose URLs have no user, password or query string."""
    return _QUERY.sub(r"\1", _PASSWORD.sub(r"\1", text))


class GeofuseError(Exception):
    """The root of every error that geofuse raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_credentials(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(GeofuseError):
    """An input cannot be read, or does not suit the job."""


class OutputError(GeofuseError):
    """The output cannot be written."""


class OptionError(GeofuseError, ValueError):
    """An option has a value that no input would make right."""


class GeofuseWarning(UserWarning):
    """The job went on, under an assumption that the user should know of."""
