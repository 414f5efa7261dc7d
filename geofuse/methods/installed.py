"""Methods that other packages register through entry points."""

import json
import re
import sys
from collections.abc import Callable, Collection
from contextlib import redirect_stdout
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from geofuse.methods.method import Method, PluginError, blaming

JOB = "pansharpen"
_NAME = re.compile(r"[a-z0-9][a-z0-9._-]*")  # one word in a list of methods, and no option


def entries() -> list[EntryPoint]:
    """Return them in a fixed order, without importing any."""
    try:
        return sorted(entry_points(group=f"geofuse.{JOB}"), key=lambda entry: (entry.name.lower(), entry.value))
    except (TypeError, ValueError, OSError) as error:  # any package's entry_points.txt may be malformed
        raise PluginError(f"The installed packages' entry points cannot be read ({error}). Try pip check.") from error


def working(taken: Collection[str], warn: Callable[[str], None]) -> list[Method]:
    """Load every entry, with a warning for each that is left out."""
    methods: list[Method] = []
    try:
        listed = entries()
    except PluginError as error:
        warn(str(error))
        listed = []
    for entry in listed:
        try:
            methods.append(load(entry, [*taken, *(method.name for method in methods)]))
        except PluginError as error:
            warn(str(error))
    return methods


def load(entry: EntryPoint, taken: Collection[str] = ()) -> Method:
    name = entry.name.lower()
    package = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.module
    label = f"{name}: this method of the package {package}"
    with blaming(f"{label} cannot be loaded"):
        if name in taken or not _NAME.fullmatch(name):
            raise ValueError("its name is taken" if name in taken else "its name is not one plain word")
        with redirect_stdout(sys.stderr):  # which holds only results
            found = entry.load()

        from geofuse.methods.contract import Pansharpener  # numpy is not needed where there is no plugin

        if not isinstance(found, Pansharpener):
            raise TypeError(f"{entry.value} is not a geofuse.plugin.Pansharpener")
        parameters = dict(found.parameters)
        json.dumps({key: one.default for key, one in parameters.items()})  # as in the listing and the tags
    fit = partial(_fit, found.fit, label, package)
    return Method(JOB, name, fit, str(found.summary), str(found.source or package), parameters, works_on_a_copy=True)


def _fit(fit: Callable[..., Any], label: str, package: str, survey: Any, /, **settings: Any) -> Any:
    from geofuse.methods.pansharpen.adapter import adapt  # numba is not needed to list the methods

    return adapt(survey, fit=partial(fit, **settings), label=label, package=package)
