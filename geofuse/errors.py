"""Errors and warnings. Each message names the file or option, the cause and the remedy."""


class GeofuseError(Exception):
    """The root of every error that geofuse raises on purpose."""


class InputError(GeofuseError):
    """An input cannot be read, or does not suit the job."""


class OutputError(GeofuseError):
    """The output cannot be written."""


class OptionError(GeofuseError, ValueError):
    """An option has a value that no input would make right."""


class GeofuseWarning(UserWarning):
    """The job went on, under an assumption that the user should know of."""
