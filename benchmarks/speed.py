"""Wall time, CPU time, peak memory and ERGAS of whole processes on two threads, beside the peers."""

import argparse
import compileall
import os
import shlex
import sys
import tempfile
from pathlib import Path

from benchmarks import peers
from benchmarks.plot import plot
from benchmarks.timing import Timing, elsewhere, measure, race

WORK = Path(__file__).parent / "work"
OUT = WORK / "out.tif"
THREADS = "2"
SIDE = 12288
REAL = "drift+relief"  # the shifts of a real scene: a drift from corner to corner, and local ones
GEOFUSE = [sys.executable, "-m", "geofuse"]
PLAIN = [sys.executable, "-m", "benchmarks.plain"]
RIO = Path(sys.executable).with_name("rio")
DEFLATE = "COMPRESS=DEFLATE", "ZLEVEL=1", "PREDICTOR=2"
_TOGETHER = '{} & {}; wait; rm "$0"/twin?.tif'
RAW = ("COMPRESS=NONE",)


def scene(name: str, *arguments: object) -> tuple[Path, Path]:
    return elsewhere(_call, "large_scenes", name, WORK, *arguments)


def _call(module: str, name: str, *arguments: object) -> object:
    """Imported only here, to keep this process small."""
    return getattr(__import__(f"benchmarks.{module}", fromlist=[name]), name)(*arguments)


def ours(pair: tuple[Path, ...], *more: str, layout: tuple[str, ...] = RAW, threads: str = THREADS) -> list[object]:
    options = [word for option in layout for word in ("--co", option)]
    return [*GEOFUSE, "pansharpen", *pair, "-o", OUT, "--threads", threads, "--quiet", *options, *more]


def gdal(pair: tuple[Path, Path], layout: tuple[str, ...] = RAW) -> dict[str, list[object]]:
    options = [word for option in ("TILED=YES", f"NUM_THREADS={THREADS}", *layout) for word in ("-co", option)]
    return {name: command(*pair, OUT) for name, command in peers.gdal("-threads", THREADS, *options).items()}


def show(title: str, timings: dict[str, Timing], base: str = "GDAL", errors: dict[str, float] | None = None) -> None:
    """Ratios are to the fastest of the tools whose names start with ``base``."""
    least = min((run.wall for name, run in timings.items() if name.startswith(base)), default=float("nan"))
    columns = ["Tool", "Wall, s", "CPU, s", "Peak, MiB", f"Wall over {base}'s", *["ERGAS"] * bool(errors)]
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, run in timings.items():
        error = f" {errors[name]:.2f} |" if errors and name in errors else " |" * bool(errors)
        print(
            f"| {name} | {run.wall:.2f} | {run.cpu:.2f} | {run.peak:.0f} | {run.wall / least:.2f} |{error}", flush=True
        )


def drifting(side: int = SIDE, shifts: str = REAL, layout: str = "tiled") -> tuple[Path, Path]:
    return scene("pair", side, layout, "uint16", shifts)


def plain() -> None:
    pair = drifting()
    commands = {"calibrated": ours(pair), "calibrated --align global": ours(pair, "--align", "global"), **gdal(pair)}
    alone = ours(pair, threads="1")
    # Two such runs side by side show how far this machine's two cores are two.
    twins = [shlex.join(str(WORK / f"twin{at}.tif" if word == OUT else word) for word in alone) for at in (1, 2)]
    commands |= {"calibrated, one thread": alone, "two of those at once": ["sh", "-c", _TOGETHER.format(*twins), WORK]}
    commands["floor"] = [*PLAIN, "floor", *pair, OUT]
    show("Tiled, uncompressed", race(commands, OUT))


def full() -> None:
    pair = drifting(2 * SIDE)
    show("The size of a QuickBird scene", race({"calibrated": ours(pair), **gdal(pair)}, OUT))


def apart() -> None:
    pair = drifting(shifts=f"{REAL}+apart")
    show("Each band with its own shift", race({"calibrated": ours(pair), **gdal(pair)}, OUT))


def compressed() -> None:
    pair, striped = drifting(), drifting(layout="striped")
    show("DEFLATE output", race({"calibrated": ours(pair, layout=DEFLATE), **gdal(pair, DEFLATE)}, OUT))
    show("Striped LZW input", race({"calibrated": ours(striped), **gdal(striped)}, OUT))


def cog() -> None:
    pair, layout = drifting(), ("COMPRESS=DEFLATE", "LEVEL=1", "PREDICTOR=YES", f"NUM_THREADS={THREADS}")
    options = [word for option in (*layout, "OVERVIEW_RESAMPLING=AVERAGE") for word in ("-co", option)]
    theirs = peers.gdal("-threads", THREADS, "-of", "COG", *options)
    commands = {"calibrated": ours(pair, layout=()), "calibrated --cog": ours(pair, "--cog", layout=())}
    show("COG output", race(commands | {name: command(*pair, OUT) for name, command in theirs.items()}, OUT))


