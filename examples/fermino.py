"""Redo the comparison of Fermino (2013, tables 6.1 and 6.2) on a pan and a three-band MS.

    python examples/fermino.py PAN.tif MS.tif

Each result is taken to intensity, hue and saturation by the hexcone model. Its intensity is compared with the
pan, and its hue and saturation with the upsampled MS's: DM is the mean difference, and SDD the standard deviation
of the difference. Hue is in turns. The images are held in memory, so give a crop.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio

import geofuse

HEXCONE, CLAHE, ESP = {"model": "hexcone"}, {"clahe": "rayleigh"}, {"specify": True}
# The thesis's name for each, then the method and its parameters here.
VARIANTS = {
    "IHS": ("ihs", HEXCONE),
    "IHS-CLAHE": ("ihs", HEXCONE | CLAHE),
    "IHS-CLAHE-ESP": ("ihs", HEXCONE | CLAHE | ESP),
    "YUV": ("yuv", {}),
    "PCA": ("pca", {}),
    "IHS-WT": ("ihs-wt", HEXCONE),
    "R-IHS-WT": ("r-ihs-wt", HEXCONE),
    "R-IHS-WT-CLAHE": ("r-ihs-wt", HEXCONE | CLAHE),
    "R-IHS-WT-ESP": ("r-ihs-wt", HEXCONE | ESP),
    "R-IHS-WT-CLAHE-ESP": ("r-ihs-wt", HEXCONE | CLAHE | ESP),
    "R-YUV-WT": ("r-yuv-wt", {}),
    "R-YUV-WT-CLAHE": ("r-yuv-wt", CLAHE),
    "calibrated": ("calibrated", {}),
}


def hexcone(rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    top, chroma, brightest = rgb.max(axis=0), np.ptp(rgb, axis=0), rgb.argmax(axis=0)
    after, before = (np.choose((brightest + step) % 3, rgb) for step in (1, 2))
    return top, (2 * brightest + (after - before) / np.maximum(chroma, 1e-9)) / 6, chroma / np.maximum(top, 1e-9)


def main(pan_path: str, ms_path: str) -> None:
    warnings.simplefilter("ignore", geofuse.GeofuseWarning)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "fused.tif"

        def fuse(method: str, parameters: dict) -> np.ma.MaskedArray:
            options = {"dtype": "float32", "creation_options": {"COMPRESS": "NONE"}, "overwrite": True}
            geofuse.pansharpen(pan_path, ms_path, out, method=method, parameters=parameters, **options)
            with rasterio.open(out) as fused:
                return fused.read(masked=True)

        upsampled = fuse("interpolate", {})
        valid = ~np.ma.getmaskarray(upsampled).any(axis=0)
        _, true_hue, true_saturation = hexcone(upsampled.data[:, valid])
        with rasterio.open(pan_path) as source, rasterio.open(out) as fused:
            pan = source.read(1, window=source.window(*fused.bounds), out_shape=valid.shape)[valid]

        print("| Method | DM(I) | DM(H) | DM(S) | SDD(I) | SDD(H) | SDD(S) | HQNR |\n" + "|---" * 8 + "|")
        for name, (method, parameters) in VARIANTS.items():
            intensity, hue, saturation = hexcone(fuse(method, parameters).data[:, valid])
            changes = intensity - pan, (hue - true_hue + 0.5) % 1 - 0.5, saturation - true_saturation
            scores = [moment(change, dtype=float) for moment in (np.mean, np.std) for change in changes]
            scores.append(geofuse.assess(out, pan=pan_path, ms=ms_path)["hqnr"])
            print(f"| {name} | " + " | ".join(f"{round(score, 4) + 0:.4f}" for score in scores) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
