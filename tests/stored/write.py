"""Store what an installed release of geofuse writes from a small generated scene. See README.md."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

PLACEHOLDER = "<folder>"  # stands for the absolute path that batch records hold
MODIFIED_NS = 1_700_000_000 * 10**9  # of every input: records hold it, and git does not
BATCHES = {
    "plain": "",
    "defaults": "--method calibrated --align auto",
    "options": "--method brovey --align none --bands 3,1 --dtype int16 --co compress=lzw -p match=none --nodata 0",
    "cut": "--bounds 500008 7999960 500040 7999992 --cog --restore pocs --psf-sigma 0.6 0.9 --noise 2",
    "restore": "--job restore --method wiener --sensor sensor.toml",
}
SENSOR = """version = 1

[my-camera]
title = "Câmera de teste"
aliases = ["mine", "MY CAM"]
file_name = '^MINE_'
bits = 12
fill = 0
pan_from = ["my-pan"]
pixel = 2.0
sigma = [0.6, 0.9]
mtf = 0.25
source = "Made up"
bands = [
  { id = 1, name = "Blue", nm = [520, 450], mtf = 0.3 },
  { id = "G", name = "green", nm = [520, 590], mtf = "0.35" },
  { id = 3, name = "red", nm = [630, 690] },
  { id = 9, name = "cirrus", nm = [1360, 1380], optional = true },
]

[my-pan]
Bits = "10"
bands = [{ id = 0, name = "pan", mtf = 0.2 }]
"""


def write(name, bands, pixel):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = bands.shape
    transform = Affine(pixel, 0, 500_000, 0, -pixel, 8_000_000)
    with rasterio.open(name, "w", "GTiff", width, height, count, "EPSG:32723", transform, "uint16") as dataset:
        dataset.write(np.rint(bands).astype("uint16"))
        dataset.descriptions = ("blue", "green", "red") if count == 3 else (None,)


def write_inputs():
    fields = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(4, 48, 56)), (0, 1.5, 1.5))
    truth = np.reshape([500, 800, 1100], (3, 1, 1)) + 500 * fields[3] + 150 * fields[:3]
    write("truth.tif", truth, 1)
    for scene in ("good", "bad"):
        write(f"scenes/{scene}/pan.tif", truth.mean(axis=0, keepdims=True), 1)
    write("scenes/good/ms.tif", truth.reshape(3, 24, 2, 28, 2).mean(axis=(2, 4)), 2)
    Path("scenes/bad/ms.tif").write_bytes(b"no image")
    Path("sensor.toml").write_text(SENSOR, "utf-8")
    for path in Path().rglob("*.*"):
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))


def geofuse(words, status=0):
    done = subprocess.run([sys.executable, "-P", "-m", "geofuse", *words.split(), "--json"], capture_output=True)
    if done.returncode != status:
        sys.exit(f"geofuse {words}: {done.stderr.decode()}")
    return json.loads(done.stdout)


def write_outputs():
    pan, ms = "scenes/good/pan.tif", "scenes/good/ms.tif"
    geofuse(f"pansharpen {pan} {ms} -o fused.tif --bands 3,1")
    geofuse(f"restore {ms} -o restored.tif --psf-sigma 0.6 0.9")
    geofuse(f"pansharpen {pan} {ms} -o mosaic.vrt --bands 3,1 --tile-size 32")
    for name, options in BATCHES.items():
        geofuse(f"batch scenes -o batches/{name} {options}", status=1)
    questions = [f"info {name}" for name in ("fused.tif", "restored.tif", "mosaic.vrt")]
    questions += [f"assess {name} --reference truth.tif" for name in ("fused.tif", "mosaic.vrt")]
    questions += [f"assess restored.tif --reference {ms} --ratio 1"]
    printed = {words: geofuse(words) for words in questions}
    printed["sensors"] = geofuse("sensors --sensor sensor.toml")["sensors"][:2]  # the catalogue follows them
    Path("printed.json").write_text(json.dumps(printed, indent=1) + "\n")


def main():
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as name:
        os.chdir(folder := Path(name).resolve())
        write_inputs()
        write_outputs()
        for path in folder.rglob("*.json"):
            path.write_text(path.read_text().replace(str(folder), PLACEHOLDER))
        shutil.copytree(folder, target, ignore=shutil.ignore_patterns(".locks"))


if __name__ == "__main__":
    main()
