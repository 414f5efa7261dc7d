"""The comparison of methods."""

import json
import os
import shlex
import sys

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import degrade, read, write
from geofuse.methods import registry
from geofuse.report.page import render
from tests.support.cli import run
from tests.support.scenes import corner, landscape, make_pair


def test_every_method_is_ranked_by_ergas_after_the_checks(compared):
    rows = compared[1]["methods"]
    assert sorted(row["method"] for row in rows) == sorted(registry.names("pansharpen"))
    assert rows == sorted(rows, key=lambda row: (not row["passed"], row["ergas"]))
    assert rows[0]["method"] == compared[1]["winner"]
    assert max(rows, key=lambda row: row["ergas"])["method"] == "interpolate"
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


def test_an_8_bit_scene_is_scored_as_its_file_holds_it(tmp_path):
    truth = landscape((256, 256))
    truth *= 230 / np.percentile(truth, 70)
    ms = write(tmp_path / "ms.tif", 254 * np.tanh(degrade(truth, 4, 0.3) / 140), 4, "uint8")
    pan = write(tmp_path / "pan.tif", truth.mean(axis=0, keepdims=True), 1, "float32")
    (row,) = geofuse.compare(pan, ms, tmp_path / "r.html", methods="gsa")["methods"]
    written = geofuse.assess(geofuse.pansharpen(pan, ms, tmp_path / "out.tif", method="gsa").path, pan=pan, ms=ms)
    assert row["spatial_cc"] == pytest.approx(written["spatial_cc"], abs=0.005)


