"""Timing whole processes, in turns and at their best. Needs Linux."""

import multiprocessing
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

REPEATS = 2
_SLOW = 20  # seconds; a run this long is not repeated


@dataclass(frozen=True)
class Timing:
    wall: float
    cpu: float
    peak: float  # MiB


def measure(command: list[object], out: Path, **environment: str) -> Timing:
    out.unlink(missing_ok=True)
    os.sync()  # or the last run's pages are written back during this one
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Timing(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def race(commands: dict[str, list[object]], out: Path, repeats: int = REPEATS, in_a_row: int = 4) -> dict[str, Timing]:
    """Return each command's best time, with its greatest peak of memory.

    A turn is several runs. A virtual machine is slow to hand out memory that the last tool did not use, which can
    double the time of GDAL's first run, and add half to its second.
    """
    runs: dict[str, list[Timing]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            for _ in range(in_a_row):
                if not runs[name] or runs[name][0].wall < _SLOW:
                    runs[name].append(measure(command, out))
    best = {name: min(own, key=lambda run: run.wall) for name, own in runs.items()}
    return {name: Timing(run.wall, run.cpu, max(one.peak for one in runs[name])) for name, run in best.items()}


def elsewhere(function: Callable, *arguments: object) -> object:
    """Call it in another process: a child's peak memory starts from that of its parent."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)
