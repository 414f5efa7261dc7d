"""Wall time and peak memory of whole processes, beside gdal_pansharpen. Needs Linux."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.scenes import degrade, sample, write

WORK = Path(__file__).parent / "work"
RATIO = 4
THREADS = "2"
REPEATS = 3


def build_scene(pan_path: Path, ms_path: Path, side: int) -> None:
    """Repeat a real WorldView-2 pair out to ``side`` pan pixels, keeping its own misalignment."""
    pan = sample("wv2-rotterdam/pan1.tif")
    ms = degrade(sample("wv2-rotterdam/ms1.tif"), 2, 0.6)
    for path, image, size, pixel in ((pan_path, pan, side, 1), (ms_path, ms, side // RATIO, RATIO)):
        extra = max(size - image.shape[1], 0)
        mosaic = np.pad(image.astype(np.float32), [(0, 0), (0, extra), (0, extra)], "wrap")[:, :size, :size]
        write(path, mosaic, pixel, tiled=True)


def measure(command: list[object], out: Path) -> tuple[float, float, float]:
    """Return wall seconds, CPU seconds and peak MiB."""
    out.unlink(missing_ok=True)
    os.sync()  # or the last run's pages are written back during this one
    start = time.perf_counter()
    process = subprocess.Popen(command)
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=12288, help="of the pan, in pixels")
    side = parser.parse_args().side
    WORK.mkdir(exist_ok=True)
    pan, ms, out = WORK / f"pan-{side}.tif", WORK / f"ms-{side}.tif", WORK / "out.tif"
    if not ms.exists():
        # In another process: a child's peak memory starts from that of its parent.
        builder = multiprocessing.Process(target=build_scene, args=(pan, ms, side))
        builder.start()
        builder.join()

    options = "--threads", THREADS, "--co", "COMPRESS=NONE", "--quiet"
    commands = {"geofuse": [sys.executable, "-m", "geofuse", "pansharpen", pan, ms, "-o", out, *options]}
    for name, command in peers.gdal("-threads", THREADS, "-co", "TILED=YES").items():
        commands[name] = command(pan, ms, out)
    measure(commands["geofuse"], out)  # compiles the kernels, and warms the file cache
    rounds = [{name: measure(command, out) for name, command in commands.items()} for _ in range(REPEATS)]
    out.unlink()

    best = {name: min(runs[name] for runs in rounds) for name in commands}
    print("| Tool | Wall, s | CPU, s | Peak, MiB | Wall over GDAL's |\n" + "|---" * 5 + "|")
    for name, (wall, cpu, _) in best.items():
        peak = max(runs[name][2] for runs in rounds)
        print(f"| {name} | {wall:.2f} | {cpu:.2f} | {peak:.0f} | {wall / best.get('GDAL', [np.nan])[0]:.2f} |")


if __name__ == "__main__":
    main()
