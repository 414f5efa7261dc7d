"""The scripts in examples/, run as a user runs them."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from skimage.color import rgb2hsv

from benchmarks.scenes import read, write
from tests.support.project import ROOT
from tests.support.scenes import landscape, make_pair

EXAMPLES = ROOT / "examples"


def run_example(name, *arguments):
    """Return the rows of the tables that it prints, by their first cell."""
    command = [sys.executable, EXAMPLES / f"{name}.py", *map(str, arguments)]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]
    return {first: cells for first, *cells in rows}


def test_every_example_has_a_test():
    assert all(f'run_example("{script.stem}"' in Path(__file__).read_text() for script in EXAMPLES.glob("[!_]*.py"))


def test_sharpen_writes_the_fused_image(pair, out):
    run_example("sharpen", pair.pan, pair.ms, out)
    assert read(out).shape == pair.truth.shape


def test_fermino_finds_that_ihs_keeps_the_saturation_and_yuv_does_not(tmp_path):
    scene = make_pair(tmp_path, landscape(count=3))
    table = run_example("fermino", scene.pan, scene.ms)
    column = table.pop("Method").index("SDD(S)")
    assert len(table) == 13
    assert float(table["IHS"][column]) < 1e-3 < float(table["YUV"][column])


def test_ferminos_hexcone_is_scikit_images_hsv():
    rgb = np.random.default_rng(0).random((3, 50))
    value, hue, saturation = runpy.run_path(EXAMPLES / "fermino.py")["hexcone"](rgb)
    np.testing.assert_allclose([hue % 1, saturation, value], rgb2hsv(rgb.T).T, atol=1e-9)


@pytest.fixture
def sharp(tmp_path):
    return write(tmp_path / "sharp.tif", landscape((64, 64), 1))


def test_papa_finds_that_sirt_leads_the_thesis_methods_and_each_prototype_trails_its_centre(sharp):
    isnr = {name: float(cells[0]) for name, cells in list(run_example("papa", sharp).items())[2:]}
    assert isnr["sirt"] > isnr["modified-inverse"] > 0
    assert all(0 < isnr[f"pocs-prototype of {name}"] <= isnr[name] for name in ("sirt", "rap", "modified-inverse"))


def test_antunes_finds_that_variant_6_is_the_worst(sharp):
    table = run_example("antunes", sharp)
    assert table["6"][1] == table["6"][3] == table["6"][5] == "8"


def test_regularised_finds_that_the_three_solvers_agree(sharp):
    table = run_example("regularised", sharp)
    gains = np.array([cells[:2] for name, cells in table.items() if name.startswith("Tikhonov")], float)
    assert gains.shape == (3, 2) and gains.min() > 2 and np.ptp(gains, axis=0).max() < 0.5


def test_the_lms_model_is_within_a_decibel_of_a_monte_carlo_run():
    table = run_example("lms", 2, 24)
    assert all(abs(float(table[f"{jitter}, last third"][2])) < 1 for jitter in (0, 0.1))