def ortho(side: int = SIDE) -> None:
    """With a DEM gdalwarp locates every pixel, as geofuse does. With -et it interpolates, and misses some relief."""
    pan, ms, dem, rpcs = scene("on_hills", side)
    commands = {"calibrated --dem": ours((pan, ms), "--dem", dem, "--geoid", "none"), "calibrated": ours((pan, ms))}
    fused, terrain = WORK / "fused.tif", ["-rpc", "-to", f"RPC_DEM={dem}", "-t_srs", "EPSG:32723", "-tr", 1, 1, "-tap"]
    layout = ["-multi", "-wo", f"NUM_THREADS={THREADS}", "-dstnodata", 0, "-co", "TILED=YES", "-co", "BIGTIFF=IF_SAFER"]
    for name, fuse in gdal((pan, ms)).items() if (program := peers.gdalwarp()) else ():
        first = [fused if word == OUT else word for word in fuse], ["cp", rpcs, fused.with_suffix(".RPB")]
        for title, more in ((f"{name}, then gdalwarp", []), (f"With -et 0.125, {name}", ["-et", 0.125])):
            steps = *first, [program, "-q", "-r", "cubic", *terrain, *layout, *more, fused, OUT], ["rm", fused]
            commands[title] = ["sh", "-c", " && ".join(shlex.join(map(str, step)) for step in steps)]
    show(f"Orthorectified, {side} x {side}", race(commands, OUT))


def sentinel2() -> None:
    """Most of the time goes into decoding, so the peer only decodes each band once."""
    folder = elsewhere(_call, "sentinel2", "whole_tile", WORK)
    decoding = ["sh", "-c", 'for band in "$0"/*.jp2; do "$1" info --checksum "$band"; done', folder, RIO]
    show("A Sentinel-2 tile", race({"calibrated": ours((folder,), layout=()), "GDAL, only decoding": decoding}, OUT))


def small() -> None:
    pair = scene("pair", 1024)
    timings = race({"calibrated": ours(pair), **gdal(pair), "--help": [*GEOFUSE, "--help"]}, OUT)
    with tempfile.TemporaryDirectory() as empty:
        timings["calibrated, first run"] = measure(ours(pair), OUT, NUMBA_CACHE_DIR=empty)
    show("1024 x 1024", timings)


def batch() -> None:
    """The scenes are links to one pair, so the disk's cache holds them all."""
    pair = scene("pair", SIDE // 2)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        scenes, results = Path(folder, "scenes"), Path(folder, "results")
        for name in "abcdef":
            (scenes / name).mkdir(parents=True)
            for kind, path in zip(("pan", "ms"), pair, strict=True):
                (scenes / name / f"{kind}.tif").hardlink_to(path)
        options = ["--threads", THREADS, "--overwrite", "--quiet"]
        commands = {
            "one scene": ours(pair, layout=()),
            "a batch of six": [*GEOFUSE, "batch", scenes, "-o", results, *options],
        }
        show(f"A batch, {SIDE // 2} pixels a side", race(commands, OUT), "one scene")


def large() -> None:
    side = round(SIDE * 10**0.5 / 4) * 4
    tenfold = scene("pair", side)
    commands = {"calibrated": ours(scene("pair", SIDE)), "ten times the area": ours(tenfold)}
    commands |= {f"ten times, {name}": command for name, command in gdal(tenfold).items()}
    show("Larger scenes", race(commands | {"CBERS-4A WPM size": ours(scene("wpm"))}, OUT), "calibrated")


def restoration() -> None:
    image, truth = scene("blurred", 4096)
    sigma, options = ("0.66", "1.265"), ["--threads", THREADS, "--co", *RAW, "--quiet"]
    commands = {
        "pocs": [*GEOFUSE, "restore", image, "-o", OUT, "--psf-sigma", *sigma, *options],
        "scikit-image": [*PLAIN, "lucy", image, OUT, *sigma],
    }
    gains = {}
    for name, command in commands.items():
        measure(command, OUT)
        gains[name] = elsewhere(_call, "restoration", "isnr_of_files", OUT, image, truth)
    show("Restoration, 4096 x 4096", race(commands, OUT), "scikit-image")
    print("\nISNR, dB: " + "; ".join(f"{name} {gain:.2f}" for name, gain in gains.items()))
    striped, clean = scene("striped", SIDE)
    cases = {"told the blur": [clean, "--psf-sigma", *sigma], "told nothing": [clean], "with stripes": [striped]}
    commands = {name: [*GEOFUSE, "restore", *words, "-o", OUT, *options] for name, words in cases.items()}
    show(f"Restoration, {SIDE} x {SIDE}", race(commands, OUT), "told the blur")


def methods() -> None:
    from geofuse.methods import registry

    pair, names = scene("pair", SIDE // 2), registry.names("pansharpen")
    errors = elsewhere(_call, "wald", "errors", names, True)
    for name in names:  # compiles its kernels
        measure(ours(scene("pair", 1024), "--method", name), OUT)
    others = peers.otb("uint16", ["rcs"]) | peers.orthority("-co", "TILED=YES")
    commands = {name: ours(pair, "--method", name) for name in names} | gdal(pair)
    timings = race(
        commands | {name: command(*pair, OUT) for name, command in others.items()}, OUT, repeats=1, in_a_row=2
    )
    show(f"Every method, {SIDE // 2} pixels a side, best of two", timings, "Orthority", errors)
    plot({name: (run.wall, errors[name]) for name, run in timings.items()}, set(names), WORK / "speed.svg")
    print(f"\nThe plot is in {WORK / 'speed.svg'}.")


CASES = {
    case.__name__: case
    for case in (plain, full, apart, compressed, cog, ortho, sentinel2, small, batch, restoration, large, methods)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    cases = [CASES[name] for name in parser.parse_args().cases or CASES]
    WORK.mkdir(exist_ok=True)
    compileall.compile_dir(WORK.parents[1] / "geofuse", quiet=1)  # as an install does
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = THREADS
    for method in ("calibrated", "brovey"):  # compiles the kernels
        measure(ours(scene("pair", 1024), "--method", method), OUT)
    for case in cases:
        case()
        OUT.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
