"""A method's entry in the registry. Its module is imported only when it runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from geofuse.errors import OptionError
from geofuse.methods.parameters import Parameter


@dataclass(frozen=True)
class Method:
    job: str
    name: str
    function: str  # module:name of its ``fit(survey, **parameters)``; see the job's ``protocol`` module
    summary: str
    source: str
    parameters: Mapping[str, Parameter] = field(default_factory=dict)

    def settings(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return every parameter's value, checked."""
        settings = {name: parameter.default for name, parameter in self.parameters.items()}
        for name, value in (given or {}).items():
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise OptionError(f"-p {name}: {self.name} has no such parameter. It takes: {known}.")
            try:
                settings[name] = self.parameters[name].parse(value)
            except (TypeError, ValueError):
                raise OptionError(f"-p {name}={value}: give {self.parameters[name].expects}.") from None
        return settings

    def fit(self, survey: Any, settings: Mapping[str, Any]) -> Any:
        module, _, name = self.function.partition(":")
        return getattr(import_module(module), name)(survey, **settings)
