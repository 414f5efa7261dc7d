"""Errors and warnings. Each message names the file or the option, the cause and the remedy.

A message names an option as Python does, in backticks: `overwrite`, or `tile_size=3`. The command line sets `FLAGS`,
and its user then reads --overwrite and --tile-size 3.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar

from geofuse.credentials import without_credentials

Warn = Callable[[str], None]

FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)  # by the arguments' names
_ARGUMENT = re.compile(r"`(\w+)(?:=(.+?))?`")


class GeofuseError(Exception):
    """The root of every error that geofuse raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(spelled(without_credentials(arg)) if isinstance(arg, str) else arg for arg in args))


class InputError(GeofuseError):
    """An input cannot be read, or does not suit the job."""


class OutputError(GeofuseError):
    """The output cannot be written."""


class OptionError(GeofuseError, ValueError):
    """An option has a value that no input would make right."""


class GeofuseWarning(UserWarning):
    """The job went on, under an assumption that the user should know of."""


class WarningLog:
    """The warnings of a job, each given once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def warn(self, message: str) -> None:
        if (message := spelled(message)) not in self.messages:
            self.messages.append(message)
            warnings.warn(message, GeofuseWarning, stacklevel=2)


def unheard(_message: str) -> None:
    """Stands in for ``warn`` where the job itself will say the same."""


def spelled(message: str) -> str:
    """Return a message with flags in the place of its arguments, if a command is running."""
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(argument: re.Match[str]) -> str:
    if not (flag := (FLAGS.get() or {}).get(argument[1])):
        return argument[0]
    value: object = argument[2] or True
    with suppress(ValueError, SyntaxError):  # nan is no literal
        value = ast.literal_eval(str(value))
    if isinstance(value, dict):
        return " ".join(f"{flag} {key}={_as_typed(item)}" for key, item in value.items())
    return flag if value is True else f"{flag} {_as_typed(value)}"


def _as_typed(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
