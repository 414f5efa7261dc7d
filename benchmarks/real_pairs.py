"""What Wald's protocol hides: impossible values and shifted levels in real pairs at full resolution.

These figures share no code with the checks of ``geofuse assess``, whose verdict stands beside them. They take the worst
place where those take a share, and so can hold both the default method and the checks to account.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage, signal

import geofuse
from benchmarks import peers
from benchmarks.scenes import DATA, read, sample, write


@dataclass(frozen=True)
class RealPair:
    pan: str
    ms: str
    red_and_nir: tuple[int, int] | None
    ratio: int  # of the MS's native pixels to the pan's
    same_extent: bool = False
    margin: int = 0  # MS pixels beyond the pan

    @property
    def inputs(self) -> tuple[Path, list[Path]]:
        return next(DATA.glob(self.pan)), sorted(DATA.glob(self.ms))

    def fuse(self, out: Path, **options: object) -> tuple[np.ndarray, Sequence[float]]:
        """Return the result, and the shift that was undone."""
        result = geofuse.pansharpen(*self.inputs, out, overwrite=True, same_extent=self.same_extent, **options)
        return _masked(result.path), result.measured["shift"]

    def faults(self, out: Path, **options: object) -> np.ndarray:
        (fused, _), (plain, shift) = self.fuse(out, **options), self.fuse(out, method="interpolate")
        return faults(self, fused, plain, shift)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the pan and the MS cut to the same ground, and the ratio of their pixels as delivered."""
        pan, ms = sample(self.pan)[0], sample(self.ms)
        ms = ms[:, self.margin : ms.shape[1] - self.margin, self.margin : ms.shape[2] - self.margin]
        pixel = round(len(pan) / ms.shape[1])
        ms = ms[:, : len(pan) // pixel, : pan.shape[1] // pixel]
        return pan[: ms.shape[1] * pixel, : ms.shape[2] * pixel], ms, pixel


def _more(name: str, red_and_nir: tuple[int, int] | None, ratio: int) -> RealPair:
    return RealPair(f"more-pairs/{name}_pan.tif", f"more-pairs/{name}_ms.tif", red_and_nir, ratio)


REAL_PAIRS = {
    "WorldView-2 town": RealPair("wv2-rotterdam/pan1.tif", "wv2-rotterdam/ms1.tif", (2, 3), 4),
    "WorldView-2 harbour": RealPair("wv2-rotterdam/pan2.tif", "wv2-rotterdam/ms2.tif", (2, 3), 4),
    "QuickBird": RealPair("qb-toulouse/*PAN.tif", "qb-toulouse/*XS.tif", (2, 3), 4, True),
    "CBERS-2B": RealPair("cbers2b-hrc-ccd/*hrc*", "cbers2b-hrc-ccd/*rgb*", (0, 1), 8),
    "CBERS-4A": RealPair("cbers4a-wpm/BAND0.tif", "cbers4a-wpm/MULTISPECTRAL.tif", None, 4),
    "Landsat 8 volcano": RealPair("landsat8-momotombo/*B8.TIF", "landsat8-momotombo/*B[2-7].TIF", (2, 3), 2, True),
    "Landsat 8 Madrid": _more("landsat8-madrid", None, 2),
    "Landsat 7 a": _more("landsat7-a", (0, 3), 2),
    "Landsat 7 b": _more("landsat7-b", (0, 3), 2),
    "Pleiades a": _more("pleiades-a", (2, 3), 4),
    "Pleiades b": _more("pleiades-b", (2, 3), 4),
    "Pleiades Ventoux": RealPair("pleiades-ventoux/pan.tif", "pleiades-ventoux/ms.tif", (0, 3), 4, margin=10),
    "SPOT 6": _more("spot6-crops", (0, 3), 4),
    "Hyperion": _more("hyperion-paris", (23, 42), 3),
}
_NDVI_WINDOW, _NDVI_MARGIN = 5, 0.25  # native MS pixels a side
_LEVEL_WINDOW = 4  # a sigma, in native MS pixels


def faults(pair: RealPair, fused: np.ndarray, plain: np.ndarray, shift: Sequence[float] = (0, 0)) -> np.ndarray:
    """Return the share of pixels with a band at 0, the share with a wild NDVI, and the worst broad level's error.

    ``plain`` is the MS, upsampled to the same grid under a ``shift`` in pan pixels. Nodata is NaN. An NDVI is wild if
    it lies well outside those of the MS pixels around it.
    """
    valid = np.isfinite(plain).all(axis=0)
    fused, plain = (np.where(valid, np.nan_to_num(image), 0) for image in (fused, plain))
    black, wild = (fused <= 0).any(axis=0)[valid].mean(), np.nan
    if pair.red_and_nir:
        (red, nir), (_, ms, pixel) = pair.red_and_nir, pair.arrays()
        ndvi, own = ((image[nir] - image[red]) / (image[nir] + image[red]).clip(1e-6) for image in (fused, ms))
        rows, cols = (((np.arange(n) + 0.5 - by) // pixel).astype(int) for n, by in zip(ndvi.shape, shift, strict=True))
        low, high = (
            extreme(own, _NDVI_WINDOW * pair.ratio // pixel).take(rows, 0, mode="clip").take(cols, 1, mode="clip")
            for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
        )
        wild = ((ndvi < low - _NDVI_MARGIN) | (ndvi > high + _NDVI_MARGIN))[valid].mean()
    sigma = _LEVEL_WINDOW * pair.ratio
    inside = ndimage.minimum_filter(valid, 6 * sigma, mode="constant")
    off = _smoothed(fused - plain, sigma)[:, inside]
    return np.array([black, wild, np.abs(off / plain[:, inside].mean(axis=1, keepdims=True)).max()])


def _smoothed(bands: np.ndarray, sigma: int) -> np.ndarray:
    """As ``ndimage.gaussian_filter``, which is slow for a wide Gaussian."""
    taps = signal.windows.gaussian(8 * sigma + 1, sigma)
    padded = np.pad(bands, [(0, 0), *[(4 * sigma, 4 * sigma)] * 2], "symmetric")
    return signal.fftconvolve(padded, np.outer(taps, taps)[None] / taps.sum() ** 2, "valid", axes=(1, 2))


def _masked(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        return dataset.read(masked=True).astype(float).filled(np.nan)


def for_peers(pair: RealPair, folder: Path) -> tuple[Path, Path]:
    """Write the pair as two files with one corner: not every peer reads RPCs, several files or bare images."""
    pan, ms, pixel = pair.arrays()
    dtype = "uint16" if ms.max() > 100 else "float32"
    files = write(folder / "pan.tif", pan, 1, dtype, nodata=0), write(folder / "ms.tif", ms, pixel, dtype, nodata=0)
    with rasterio.open(files[1], "r+") as bands:
        for band, name in zip(pair.red_and_nir or (), ("red", "nir"), strict=False):
            bands.set_band_description(band + 1, name)
    return files


def _cell(figures: np.ndarray, image: Path, files: tuple[Path, Path], align: str) -> str:
    verdict = "pass" if geofuse.assess(image, pan=files[0], ms=files[1], align=align)["passed"] else "fail"
    return "{:.2f} / {:.2f} / {:.1f}".format(*100 * figures).replace("nan", "-") + f", {verdict}"


def _cells(pair: RealPair, folder: Path, tools: dict[str, peers.Command]) -> list[str]:
    """The peers align nothing, so they are held to the MS where its georeferencing puts it."""
    files, out = for_peers(pair, folder), folder / "fused.tif"
    cells = [_cell(pair.faults(out), geofuse.pansharpen(*files, out, overwrite=True).path, files, "auto")]
    plain = _masked(geofuse.pansharpen(*files, out, overwrite=True, method="interpolate", align="none").path)
    for command in tools.values():
        out.unlink(missing_ok=True)
        done = subprocess.run(command(*files, out), capture_output=True, check=False)
        cells.append("-" if done.returncode else _cell(faults(pair, read(out), plain), out, files, "none"))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="leave out GDAL, OTB and Orthority")
    tools = (
        {} if parser.parse_args().no_peers else peers.gdal() | peers.otb(methods=["rcs", "bayes"]) | peers.orthority()
    )
    warnings.simplefilter("ignore", geofuse.GeofuseWarning)
    print("Percent: a band at 0 / wild NDVI / worst broad level; and the verdict of assess\n")
    print(f"| Pair | {' | '.join(['geofuse', *tools])} |\n" + "|---" * (len(tools) + 2) + "|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, pair in REAL_PAIRS.items():
            print(f"| {name} | {' | '.join(_cells(pair, folder, tools))} |", flush=True)


if __name__ == "__main__":
    main()
