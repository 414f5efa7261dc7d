"""The scripts in examples/, run as a user runs them, and what each must find."""

import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from skimage.color import rgb2hsv

from benchmarks.scenes import read, write
from tests.support.project import ROOT
from tests.support.scenes import landscape, make_pair, rmse

EXAMPLES = ROOT / "examples"


@pytest.fixture
def run_example(monkeypatch, capsys, shared_motion):
    def run(script, *arguments):
        """Return the rows of the tables that it prints, by their first cell."""
        words = [str(script), *map(str, arguments)]
        if script.stem in ("antunes", "regularised"):  # here, their many methods share the motion of the frames
            monkeypatch.setattr(sys, "argv", words)
            monkeypatch.syspath_prepend(EXAMPLES)
            runpy.run_path(str(script), run_name="__main__")
            printed = capsys.readouterr().out
        else:
            printed = subprocess.run([sys.executable, *words], check=True, stdout=subprocess.PIPE, text=True).stdout
        lines = [line for line in printed.splitlines() if line.startswith("| ")]
        rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
        return {first: cells for first, *cells in rows}

    return run


def sharp(folder):
    return write(folder / "sharp.tif", landscape((64, 64), 1))


def the_fused_image_is_written(run, folder):
    scene = make_pair(folder, shift=(2.6, -1.7))
    run(scene.pan, scene.ms, out := folder / "out.tif")
    assert read(out).shape == scene.truth.shape
    assert rmse(read(out), scene.truth) < 0.5 * rmse(np.kron(read(scene.ms), np.ones((4, 4))), scene.truth)


def ihs_keeps_the_saturation_and_yuv_does_not(run, folder):
    scene = make_pair(folder, landscape(count=3))
    table = run(scene.pan, scene.ms)
    column = table.pop("Method").index("SDD(S)")
    assert len(table) == 13
    assert float(table["IHS"][column]) < 1e-3 < float(table["YUV"][column])


def sirt_leads_the_thesis_methods_and_each_prototype_trails_its_centre(run, folder):
    isnr = {name: float(cells[0]) for name, cells in list(run(sharp(folder)).items())[2:]}
    assert isnr["sirt"] > isnr["modified-inverse"] > 0
    assert all(0 < isnr[f"pocs-prototype of {name}"] <= isnr[name] for name in ("sirt", "rap", "modified-inverse"))


def variant_6_is_the_worst(run, folder):
    table = run(sharp(folder))
    assert table["6"][1] == table["6"][3] == table["6"][5] == "8"


def the_three_solvers_agree(run, folder):
    table = run(sharp(folder))
    gains = np.array([cells[:2] for name, cells in table.items() if name.startswith("Tikhonov")], float)
    assert gains.shape == (3, 2) and gains.min() > 2 and np.ptp(gains, axis=0).max() < 0.5


def the_model_is_within_a_decibel_of_a_monte_carlo_run(run, _):
    table = run(2, 24)
    assert all(abs(float(table[f"{jitter}, last third"][2])) < 1 for jitter in (0, 0.1))


FINDINGS = {
    "antunes": variant_6_is_the_worst,
    "fermino": ihs_keeps_the_saturation_and_yuv_does_not,
    "lms": the_model_is_within_a_decibel_of_a_monte_carlo_run,
    "papa": sirt_leads_the_thesis_methods_and_each_prototype_trails_its_centre,
    "regularised": the_three_solvers_agree,
    "sharpen": the_fused_image_is_written,
}


@pytest.mark.parametrize("name", sorted({script.stem for script in EXAMPLES.glob("[!_]*.py")} | set(FINDINGS)))
def test_every_example_gives_its_finding(run_example, tmp_path, name):
    assert name in FINDINGS, "Add what this example must find."
    FINDINGS[name](partial(run_example, EXAMPLES / f"{name}.py"), tmp_path)


def test_ferminos_hexcone_is_scikit_images_hsv():
    rgb = np.random.default_rng(0).random((3, 50))
    value, hue, saturation = runpy.run_path(EXAMPLES / "fermino.py")["hexcone"](rgb)
    np.testing.assert_allclose([hue % 1, saturation, value], rgb2hsv(rgb.T).T, atol=1e-9)
