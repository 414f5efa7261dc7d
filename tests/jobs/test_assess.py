"""What `assess` takes from its files and options, prints and refuses."""

import json

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import geofuse
from benchmarks.scenes import read, write
from tests.support.cli import run
from tests.support.scenes import landscape, make_pair, placed


def test_the_ratio_comes_from_the_images_tags_and_the_peak_from_the_bit_depth(tmp_path, out):
    scene = make_pair(tmp_path, landscape((96, 96)).clip(max=2000), ratio=2)
    truth = write(tmp_path / "truth.tif", scene.truth)
    scores = geofuse.assess(geofuse.pansharpen(scene.pan, scene.ms, out).path, truth)
    assert (scores["ratio"], scores["peak"], scores["warnings"]) == (2, 2047, [])
    reflectance = write(tmp_path / "reflectance.tif", scene.truth / 2000, dtype="float32")
    scores = geofuse.assess(reflectance, reflectance)
    assert (scores["ratio"], scores["peak"]) == (4, 1)
    assert "Pass `ratio`" in scores["warnings"][0]


def test_the_command_prints_a_table_or_strict_json(pair, tmp_path):
    truth = write(tmp_path / "truth.tif", pair.truth)
    text = run("assess", truth, "--reference", truth, "--ratio", 4, "--json").stdout
    assert json.loads(text, parse_constant=pytest.fail)["ergas"] == 0
    table = run("assess", truth, "--pan", pair.pan, "--ms", pair.ms).stdout.splitlines()
    assert table[1].split()[:3] == ["overall", "band", "1"]
    assert float(next(line for line in table if line.startswith("Consistency")).split()[1]) < 0.1


def test_what_cannot_be_scored_is_refused(pair, tmp_path):
    truth = write(tmp_path / "truth.tif", pair.truth)
    far = write(tmp_path / "far.tif", pair.truth, transform=placed(1, 5000))
    empty = write(tmp_path / "empty.tif", 0 * pair.truth, nodata=0)
    for arguments, status, words in [
        ([truth], 2, "--reference"),
        ([truth, "--reference", truth, "--pan", pair.pan], 2, "or else"),
        ([truth, "--reference", truth, "--ratio", 0.25], 2, "at least 1"),
        ([truth, "--reference", pair.ms], 1, "not on the grid"),
        ([far, "--reference", truth], 1, "overlap"),
        ([empty, "--reference", truth], 1, "no pixel is valid"),
        ([empty, "--pan", pair.pan, "--ms", pair.ms], 1, "no pixel is valid"),
    ]:
        result = run("assess", *arguments)
        assert (result.exit_code, words in result.stderr) == (status, True), result.stderr


def test_the_bands_that_an_image_was_fused_from_are_remembered(pair, out):
    geofuse.pansharpen(pair.pan, pair.ms, out, bands="4,3,2,1")
    told = geofuse.assess(out, pan=pair.pan, ms=pair.ms, bands="4,3,2,1")
    assert geofuse.assess(out, pan=pair.pan, ms=pair.ms)["consistency"] == told["consistency"]


def test_bands_are_matched_by_colour_and_a_partial_mismatch_is_reported(tmp_path):
    truth = landscape((64, 64), 3)
    image, reference = write(tmp_path / "a.tif", truth), write(tmp_path / "b.tif", truth[::-1])
    colours = [rasterio.enums.ColorInterp[name] for name in ("red", "green", "blue")]
    with rasterio.open(image, "r+") as first, rasterio.open(reference, "r+") as second:
        first.colorinterp, second.colorinterp = colours, colours[::-1]
    assert geofuse.assess(image, reference, ratio=4)["rmse"] == 0
    with rasterio.open(image, "r+") as first:
        first.descriptions = "red", "other", "blue"
    assert "another order" in geofuse.assess(image, reference, ratio=4)["warnings"][0]


def test_scores_without_a_reference_survive_other_units_and_repeated_pixels(pair, tmp_path):
    def scores(name, unit, repeat):
        ms = np.kron(read(pair.ms), np.ones((repeat, repeat))) * unit
        files = {"pan": pair.pan, "ms": write(tmp_path / f"{name}-ms.tif", ms, 4 / repeat, "float32")}
        image = write(tmp_path / f"{name}.tif", ndimage.gaussian_filter(pair.truth, (0, 1, 1)) * unit, dtype="float32")
        return geofuse.assess(image, **files, tile_size=96)

    plain = scores("plain", 1, 1)
    assert scores("reflectance", 1e-4, 1)["d_s"] == pytest.approx(plain["d_s"], rel=0.05)
    assert scores("repeated", 1, 2)["consistency"] == pytest.approx(plain["consistency"], rel=0.05)


def test_a_glint_does_not_change_the_peak_of_reflectance(tmp_path):
    truth = landscape((64, 64), 1) / 3000
    truth[0, 9, 9] = 2.5
    image = write(tmp_path / "a.tif", truth, dtype="float32")
    assert geofuse.assess(image, image)["peak"] == 1
