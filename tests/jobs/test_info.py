import json

import pytest

import geofuse
from benchmarks.scenes import read
from tests.support import products
from tests.support.cli import run
from tests.support.products import PRODUCTS


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "download (1) ç"


def test_info_says_what_a_run_then_does(folder, out):
    PRODUCTS["WorldView-2"][0](folder)
    found = json.loads(run("info", folder, "--json").stdout)
    plan, result = found["plan"], geofuse.pansharpen(folder, out=out)
    assert {key: plan[key] for key in result.inputs} == result.inputs
    assert (len(plan["bands"]), plan["height"], plan["width"]) == read(out).shape
    assert found == geofuse.info(folder)
    text = run("info", folder).stdout
    assert all(words in text for words in ("worldview2", "5 red 630-690 nm", "160 x 128", "EPSG:32723", "Nodata"))


def test_info_describes_what_cannot_be_fused_and_fails_only_on_what_cannot_be_read(pair, folder):
    products.wpm(folder)
    products.wpm(folder, "20210101")
    assert "2 pan images" in geofuse.info(folder)["problem"]
    assert "swapped" in run("info", pair.ms, pair.pan).stdout
    assert geofuse.info(pair.pan, pair.ms)["plan"]["ratio"] == [4, 4]
    assert run("info", pair.pan).exit_code == 0
    assert run("info", folder / "nothing").exit_code == 1
