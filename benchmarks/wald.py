"""Pansharpening quality by Wald's protocol: degrade the MS by 4, fuse, and score against the original."""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import geofuse
from benchmarks import peers
from benchmarks.scenes import (
    DRIFTS,
    QUICKBIRD_CROPS,
    WALD_SCENES,
    degrade,
    degrade_roughly,
    degrade_with_drift,
    read,
    write,
)
from geofuse.quality.errors import Errors

RATIO = 4
GAINS = 0.18, 0.3, 0.45
ROUGH_SEEDS = 0, 1
SHIFT = 5.3, -10.6  # pan pixels
RIM = 12  # pan pixels that the shifted MS does not see, left out of that comparison alone


def scores(fused: np.ndarray, truth: np.ndarray, rim: int = 0) -> np.ndarray:
    core = np.s_[:, rim : truth.shape[1] - rim, rim : truth.shape[2] - rim]
    errors = Errors.between(fused[core], truth[core])
    return np.array([errors.ergas(RATIO), errors.sam])


def fuse(folder: Path, pan: np.ndarray, ms: np.ndarray, **options: object) -> np.ndarray:
    files = write(folder / "pan.tif", pan), write(folder / "ms.tif", ms, RATIO)
    return read(geofuse.pansharpen(*files, folder / "fused.tif", overwrite=True, **options).path)


def _best_peer(folder: Path, tools: dict[str, peers.Command], truth: np.ndarray) -> np.ndarray:
    """Return the lowest ERGAS and the lowest SAM that any tool gives on the files in ``folder``."""
    return np.fmin.reduce([np.full(2, np.nan), *(scores(_by_peer(folder, tool), truth) for tool in tools.values())])


def _by_peer(folder: Path, command: peers.Command) -> np.ndarray:
    (out := folder / "peer.tif").unlink(missing_ok=True)
    subprocess.run(command(folder / "pan.tif", folder / "ms.tif", out), check=True, capture_output=True)
    return np.nan_to_num(read(out))


def errors(methods: list[str], slow_peers: bool = False) -> dict[str, float]:
    """Return the ERGAS of our methods and of the peers: the geometric mean over the scenes, at a gain of 0.3."""
    tools, rows = peers.gdal() | (peers.otb(methods=["rcs"]) | peers.orthority() if slow_peers else {}), []
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        for load in WALD_SCENES.values():
            pan, truth = load()
            results = [fuse(Path(name), pan, degrade(truth, RATIO, 0.3), method=method) for method in methods]
            results += [_by_peer(Path(name), tool) for tool in tools.values()]
            rows.append([scores(result, truth)[0] for result in results])
    return dict(zip([*methods, *tools], np.exp(np.log(rows).mean(axis=0)).tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="leave out GDAL, OTB and Orthority")
    tools = {} if parser.parse_args().no_peers else peers.gdal() | peers.otb() | peers.orthority()
    warnings.simplefilter("ignore", geofuse.GeofuseWarning)
    print("| Scene | ERGAS | over best peer | SAM | over best peer | ERGAS, shifted |")
    print("|---" * 6 + "|")
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, load in WALD_SCENES.items():
            pan, truth = load()
            for gain in GAINS:
                ms = degrade(truth, RATIO, gain)
                shifted = fuse(folder, pan, degrade(truth, RATIO, gain, SHIFT))
                fused = fuse(folder, pan, ms)
                own, peer = scores(fused, truth), _best_peer(folder, tools, truth)
                rise = scores(shifted, truth, RIM)[0] / scores(fused, truth, RIM)[0]
                rows.append([*np.transpose([own, own / peer]).ravel(), rise])
            _print(name, np.exp(np.log(rows[-len(GAINS) :]).mean(axis=0)))
    _print("Geometric mean", np.exp(np.log(rows).mean(axis=0)))
    _print("Worst case", np.max(rows, axis=0))
    _print_rough(tools)
    _print_drifts()


def _print_rough(tools: dict[str, peers.Command]) -> None:
    print("\n| Scene | ERGAS, clean | rough | rough over clean | rough over best peer |\n" + "|---" * 5 + "|")
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, load in (WALD_SCENES | QUICKBIRD_CROPS).items():
            pan, truth = load()
            clean = scores(fuse(folder, pan, degrade(truth, RATIO, 0.3)), truth)[0]
            for seed in ROUGH_SEEDS:
                rough = scores(fuse(folder, pan, degrade_roughly(truth, RATIO, 0.3, seed)), truth)[0]
                rows.append([clean, rough, rough / clean, rough / _best_peer(folder, tools, truth)[0]])
            _print(name, np.exp(np.log(rows[-len(ROUGH_SEEDS) :]).mean(axis=0)))
    _print("Geometric mean", np.exp(np.log(rows).mean(axis=0)))


def _print_drifts() -> None:
    print(f"\n| Scene | {' | '.join(DRIFTS)} |\n" + "|---" * (len(DRIFTS) + 1) + "|")
    with tempfile.TemporaryDirectory() as temporary:
        for name, load in WALD_SCENES.items():
            pan, truth = load()
            bands = [degrade(truth, RATIO, 0.3), *(degrade_with_drift(truth, RATIO, 0.3, d) for d in DRIFTS.values())]
            still, *drifting = (scores(fuse(Path(temporary), pan, ms), truth)[0] for ms in bands)
            _print(f"{name}, {bands[0].shape[2]} x {bands[0].shape[1]}", np.divide(drifting, still))


def _print(name: str, values: np.ndarray) -> None:
    print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in values) + " |", flush=True)


if __name__ == "__main__":
    main()
