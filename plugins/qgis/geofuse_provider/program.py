"""Finding and running the geofuse program. Nothing here needs QGIS."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess  # nosec B404
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

SETTING_PLACE = "Settings > Options > Processing > Providers > geofuse"
# QGIS points these at its own libraries, whose versions are not geofuse's.
_FOREIGN = "PROJ_", "GDAL_", "PYTHON"
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 60  # for the running tiles to end, after a cancel
_LAST_LINES = 5  # of a failure that gave no error document


class ProgramError(Exception):
    """geofuse is missing, or failed."""


class Cancelled(ProgramError):
    pass


class Feedback(Protocol):
    """The part of QgsProcessingFeedback that a run needs."""

    def isCanceled(self) -> bool: ...
    def setProgress(self, percent: float) -> None: ...
    def pushWarning(self, text: str) -> None: ...


def locate(setting: str | None) -> str:
    """Return the path of the program: the setting, or else the one on the PATH or where pipx puts it."""
    if given := (setting or "").strip().strip('"'):  # Windows copies a path with its quotes
        found = shutil.which(str(Path(given).expanduser()))
        # Windows runs a batch file through its shell, which would interpret the names of files.
        if not found or found.lower().endswith((".bat", ".cmd")):
            raise ProgramError(f"{given}: is not the geofuse program. Correct its path under {SETTING_PLACE}.")
        return found
    name = "geofuse.exe" if sys.platform == "win32" else "geofuse"
    if found := shutil.which(name) or shutil.which(name, path=Path.home() / ".local" / "bin"):
        return found
    raise ProgramError(
        "geofuse is not installed, or QGIS cannot find it. With Python 3.11 or later, outside QGIS, run "
        f'"pip install ." in a clone of geofuse. Then give the path of {name} under {SETTING_PLACE}.'
    )


def environment(inherited: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in inherited.items() if not name.upper().startswith(_FOREIGN)}


def arguments(job: str, inputs: Sequence[str], options: Iterable[tuple[str, Any]]) -> list[str]:
    """An option's value is True for a flag, a tuple for several words, and False, None or empty if it is unset."""
    words = [job, "--json"]
    for option, value in options:
        if value is True:
            words.append(option)
        elif value is not False and value not in (None, ""):
            words += [option, *map(str, value if isinstance(value, tuple) else [value])]
    return [*words, "--", *inputs] if inputs else words


def pairs(text: str) -> list[str]:
    """Split ``a=1 b=2,3``. Spaces may stand around the equals sign and the commas; | and ; also separate."""
    return re.findall(r"[^\s;|]+", re.sub(r"\s*([=,])\s*", r"\1", text))


def run(program: str, words: Sequence[str], feedback: Feedback) -> Any:
    """Run a command to its end, and return its JSON document."""
    with tempfile.TemporaryDirectory(prefix="geofuse-") as folder:
        result, log, cancel = (Path(folder, name) for name in ("result", "log", "cancel"))
        asked = {"GEOFUSE_PROGRESS": "lines", "GEOFUSE_CANCEL_FILE": str(cancel)}
        with result.open("wb") as stdout, log.open("wb") as stderr:
            process = _start([program, *words], environment(os.environ) | asked, stdout, stderr)
        try:
            others = [line for line in _lines(process, log, feedback) if not _shown(line, feedback)]
        finally:
            _stop(process, cancel)
        try:
            document = json.loads(result.read_bytes())
        except ValueError:
            document = None
    if process.returncode == 0 and isinstance(document, dict):
        return document
    if feedback.isCanceled():
        raise Cancelled("Cancelled; the output was not written.")
    if isinstance(document, dict) and "error" in document:
        raise ProgramError(document["error"])
    said = "\n".join(others[-_LAST_LINES:]) or f"Check its path under {SETTING_PLACE}."
    raise ProgramError(f"{program}: gave no result (exit status {process.returncode}).\n{said}")


def _start(command: list[str], variables: dict[str, str], stdout: Any, stderr: Any) -> subprocess.Popen[bytes]:
    no_console = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    try:
        # The plugin repository's scan blocks any subprocess that is not marked. No shell reads this command.
        return subprocess.Popen(  # nosec B603
            command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=variables, creationflags=no_console
        )
    except OSError as error:
        raise ProgramError(f"{command[0]}: cannot be run ({error.strerror}). See {SETTING_PLACE}.") from error


def _lines(process: subprocess.Popen[bytes], log: Path, feedback: Feedback) -> Iterator[str]:
    """Follow the log until the process ends or is cancelled. Unlike a pipe, a file can be read without waiting."""
    with log.open("rb") as growing:
        rest, over = b"", False
        while not over and not feedback.isCanceled():
            time.sleep(_POLL_SECONDS)
            over = process.poll() is not None
            *whole, rest = (rest + growing.read() + b"\n" * over).split(b"\n")
            yield from filter(None, (line.decode(errors="replace").strip() for line in whole))


def _shown(line: str, feedback: Feedback) -> bool:
    if progress := re.fullmatch(r"Progress: (\d+)/(\d+)", line):
        feedback.setProgress(100 * int(progress[1]) / max(int(progress[2]), 1))
    elif line.startswith("Warning: "):
        feedback.pushWarning(line.removeprefix("Warning: "))
    else:
        return False
    return True


def _stop(process: subprocess.Popen[bytes], cancel: Path) -> None:
    """Ask first: a killed process cannot remove its temporary file."""
    if process.poll() is None:
        with suppress(OSError, subprocess.TimeoutExpired):
            cancel.touch()
            process.wait(_GRACE_SECONDS)
        process.kill()
        process.wait()
