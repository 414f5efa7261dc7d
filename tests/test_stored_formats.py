"""Files that earlier releases wrote open whole today. tests/stored/README.md says how they were made."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import geofuse
from benchmarks.scenes import read
from tests.stored.write import BATCHES, MODIFIED_NS, PLACEHOLDER
from tests.support.batches import record, statuses
from tests.support.cli import run
from tests.support.project import ROOT

PAN, MS = "scenes/good/pan.tif", "scenes/good/ms.tif"
# The flags of BATCHES, as they are given in Python.
KEYWORDS = {
    "plain": {},
    "defaults": {"method": "calibrated", "align": "auto"},
    "options": {
        "method": "brovey",
        "align": "none",
        "bands": [3, 1],
        "dtype": "int16",
        "creation_options": {"compress": "lzw"},
        "parameters": {"match": "none"},
        "nodata": 0,
    },
    "cut": {
        "bounds": (500_008, 7_999_960, 500_040, 7_999_992),
        "cog": True,
        "restore": "pocs",
        "psf_sigma": (0.6, 0.9),
        "noise": 2,
    },
    "restore": {"job": "restore", "method": "wiener", "sensor": "sensor.toml"},
}


@pytest.fixture(params=["0.1.0"], autouse=True)
def release(request, tmp_path, monkeypatch):
    """Work in a copy of the release's folder, as if it had been written there."""
    folder = shutil.copytree(ROOT / "tests" / "stored" / request.param, tmp_path.resolve() / "stored")
    for path in folder.glob("batches/*/geofuse-records/*.json"):
        path.write_text(json.dumps(moved_to(folder, json.loads(path.read_text()))))
    for path in folder.rglob("*.*"):
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
    monkeypatch.chdir(folder)
    return request.param


def moved_to(folder, value):
    if isinstance(value, dict):
        return {key: moved_to(folder, inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [moved_to(folder, inner) for inner in value]
    if isinstance(value, str) and value.startswith(PLACEHOLDER):
        return str(folder / value.removeprefix(f"{PLACEHOLDER}/"))
    return value


def printed_then(words):
    return json.loads(Path("printed.json").read_text())[words]


def printed_now(words):
    return json.loads(run(*words.split(), "--json").stdout)


def leaves(document, path=()):
    if document and isinstance(document, dict | list):
        items = document.items() if isinstance(document, dict) else enumerate(document)
        return {where: leaf for key, inner in items for where, leaf in leaves(inner, (*path, key)).items()}
    return {path: repr(document) if isinstance(document, dict | list) else document}


def assert_holds(now, then):
    """A document may gain keys, but may lose or change none."""
    now, then = leaves(now), leaves(then)
    assert len(then) > 10
    close = {where: pytest.approx(leaf, rel=1e-6) if isinstance(leaf, float) else leaf for where, leaf in then.items()}
    assert {where: now.get(where, "absent") for where in then} == close


@pytest.mark.parametrize(
    "words",
    [
        "info fused.tif",
        "info restored.tif",
        "info mosaic.vrt",
        "assess fused.tif --reference truth.tif",
        "assess mosaic.vrt --reference truth.tif",
        f"assess restored.tif --reference {MS} --ratio 1",
    ],
)
def test_outputs_are_described_and_scored_as_their_release_did(words):
    assert_holds(printed_now(words), printed_then(words))


@pytest.mark.parametrize("name", ["fused.tif", "mosaic.vrt"])
def test_assess_takes_the_ratio_and_the_bands_that_an_output_recorded(name):
    scores = geofuse.assess(name, "truth.tif")
    assert (scores["ratio"], scores["warnings"]) == (2, [])
    unnamed = "unnamed.tif"  # so that only the record can tell which bands were fused
    with rasterio.open(shutil.copy(MS, unnamed), "r+") as dataset:
        dataset.descriptions = ("",) * 3
    recorded, told, swapped = (
        geofuse.assess(name, pan=PAN, ms=unnamed, bands=bands)["consistency"] for bands in (None, "3,1", "1,3")
    )
    assert recorded == told < 0.1 * swapped


@pytest.mark.parametrize("through", ["the command line", "Python"])
@pytest.mark.parametrize("name", BATCHES)
def test_a_resumed_batch_keeps_what_was_done_and_retries_what_failed(release, name, through):
    folder = Path("batches", name)
    done, failed = (["bad_pan", "good_ms", "good_pan"], "bad_ms") if name == "restore" else (["good"], "bad")

    def resumed():
        if through == "Python":
            return statuses(geofuse.batch("scenes", folder, resume=True, **KEYWORDS[name]))
        return statuses(printed_now(f"batch scenes -o {folder} --resume {BATCHES[name]}"))

    def kept():
        return [((folder / f"{scene}.tif").read_bytes(), record(folder, scene)) for scene in done]

    before = kept()
    assert (record(folder, failed)["status"], record(folder, failed)["geofuse"]) == ("failed", release)
    assert resumed() == dict.fromkeys(done, "skipped") | {failed: "failed"}
    assert record(folder, failed)["geofuse"] == geofuse.__version__
    shutil.copy(MS, "scenes/bad/ms.tif")
    assert resumed() == dict.fromkeys(done, "skipped") | {failed: "done"}
    assert kept() == before
    # The mended scene has its twin's inputs. Methods improve between releases, so the twin is made again.
    twin = f"{failed.replace('bad', 'good')}.tif"
    geofuse.batch("scenes", "afresh", **KEYWORDS[name])
    assert read(folder / f"{failed}.tif").shape == read(folder / twin).shape
    np.testing.assert_array_equal(read(folder / f"{failed}.tif"), read(Path("afresh", twin)))


@pytest.mark.parametrize("change", ["an option", "an input"])
def test_a_resumed_batch_still_sees_a_change(change):
    if change == "an input":
        os.utime(MS)
    options = KEYWORDS["options"] | ({"bands": [1, 3]} if change == "an option" else {})
    assert statuses(geofuse.batch("scenes", "batches/options", resume=True, **options))["good"] == "done"


def test_overwriting_a_vrt_removes_its_parts():
    (old,) = Path().glob("*.parts")
    assert len(list(old.iterdir())) == 4
    np.testing.assert_allclose(read("mosaic.vrt"), read("fused.tif"), atol=1)
    geofuse.pansharpen(PAN, MS, "mosaic.vrt", overwrite=True)
    (new,) = Path().glob("*.parts")
    assert new != old
    assert read("mosaic.vrt").shape == (3, 48, 56)


def test_a_sensor_file_gives_the_values_that_its_release_read():
    now, then = printed_now("sensors --sensor sensor.toml")["sensors"][:2], printed_then("sensors")
    assert_holds(now, then)
    assert [len(sensor["bands"]) for sensor in now] == [len(sensor["bands"]) for sensor in then]


def test_a_sensor_file_still_recognises_its_images_and_gives_their_psf():
    measured = geofuse.restore(shutil.copy(MS, "MINE_1.tif"), "out.tif", sensor="sensor.toml").measured
    assert measured["sensor"] == "my-camera"
    expected = [(0.4939, 0.4939), (0.4612, 0.4612), (0.6, 0.9)]  # from two bands' MTFs, then the sensor's sigma
    np.testing.assert_allclose([band["psf_sigma"] for band in measured["bands"]], expected, atol=1e-3)
