"""Every method, by job and name. A method's module is imported only when it runs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from geofuse.errors import OptionError


@dataclass(frozen=True)
class Parameter:
    default: Any
    parse: Callable[[Any], Any]  # takes text or a Python value; raises ValueError
    expects: str


@dataclass(frozen=True)
class Method:
    """An entry whose ``module`` has ``fit(survey, **parameters)``; see the job's ``protocol`` module."""

    job: str
    name: str
    module: str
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
        return import_module(self.module).fit(survey, **settings)


def _number(default: float, low: float, high: float, kind: type = float) -> Parameter:
    def parse(value: Any) -> float:
        number = kind(str(value))
        if not low <= number <= high:
            raise ValueError
        return number

    return Parameter(default, parse, f"a {'whole ' * (kind is int)}number from {low} to {high}")


def _choice(*choices: str) -> Parameter:
    return Parameter(choices[0], lambda value: choices[choices.index(str(value).lower())], " or ".join(choices))


def _weights(value: Any) -> list[float] | None:
    if value is None:
        return None
    weights = [float(part) for part in (value.split(",") if isinstance(value, str) else value)]
    if min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise ValueError
    return weights


METHODS = (
    Method("pansharpen", "calibrated", "geofuse.methods.pansharpen.calibrated"),
    Method("pansharpen", "interpolate", "geofuse.methods.pansharpen.interpolate"),
    Method(
        "pansharpen",
        "brovey",
        "geofuse.methods.pansharpen.brovey",
        {
            "weights": Parameter(None, _weights, "one weight a band, none negative, such as 0.2,0.4,0.4"),
            "match": _choice("moments", "none"),
        },
    ),
    Method(
        "restore",
        "pocs",
        "geofuse.methods.restore.pocs",
        {"rounds": _number(2, 0, 10, int), "max_gain": _number(50.0, 1, 100)},
    ),
)


def names(job: str) -> list[str]:
    return [method.name for method in METHODS if method.job == job]


def find(job: str, name: str) -> Method:
    for method in METHODS:
        if (method.job, method.name) == (job, str(name).lower()):
            return method
    raise OptionError(f"{name}: there is no such {job} method. Choose from: {', '.join(names(job))}.")
