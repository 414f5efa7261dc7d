"""A method's entry in the registry. Its module is imported only when it runs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from geofuse.errors import GeofuseError, OptionError
from geofuse.methods.parameters import Parameter


@dataclass(frozen=True)
class Method:
    job: str
    name: str
    # Its ``fit(survey, **parameters)``, or the module:name of that; see the job's ``protocol`` module.
    function: str | Callable[..., Any]
    summary: str
    source: str
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    # Settings under which a fusion follows its formula wherever that leads, and is not held to the MS's levels.
    plain: Sequence[Mapping[str, Any]] = ()
    floor: float = 0.6  # otherwise, the least share of the MS's colour under the pan's light that a band keeps
    works_on_a_copy: bool = False  # a fusion holds all bands a second time, with a margin, so its tiles are smaller
    motion: str = "auto"  # the model by which a super-resolution registers its frames, unless the user gives one
    recursive: bool = False  # it takes one frame at a time
    needs_frames: bool = True  # one alone gives it nothing to work with

    def is_plain(self, settings: Mapping[str, Any]) -> bool:
        return any(all(settings[name] == value for name, value in chosen.items()) for chosen in self.plain)

    def settings(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return every parameter's value, checked."""
        settings = {name: parameter.default for name, parameter in self.parameters.items()}
        for name, value in (given or {}).items():
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise OptionError(
                    f"`parameters={ {name: value} }`: {self.name} has no such parameter. It takes: {known}."
                )
            try:
                settings[name] = self.parameters[name].parse(value)
            except (TypeError, ValueError):
                raise OptionError(f"`parameters={ {name: value} }`: give {self.parameters[name].expects}.") from None
        return settings

    def fit(self, survey: Any, settings: Mapping[str, Any]) -> Any:
        if callable(self.function):
            return self.function(survey, **settings)
        module, _, name = self.function.partition(":")
        return getattr(import_module(module), name)(survey, **settings)


class PluginError(GeofuseError):
    """Another package's method cannot be loaded, or failed."""


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Enter around another package's code, so that its faults name it."""
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        if isinstance(error, GeofuseError):  # on purpose, so it has its remedy
            raise PluginError(f"{what}: {cause}.") from error
        raise PluginError(f"{what} ({type(error).__name__}: {cause}). Update or uninstall that package.") from error
