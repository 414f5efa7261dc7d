"""The comparison of methods."""

import json
import os
import shlex

import numpy as np
import pytest

import geofuse
from benchmarks.scenes import degrade, read, write
from geofuse.methods import registry
from tests.support.cli import run
from tests.support.scenes import corner, landscape, make_pair


def test_every_method_is_ranked_by_ergas(compared):
    rows = compared[1]["methods"]
    assert sorted(row["method"] for row in rows) == sorted(registry.names("pansharpen"))
    assert [row["ergas"] for row in rows] == sorted(row["ergas"] for row in rows)
    assert (rows[0]["method"], rows[-1]["method"]) == (compared[1]["winner"], "interpolate")
    # This pan is exactly the bands' mean, which is the model of `wiener`. On real scenes the default must win.
    assert "calibrated" in (rows[0]["method"], rows[1]["method"])


def test_its_scores_are_those_of_walds_protocol_and_of_assess_done_by_hand(tmp_path):
    (tmp_path / "reduced").mkdir()
    scene = make_pair(tmp_path, landscape((320, 320)))
    (row,) = geofuse.compare(scene.pan, scene.ms, tmp_path / "r.html", methods="gsa")["methods"]
    pan = write(tmp_path / "reduced" / "pan.tif", degrade(read(scene.pan), 4, 0.3), 4, "float32")
    ms = write(tmp_path / "reduced" / "ms.tif", degrade(read(scene.ms), 4, 0.3), 16, "float32")
    wald = geofuse.assess(geofuse.pansharpen(pan, ms, tmp_path / "wald.tif", method="gsa").path, scene.ms)
    fused = geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "full.tif", method="gsa").path
    expected = {key: wald[key] for key in ("ergas", "sam", "q2n")}
    expected |= {key: geofuse.assess(fused, pan=scene.pan, ms=scene.ms)[key] for key in ("hqnr", "consistency")}
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.02)


@pytest.mark.skipif(os.name == "nt", reason="the command is quoted for another shell")
def test_the_printed_command_runs_as_it_is_with_the_options_given(compared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene, options = compared[0], ["--bands", "3,1", "--bounds", 500_000, 7_999_700, 500_300, 8_000_000]
    options += ["--align", "global"]
    printed = run("compare", scene.pan, scene.ms, "-o", "r.html", "--methods", "Interpolate, gsa", *options).stdout
    program, *arguments = shlex.split(printed.splitlines()[-1])
    result = json.loads(run(*arguments, "--json").stdout)
    assert (program, result["method"], read(result["path"]).shape) == ("geofuse", "gsa", (2, 300, 300))
    assert result["parameters"]["align"] == "global"


@pytest.mark.parametrize("kind", ["gaps", "flat", "one band", "tiny", "signed"])
def test_odd_scenes_are_compared(tmp_path, kind):
    truth = landscape((40, 200) if kind == "tiny" else (200, 200), 1 if kind == "one band" else 3)
    pan, ms = truth.mean(axis=0), degrade(truth, 4, 0.3)
    if kind == "gaps":
        pan[corner(pan.shape, size=0.9)], ms[0, 40:43] = np.nan, np.nan
    elif kind == "flat":
        pan[:], ms[:] = 5, 7
    elif kind == "signed":
        ms -= ms.mean(axis=(1, 2), keepdims=True)
    files = write(tmp_path / "pan.tif", pan, dtype="float32"), write(tmp_path / "ms.tif", ms, 4, "float32")
    text = run("compare", *files, "-o", tmp_path / "r.html", "--json").stdout
    best, *_, worst = json.loads(text, parse_constant=pytest.fail)["methods"]
    assert best["rmse"] < 0.01 if kind == "flat" else best["rmse"] < 0.8 * worst["rmse"]


def test_refusals_leave_the_old_report(pair, tmp_path):
    report, speck = tmp_path / "r.html", make_pair(tmp_path, landscape((16, 16)))
    report.write_text("old")
    for arguments, status, words in [
        ([pair.pan, pair.ms, "-o", report], 1, "--overwrite"),
        ([pair.pan, pair.ms, "-o", pair.ms, "--overwrite"], 2, ".html"),
        ([pair.pan, pair.ms, "-o", report, "--overwrite", "--methods", "gsa,best"], 2, "best: there is no such"),
        ([speck.pan, speck.ms, "-o", report, "--overwrite"], 1, "too few valid pixels"),
    ]:
        result = run("compare", *arguments)
        assert (result.exit_code, words in result.stderr, report.read_text()) == (status, True, "old"), result.stderr


def test_lines_of_nodata_do_not_turn_the_default_into_plain_upsampling(tmp_path):
    scene = make_pair(tmp_path, landscape((512, 512)), ratio=8)
    ms = read(scene.ms)
    ms[:, ::16] = 0
    lined = write(tmp_path / "lined.tif", ms, 8, nodata=0)
    best, plain = geofuse.compare(scene.pan, lined, tmp_path / "r.html", methods="interpolate,calibrated")["methods"]
    assert best["method"] == "calibrated"
    assert best["ergas"] < 0.8 * plain["ergas"]
