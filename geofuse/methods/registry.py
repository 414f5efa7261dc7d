"""Finding a method by job and name."""

from typing import Any

from geofuse.errors import OptionError
from geofuse.methods.builtin import METHODS
from geofuse.methods.method import Method


def names(job: str) -> list[str]:
    return [method.name for method in METHODS if method.job == job]


def described() -> dict[str, Any]:
    """Return the document that ``geofuse methods --json`` prints."""
    return {
        "methods": [
            {
                "job": method.job,
                "name": method.name,
                "default": method.name == names(method.job)[0],
                "summary": method.summary,
                "source": method.source,
                "parameters": {
                    name: {"default": one.default, "expects": one.expects, "meaning": one.meaning}
                    for name, one in method.parameters.items()
                },
            }
            for method in METHODS
        ]
    }


def find(job: str, name: str) -> Method:
    for method in METHODS:
        if (method.job, method.name) == (job, str(name).lower()):
            return method
    raise OptionError(f"{name}: there is no such {job} method. Choose from: {', '.join(names(job))}.")
