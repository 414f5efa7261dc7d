"""What a command shows while it runs, and how it ends. Only results go to standard output."""

import _thread
import io
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import click

from geofuse.errors import FLAGS, GeofuseError, GeofuseWarning, OptionError, spelled
from geofuse.interrupts import handling

_POLL_SECONDS = 0.1


class Screen:
    def __init__(self, quiet: bool, as_json: bool, steps: str, stack: ExitStack) -> None:
        self._quiet, self._as_json, self._steps = quiet, as_json, steps
        self._bar = None
        self.cancelled = self._noted = False
        self._in_lines = os.environ.get("GEOFUSE_PROGRESS") == "lines"  # for a program that shows its own bar
        if self._in_lines and isinstance(sys.stderr, io.TextIOWrapper):
            sys.stderr.reconfigure(encoding="utf-8", errors="replace")  # the reader cannot know our code page
        if not quiet and not self._in_lines and _may_be_terminal():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True, soft_wrap=True),
                refresh_per_second=4,
                redirect_stdout=False,
                redirect_stderr=False,
                transient=True,
            )
            if self._bar.console.is_terminal:
                self._task = self._bar.add_task("Surveying", total=None)
                stack.enter_context(self._bar)
            else:
                self._bar = None

    def progress(self, done: int, total: int) -> None:
        if self.cancelled:  # the interrupt was lost, as one in a callback of the compiler is
            raise KeyboardInterrupt
        if self._in_lines:
            click.echo(f"Progress: {done}/{total}", err=True)
        elif self._bar is not None:
            self._bar.update(self._task, description=f"{self._steps} {done}/{total}", completed=done, total=total)

    def warn(self, message: Warning | str, *_: Any) -> None:
        self._say(f"Warning: {spelled(str(message))}")

    def note(self, record: logging.LogRecord) -> bool:
        """Show the first of a logger's messages, as its filter."""
        if not (self._quiet or self._noted):
            self._noted = True
            self._say(record.getMessage())
        return False

    def _say(self, text: str) -> None:
        if self._bar is not None:  # above the bar
            self._bar.console.print(text, markup=False, highlight=False, emoji=False)
        else:
            click.echo(text, err=True)

    def show(self, result: Any, text: str) -> None:
        if self._as_json:
            click.echo(json.dumps(result if isinstance(result, dict) else asdict(result), indent=2, default=str))
        elif not self._quiet:
            # A file's name may be in no encoding, and a pipe on Windows takes only those of its code page.
            encoding = sys.stdout.encoding or "utf-8"
            click.echo(text.encode(encoding, errors="replace").decode(encoding))


@contextmanager
def console(quiet: bool, as_json: bool, steps: str = "Tiles") -> Iterator[Screen]:
    """Run a job with a progress bar and plain warnings, and turn its errors into an exit status."""

    def fail(message: str, status: int) -> NoReturn:
        click.echo(f"Error: {message}", err=True)
        if as_json:
            click.echo(json.dumps({"error": message}))
        sys.exit(status)

    spelling = FLAGS.set(_flags())
    try:
        # A plain kill and a closed terminal clean up as Ctrl-C does, unless nohup says otherwise.
        with handling([signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)], _output()), ExitStack() as stack:
            screen = Screen(quiet, as_json, steps, stack)
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", GeofuseWarning)
            warnings.showwarning = screen.warn  # type: ignore[assignment]
            compiler = logging.getLogger("geofuse.compile")
            compiler.setLevel(logging.INFO)
            compiler.addFilter(screen.note)
            stack.callback(compiler.removeFilter, screen.note)
            request = os.environ.get("GEOFUSE_CANCEL_FILE")
            if request and threading.current_thread() is threading.main_thread():
                stack.enter_context(_cancelled_by(request, screen))
            yield screen
    except GeofuseError as error:
        fail(spelled(str(error)), 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        fail(spelled("Out of memory. Pass a smaller `tile_size`, or pass fewer `threads`."), 1)
    except KeyboardInterrupt:
        fail("Interrupted; the output was not written.", 1)
    finally:
        FLAGS.reset(spelling)


def _may_be_terminal() -> bool:
    """rich decides, but is not worth importing for a pipe or a log."""
    return bool(os.environ.keys() & {"FORCE_COLOR", "TTY_COMPATIBLE"} or (sys.stderr and sys.stderr.isatty()))


def _output() -> Path | None:
    context = click.get_current_context(silent=True)
    return Path(out) if context and (out := context.params.get("out")) else None


def _flags() -> dict[str, str]:
    """Return the flag of each of the running command's arguments."""
    context = click.get_current_context(silent=True)
    options = (one for one in (context.command.params if context else ()) if isinstance(one, click.Option))
    return {str(option.name): option.opts[0] for option in options}


@contextmanager
def _cancelled_by(path: str, screen: Screen) -> Iterator[None]:
    """Stop as on SIGTERM once this file exists.

    Windows has no such signal to send, and there a thread that waited on standard input would hang numpy's import.
    """
    over = threading.Event()

    def watch() -> None:
        while not over.wait(_POLL_SECONDS):
            if os.path.exists(path):
                _thread.interrupt_main(signal.SIGTERM)
                screen.cancelled = True
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
