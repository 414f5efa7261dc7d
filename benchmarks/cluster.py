"""How a run scales over local worker processes, what a tile costs to schedule, and an estimate for 100 workers."""

import argparse
import os
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil
from distributed import Client, LocalCluster

import geofuse
from benchmarks.speed import WORK, scene
from geofuse.engine.cluster import connect

TILE = 1024
REPEATS = 2
ESTIMATED_WORKERS = 100
FULL_SCENE = 56_000  # pan pixels a side, as CBERS-4A's WPM has
FULL_TILES = (-(-FULL_SCENE // TILE)) ** 2
FULL_PARTS = (-(-FULL_SCENE // (2 * TILE))) ** 2


def run(pan: Path, ms: Path, out: Path, **options: object) -> dict[str, float]:
    """Return the best run's seconds for the survey and the tiles, and this process's CPU and memory in the tiles."""
    runs, process = [], psutil.Process()
    for _ in range(REPEATS + 1):  # the first loads the kernels on every worker
        marks: list[tuple[float, int]] = []

        def mark(done: int, total: int, marks: list[tuple[float, int]] = marks) -> None:
            marks.append((time.process_time(), process.memory_info().rss))

        result = geofuse.pansharpen(pan, ms, out, tile_size=TILE, overwrite=True, progress=mark, **options)
        cpu, sizes = marks[-1][0] - marks[0][0], [size / 2**20 for _, size in marks]
        runs.append(result.timings | {"cpu": cpu, "growth": max(sizes) - sizes[0], "units": len(marks) - 1})
    return min(runs[1:], key=lambda timings: timings["tiles"])


def scheduling_seconds(client: Client, calls: int) -> float:
    """Return the CPU time that the client and the scheduler, both in this process, spend on an empty call."""
    with connect(client) as cluster:
        start = time.process_time()
        for _ in cluster.map(cluster.share(abs), range(calls)):
            pass
        return (time.process_time() - start) / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=12288, help="of the pan, in pixels")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="of one thread each")
    parser.add_argument("--calls", type=int, default=2000, help="empty ones, to time the scheduling")
    given = parser.parse_args()
    WORK.mkdir(exist_ok=True)
    pan, ms = scene("pair", given.side)

    rows = {}
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        for count in given.workers:
            rows["threads", "tif", count] = run(pan, ms, Path(folder, "out.tif"), threads=count)
            with LocalCluster(n_workers=count, **local) as cluster, Client(cluster, set_as_default=False) as client:
                for kind in ("tif", "vrt"):
                    rows["workers", kind, count] = run(pan, ms, Path(folder, f"out.{kind}"), scheduler=client)
                scheduling = scheduling_seconds(client, given.calls)
        size = Path(folder, "out.tif").stat().st_size

    fewest, most = min(given.workers), max(given.workers)
    print("| On | Output | Tiles, s | Speed-up | Client's CPU, s | Client's growth, MiB |\n" + "|---" * 6 + "|")
    for (where, kind, count), row in sorted(rows.items()):
        speed_up, cpu = rows[where, kind, fewest]["tiles"] / row["tiles"], row["cpu"]
        print(f"| {count} {where} | .{kind} | {row['tiles']:.2f} | {speed_up:.2f} | {cpu:.2f} | {row['growth']:.0f} |")
    print(f"\nScheduling a tile takes {1000 * scheduling:.2f} ms of the client's and the scheduler's CPU.")

    share = (FULL_SCENE / given.side) ** 2
    print(f"\nESTIMATE, not measured: {ESTIMATED_WORKERS} such workers on a scene of {FULL_SCENE} pixels a side.\n")
    print("| Output | Workers, s | Client, s | Survey, s | Whole run, s | Needs, MB/s |\n" + "|---" * 6 + "|")
    for kind, units in (("tif", FULL_TILES), ("vrt", FULL_PARTS)):
        alone, together = rows["workers", kind, fewest], rows["workers", kind, most]
        workers = share * fewest * alone["tiles"] / units * -(-units // ESTIMATED_WORKERS)
        client = units * max(together["cpu"] / together["units"], scheduling)
        tiles, survey = max(workers, client), alone["plan"] + alone["survey"]
        figures = workers, client, survey, survey + tiles, share * size / tiles / 1e6
        print(f"| .{kind} | " + " | ".join(f"{figure:.0f}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