@pytest.mark.skipif(os.name == "nt", reason="the command is quoted for another shell")
def test_the_printed_command_runs_as_it_is_with_the_options_given(compared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene, options = compared[0], ["--bands", "3,1", "--bounds", 500_000, 7_999_700, 500_300, 8_000_000]
    options += ["--align", "global"]
    printed = run("compare", scene.pan, scene.ms, "-o", "r.html", "--methods", "Interpolate, awlp", *options).stdout
    program, *arguments = shlex.split(printed.splitlines()[-1])
    result = json.loads(run(*arguments, "--json").stdout)
    assert (program, result["method"], read(result["path"]).shape) == ("geofuse", "awlp", (2, 300, 300))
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


def test_a_method_that_fails_a_check_cannot_win(tmp_path):
    truth = landscape((192, 192), 3)
    haze = np.linspace(0.94, 1.06, 192)  # in the pan alone; Brovey's method passes it on
    pan, ms = haze * truth.mean(axis=0), degrade(truth, 4, 0.3)
    files = write(tmp_path / "pan.tif", pan), write(tmp_path / "ms.tif", ms, 4)
    document = geofuse.compare(*files, tmp_path / "r.html", methods="brovey,interpolate")
    plain, sharp = document["methods"]
    assert (document["winner"], sharp["ergas"] < plain["ergas"], sharp["passed"]) == ("interpolate", True, False)
    assert document["command"].endswith("interpolate") and document["trust"] == "fair"
    assert "The error is less with brovey, but" in (tmp_path / "r.html").read_text("utf-8")
    alone = run("compare", *files, "-o", tmp_path / "alone.html", "--methods", "brovey").stdout
    assert "fails broad_levels" in alone
    for text in alone, (tmp_path / "alone.html").read_text("utf-8"):
        assert "No method wins" in text
        assert not any(crown in text for crown in ("winner", "ranks first", 'class="best"'))


def test_a_tiny_scene_cannot_rank_the_methods(tmp_path):
    scene = make_pair(tmp_path, landscape((48, 120)))
    document = geofuse.compare(scene.pan, scene.ms, tmp_path / "r.html", methods="interpolate,gsa")
    assert document["verdict"][0] == "The scene is too small to rank the methods."


@pytest.fixture
def reports(monkeypatch):
    """What the pages would hold."""
    found = []
    monkeypatch.setattr(sys.modules[geofuse.compare.__module__], "render", lambda report: found.append(report) or "")
    return found


@pytest.mark.parametrize("rest", [500, 0], ids=["water", "nodata"])
def test_the_first_crop_is_where_the_detail_is(tmp_path, reports, rest):
    truth = np.full((1, 96, 600), float(rest))
    truth[..., :128] = landscape((96, 128), 1)
    ms = truth.reshape(1, 24, 4, 150, 4).mean(axis=(2, 4))
    files = write(tmp_path / "pan.tif", truth, nodata=0), write(tmp_path / "ms.tif", ms, 4, nodata=0)
    geofuse.compare(*files, tmp_path / "r.html", methods="interpolate")
    assert reports[0].panels[0].place[1].left == 0


def test_the_map_shows_how_far_a_part_of_the_scene_is_moved(tmp_path, reports):
    truth, moved = landscape((256, 384)), np.zeros((256, 384), bool)
    moved[30:130, 250:350] = True
    ms = degrade(np.where(moved, np.roll(truth, 3, axis=2), truth), 4, 0.3)
    files = write(tmp_path / "pan.tif", truth.mean(axis=0)), write(tmp_path / "ms.tif", ms, 4)
    geofuse.compare(*files, tmp_path / "r.html", methods="interpolate")
    found = reports[0].scene_map.local_shift
    assert np.median(found[moved]) == pytest.approx(3, abs=0.6)  # the arrows take up a little of it
    assert found[~ndimage.binary_dilation(moved, iterations=32)].max() < 0.5
    assert 'id="local"' in render(reports[0])


def test_the_map_shows_the_shift_and_where_the_pan_shows_other_things(tmp_path, reports):
    scene = make_pair(tmp_path, landscape((256, 384)), shift=(2.6, -1.7))
    pan = read(scene.pan)
    pan[:, 140:220, 270:350] = pan[:, 20:100, 20:100]
    geofuse.compare(write(tmp_path / "changed.tif", pan), scene.ms, tmp_path / "r.html", methods="interpolate")
    found, changed = reports[0].scene_map, np.zeros((256, 384), bool)
    changed[140:220, 270:350] = True
    np.testing.assert_allclose([shift for _, shift in found.shifts], [(2.6, -1.7)] * 6, atol=0.2)
    assert np.median(found.disagreement[changed]) > 0.5
    assert found.disagreement[~ndimage.binary_dilation(changed, iterations=24)].max() < 0.25
    assert found.disagreeing == pytest.approx(changed.mean(), rel=0.5)
    assert np.corrcoef(found.pan.pixels[0].ravel(), pan.ravel())[0, 1] > 0.999


@pytest.mark.skipif(os.name == "nt", reason="the command is quoted for another shell")
@pytest.mark.parametrize(
    ("blur", "options", "origin"),
    [(0, [], "default"), (1.3, [], "measured"), (1.3, ["--psf-mtf", 0.1, 0.2, "--noise", 3], "option")],
)
def test_the_command_of_a_restoration_undoes_the_blur_that_was_ranked(tmp_path, monkeypatch, blur, options, origin):
    monkeypatch.chdir(tmp_path)
    sharp = landscape((384, 384), 2)[:, ::3, ::3]
    write(tmp_path / "in.tif", ndimage.gaussian_filter(sharp, (0, blur, 0.7 * blur)))
    ranked = json.loads(run("compare", "in.tif", "-o", "r.html", "--methods", "wiener", *options, "--json").stdout)
    done = json.loads(run(*shlex.split(ranked["command"])[1:], "--json").stdout)
    assert (ranked["measured"]["psf_from"], ranked["trust"] == "poor") == (origin, origin == "default")
    for own, real in zip(ranked["measured"]["bands"], done["measured"]["bands"], strict=True):
        assert own["psf_sigma"] == real["psf_sigma"] and min(own["psf_sigma"]) > 0.5
        assert own["noise"] == real["noise"] if options else own["noise"] >= real["noise"]


@pytest.mark.parametrize(("gap", "count"), [(np.s_[:, ::2], 3), (np.s_[0], 2)], ids=["lines", "band"])
def test_restorations_are_compared_on_what_is_valid(tmp_path, gap, count):
    pixels = ndimage.gaussian_filter(landscape((200, 200), 3), (0, 1.3, 1.3))
    pixels[gap] = np.nan
    image = write(tmp_path / "in.tif", pixels, dtype="float32")
    (row,) = geofuse.compare(image, out=tmp_path / "r.html", methods="wiener")["methods"]
    assert [band["isnr"] > 0 for band in row["bands"]] == [True] * count
