"""What the algorithms share: fields become a command, and its JSON document becomes the outputs."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from html import escape
from typing import Any, ClassVar

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingAlgorithm, QgsProcessingException, QgsProcessingOutputNumber

from . import program
from .fields import Field, Form

SETTING = "GEOFUSE_PATH"


def find_program() -> str:
    return program.locate(ProcessingConfig.getSetting(SETTING))


class Algorithm(QgsProcessingAlgorithm):
    job: str
    title: str
    about: tuple[str, ...]  # paragraphs
    numbers: ClassVar[dict[str, str]] = {}  # the labels of the document's keys that are outputs
    out: str | None = None

    def __init__(self, methods: list[dict[str, Any]], problem: str) -> None:
        super().__init__()
        self._methods, self._problem = methods, problem

    def fields(self) -> list[Field]:
        """Return them in the dialog's order."""
        raise NotImplementedError

    def results(self, document: dict[str, Any], feedback: Any) -> dict[str, Any]:
        """Return the outputs other than the file, and log what else the document tells."""
        found = {key: document[key] for key in self.numbers if document.get(key) is not None}
        for key, number in found.items():
            feedback.pushInfo(f"{self.numbers[key]}: {number:.5g}")
        return {key.upper(): number for key, number in found.items()}

    def check(self, form: Form) -> None:
        """Refuse fields that do not go together, where the program could not tell."""

    def implied(self, form: Form) -> list[tuple[str, Any]]:
        """Return the options that have no field of their own."""
        return []

    def methods(self, job: str) -> list[dict[str, Any]]:
        return [method for method in self._methods if method["job"] == job]

    def name(self) -> str:
        return self.job

    def displayName(self) -> str:
        return self.title

    def shortDescription(self) -> str:
        return self.about[0]

    def icon(self) -> Any:
        return self.provider().icon() if self.provider() else super().icon()

    def createInstance(self) -> Algorithm:
        return type(self)(self._methods, self._problem)

    def shortHelpString(self) -> str:
        paragraphs = [self._problem, *self.about, *(line for one in self.methods(self.job) for line in _described(one))]
        return "\n".join(escape(paragraph, quote=False) for paragraph in paragraphs if paragraph)

    def initAlgorithm(self, _configuration: Any = None) -> None:
        self._fields = self.fields()
        for field in self._fields:
            self.addParameter(field.parameter)
        for key, label in self.numbers.items():
            self.addOutput(QgsProcessingOutputNumber(key.upper(), label))

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        form = Form(self, parameters, context)
        try:
            path = find_program()
            self.check(form)
            given = [(field.option, value) for field in self._fields for value in field.read(form)]
            options = [(option, value) for option, value in given if option] + self.implied(form)
            self.out = dict(options).get("--out")  # read once: a temporary output gets a new name each time
            options.append(("--overwrite", bool(self.out)))  # as everywhere in Processing
            words = program.arguments(self.job, [value for option, value in given if not option], options)
            feedback.pushCommandInfo(shlex.join([path, *words]))
            results = self.results(program.run(path, words, feedback), feedback)
            return results | ({"OUTPUT": self.out} if self.out else {})
        except program.ProgramError as error:
            raise QgsProcessingException("\n".join([str(error), *self._fields_named(str(error))])) from None

    def _fields_named(self, message: str) -> Iterator[str]:
        """The program's messages name options by their flags, which the dialog does not show."""
        flags = re.findall(r"(?<!\S)--?[a-z][a-z-]*", message)
        for field in self._fields:
            if field.option in flags:
                yield f'{field.option} is the field "{field.parameter.description()}".'


def _described(method: dict[str, Any]) -> Iterator[str]:
    yield f"{method['name']}{' (default)' * method['default']}: {method['summary']}. Source: {method['source']}."
    for key, parameter in method["parameters"].items():
        default = "..." if parameter["default"] is None else str(parameter["default"]).lower()
        yield f"- {key}={default}: {parameter['meaning']}. Give {parameter['expects']}."
