"""Finding a method by job and name. Other packages are searched only when the built-in methods will not do."""

import warnings
from collections.abc import Callable
from typing import Any

from geofuse.errors import GeofuseWarning, OptionError
from geofuse.methods.builtin import METHODS, MODELS
from geofuse.methods.method import Method


def names(job: str) -> list[str]:
    """Return those of the built-in methods, the default first."""
    return [method.name for method in (*METHODS, *MODELS) if method.job == job]


def available(job: str, warn: Callable[[str], None]) -> list[Method]:
    """Return the built-in methods, then those of other packages that load."""
    from geofuse.methods import installed  # importlib.metadata would slow every start

    own = [method for method in METHODS if method.job == job]
    return own + installed.working(names(job), warn) if job == installed.JOB else own


def described() -> dict[str, Any]:
    """Return the document that ``geofuse methods --json`` prints."""
    jobs = dict.fromkeys(method.job for method in METHODS)
    return {
        "methods": [
            {
                "job": job,
                "name": method.name,
                "default": method.name == names(job)[0],
                "summary": method.summary,
                "source": method.source,
                "parameters": {
                    name: {"default": one.default, "expects": one.expects, "meaning": one.meaning}
                    for name, one in method.parameters.items()
                },
            }
            for job in jobs
            for method in available(job, lambda message: warnings.warn(message, GeofuseWarning, stacklevel=2))
        ]
    }


def find(job: str, name: str | None, argument: str = "method") -> Method:
    """Return the job's default if there is no name. ``argument`` is the one that gave the name."""
    wanted = names(job)[0] if name is None else str(name).lower()
    for method in (*METHODS, *MODELS):
        if (method.job, method.name) == (job, wanted):
            return method

    from geofuse.methods import installed

    entries = installed.entries() if job == installed.JOB else []
    for entry in entries:
        if entry.name.lower() == wanted:
            return installed.load(entry)
    known = dict.fromkeys([*names(job), *(entry.name.lower() for entry in entries)])
    kind = "motion model" if job == "register" else f"{job} method"
    raise OptionError(f"`{argument}={name!r}`: there is no such {kind}. Choose from: {', '.join(known)}.")
