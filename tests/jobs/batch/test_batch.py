import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import rasterio

import geofuse
from benchmarks.scenes import read
from geofuse import OptionError, OutputError
from geofuse.jobs.batch import work
from tests.support import products
from tests.support.batches import QUICK, record, scene, statuses
from tests.support.cli import run
from tests.support.scenes import landscape, make_pair

FLAGS = "--method", "brovey", "--align", "none"


def planned(inputs, folder, **options):
    return statuses(geofuse.batch(inputs, folder, dry_run=True, **options))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "results"


def test_bad_scenes_are_recorded_and_the_rest_equal_single_runs(tree, folder, tmp_path):
    (tree / "a" / "ms.tif").write_bytes(b"no image")
    scene(tree / "lacking").pan.unlink()
    (tree / "cut.zip").write_bytes(b"PK\3\4")
    result = run("batch", tree, tmp_path / "absent", "-o", folder, *FLAGS, "--bands", "3,2,1", "--dtype", "float32")
    assert result.exit_code == 1
    assert "2 done, 0 skipped, 4 failed" in result.stdout
    assert "Scenes 6/6" in result.stderr
    for name, cause in {"a": "ms.tif", "lacking": "no pan", "cut": "damaged", "absent": "no such"}.items():
        assert record(folder, name)["status"] == "failed"
        assert cause in record(folder, name)["error"]
        assert f"Error: {name}: {record(folder, name)['error']}" in result.stderr
    assert sorted(path.name for path in folder.glob("*.*")) == ["b.tif", "c.tif"]
    single = geofuse.pansharpen(tree / "c", out=tmp_path / "c.tif", bands=[3, 2, 1], dtype="float32", **QUICK)
    np.testing.assert_array_equal(read(folder / "c.tif"), read(single.path))
    kept = record(folder, "c")
    assert (kept["version"], kept["measured"], kept["inputs"]) == (1, single.measured, single.inputs)
    assert kept["options"] == {**QUICK, "bands": ["3", "2", "1"], "dtype": "float32"}


def test_a_bug_in_one_scene_does_not_stop_the_rest(tree, folder, monkeypatch):
    real = work.fingerprints
    monkeypatch.setattr(
        work, "fingerprints", lambda paths: 1 / 0 if str(tree / "a" / "pan.tif") in paths else real(paths)
    )
    assert statuses(geofuse.batch(tree, folder, **QUICK)) == {"a": "failed", "b": "done", "c": "done"}


def test_resume_redoes_only_what_changed(tree, folder):
    def again(**options):
        return list(statuses(geofuse.batch(tree, folder, resume=True, **QUICK | options)).values())

    assert again(bands="1,2") == ["done"] * 3
    (tree / "a" / "ms.tif.aux.xml").write_text("<PAMDataset/>")  # as a viewer leaves it
    assert again(bands=[1, 2], threads=1, tile_size=32) == ["skipped"] * 3
    before = read(folder / "a.tif")
    scene(tree / "a", seed=7)
    os.truncate(folder / "c.tif", 100)
    assert again(bands="1,2") == ["done", "skipped", "done"]
    assert not np.array_equal(read(folder / "a.tif"), before)
    nodata = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand></PAMDataset>'
    (tree / "b" / "pan.tif.aux.xml").write_text(nodata)
    (folder / "c.tif").unlink()
    assert again(bands="1,2") == ["skipped", "done", "done"]
    assert again() == ["done"] * 3
    assert len(read(folder / "b.tif")) == 4


def test_outputs_are_replaced_only_on_request(tree, folder):
    folder.mkdir()
    (folder / "a.tif").write_text("mine")
    for _ in range(2):
        assert statuses(geofuse.batch(tree, folder, resume=True, **QUICK))["a"] == "failed"
    assert (folder / "a.tif").read_text() == "mine"
    assert "`resume=True`" in geofuse.batch(tree, folder, **QUICK)["scenes"][1]["error"]
    assert record(folder, "b")["status"] == "done"
    assert geofuse.batch(tree, folder, overwrite=True, **QUICK)["done"] == 3


def test_a_failed_redo_keeps_the_old_output_and_is_tried_again(tree, folder):
    geofuse.batch(tree / "a", folder, **QUICK)
    before = (folder / "a.tif").read_bytes()
    assert geofuse.batch(tree / "a", folder, resume=True, bands="9", **QUICK)["failed"] == 1
    assert (folder / "a.tif").read_bytes() == before
    assert geofuse.batch(tree / "a", folder, resume=True, **QUICK)["done"] == 1


def test_a_mended_download_takes_over_its_failed_record(tree, folder):
    (tree / "b" / "pan.tif").unlink()
    assert statuses(geofuse.batch(tree, folder, **QUICK))["b"] == "failed"
    scene(tree / "b")
    assert statuses(geofuse.batch(tree, folder, resume=True, **QUICK)) == {"a": "skipped", "b": "done", "c": "skipped"}


def test_names_differ_in_more_than_case_and_stay_when_scenes_are_added(tmp_path, folder):
    scene(tmp_path / "in" / "2021" / "site")
    assert statuses(geofuse.batch(tmp_path / "in", folder, **QUICK)) == {"site": "done"}
    for path in ("2020/SITE", "2022/Site", "x/y/z/deep", "x/w/y/z/deep"):
        scene(tmp_path / "in" / path)
    names = statuses(geofuse.batch(tmp_path / "in", folder, resume=True, **QUICK))
    assert list(names.items())[:3] == [("2020_SITE", "done"), ("site", "skipped"), ("2022_Site", "done")]
    assert len({path.name.lower() for path in folder.glob("*.tif")}) == 5
    assert planned(tmp_path / "in" / "x", folder, resume=True, **QUICK) == dict.fromkeys(list(names)[3:], "skipped")


def test_products_are_found_in_subfolders_flat_folders_and_archives(tmp_path, folder):
    root = tmp_path / "in"
    products.cbers2b(root / "cbers")
    products.maxar(root / "deep" / "order", parts=True)
    for day in ("20200730", "20200830"):
        products.wpm(root / "flat", day)
    products.ikonos(tmp_path / "ikonos")
    shutil.make_archive(root / "ikonos", "gztar", tmp_path / "ikonos")
    shutil.make_archive(root / "cbers", "zip", root / "cbers")  # the download, beside what was unpacked from it
    document = geofuse.batch([root, root / "cbers"], folder, **QUICK)
    flat = [f"CBERS_4A_WPM_{day}_209_139_L4" for day in ("20200730", "20200830")]
    assert statuses(document) == dict.fromkeys(["cbers", "order", *flat, "ikonos"], "done")
    for name in statuses(document):
        assert record(folder, name)["inputs"]["bands"] == products.BGRN
    assert all("20200830" in path for path in record(folder, flat[1])["inputs"]["ms"])
    assert geofuse.batch(root, folder, resume=True, **QUICK)["skipped"] == 5


def test_halves_of_two_scenes_are_not_paired(tree, folder):
    (tree / "a" / "ms.tif").unlink()
    (tree / "b" / "pan.tif").unlink()
    assert planned(tree, folder) == {"a": "failed", "b": "failed", "c": "planned"}


def test_files_given_one_by_one_are_paired_by_their_numbers(tree, folder):
    files = [
        (tree / name / f"{kind}.tif").rename(tree / f"{kind}{number}.tif")
        for kind in ("ms", "pan")
        for number, name in enumerate("ab")
    ]
    assert geofuse.batch(files, folder, **QUICK)["done"] == 2
    assert record(folder, "tree_pan1")["inputs"]["ms"] == [str(tree / "ms1.tif")]


def test_restoring_into_the_folder_of_the_inputs_replaces_none_and_never_restores_an_output(tree, tmp_path):
    options = {"job": "restore", "psf_sigma": 0.6, "overwrite": True}
    before = (tree / "a" / "pan.tif").read_bytes()
    for _ in range(2):
        assert statuses(geofuse.batch(tree / "a", tree / "a", **options)) == {"a_ms": "done", "a_pan": "done"}
    assert (tree / "a" / "pan.tif").read_bytes() == before
    single = geofuse.restore(tree / "a" / "pan.tif", tmp_path / "single.tif", psf_sigma=0.6)
    np.testing.assert_array_equal(read(tree / "a" / "a_pan.tif"), read(single.path))


def test_a_dry_run_writes_nothing_and_gives_the_size(tree, folder):
    result = run("batch", tree, "-o", folder, "--dry-run", "--bands", "1,2,3", "--dtype", "float32", "--json")
    assert (result.exit_code, folder.exists()) == (0, False)
    assert json.loads(result.stdout)["bytes"] == 3 * (64 * 80 * 3 * 4)


@pytest.mark.parametrize(
    "options",
    [{"job": "sharpen"}, {"method": "none"}, {"job": "restore", "ratio": 4}, {"parameters": {"x": 1}}, {"noise": 1}],
)
def test_a_wrong_option_is_refused_before_any_work(tree, folder, options):
    with pytest.raises(OptionError):
        geofuse.batch(tree, folder, **options)
    assert not folder.exists()


def test_a_record_of_a_later_version_is_refused(tree, folder):
    geofuse.batch(tree / "a", folder, **QUICK)
    (folder / "geofuse-records" / "a.json").write_text(json.dumps(record(folder, "a") | {"version": 2}))
    with pytest.raises(OutputError, match="version 2"):
        geofuse.batch(tree, folder, resume=True)


def test_the_progress_callback_cancels_inside_a_scene_and_resume_ends_the_batch(tree, folder):
    def progress(done, total):
        if record(folder, "b")["status"] == "started":
            raise LookupError(f"{done}/{total}")

    with pytest.raises(LookupError, match="1/3"):
        geofuse.batch(tree, folder, progress=progress, **QUICK)
    assert statuses(geofuse.batch(tree, folder, resume=True, **QUICK)) == {"a": "skipped", "b": "done", "c": "done"}


def test_progress_grows_within_a_scene_and_ends_at_the_total(tree, folder):
    calls = []
    geofuse.batch(tree, folder, tile_size=40, progress=lambda done, total: calls.append((done, total)), **QUICK)
    assert calls == sorted(calls)
    assert any(1 < done < 2 for done, _ in calls)
    assert calls.index((3, 3)) == len(calls) - 1


def test_two_batches_on_one_folder_do_each_scene_once(tree, folder):
    command = [sys.executable, "-m", "geofuse", "batch", tree, "-o", folder, *FLAGS, "--json"]
    others = []

    def let_another_overtake(*_):
        if not others and record(folder, "a")["status"] == "started":
            others.append(subprocess.Popen(command, stdout=subprocess.PIPE))
            while record(folder, "c")["status"] != "done" and others[0].poll() is None:
                time.sleep(0.05)

    first = geofuse.batch(tree, folder, progress=let_another_overtake, **QUICK)
    assert statuses(first) == {"a": "done", "b": "skipped", "c": "skipped"}
    assert statuses(json.loads(others[0].communicate()[0])) == {"a": "skipped", "b": "done", "c": "done"}


DIES_IN_THE_FIRST_SCENE = """
import itertools, os, sys
import geofuse

calls = itertools.count()
options = {"method": "brovey", "align": "none", "tile_size": 256, "threads": 1}
geofuse.batch(*sys.argv[1:], progress=lambda *_: next(calls) == 5 and os._exit(9), **options)
"""


def test_a_killed_scene_goes_on_from_its_tiles_after_the_others(tree, folder, tmp_path):
    make_pair(tree / "a", landscape((512, 768), 2))
    assert subprocess.run([sys.executable, "-c", DIES_IN_THE_FIRST_SCENE, tree, folder]).returncode == 9
    assert [record(folder, name)["status"] for name in "abc"] == ["started", "waiting", "waiting"]
    assert geofuse.batch(tree, folder, resume=True, tile_size=256, **QUICK)["done"] == 3
    assert 0 < record(folder, "a")["resumed"] < 1
    assert record(folder, "a")["started"] > record(folder, "c")["finished"]
    unbroken = geofuse.pansharpen(tree / "a", out=tmp_path / "a.tif", tile_size=256, **QUICK)
    np.testing.assert_array_equal(read(folder / "a.tif"), read(unbroken.path))


def test_an_output_that_lost_its_end_is_redone_though_its_tags_are_whole(tree, folder):
    geofuse.batch(tree / "a", folder, **QUICK)
    before = read(folder / "a.tif")
    os.truncate(folder / "a.tif", (folder / "a.tif").stat().st_size - 100)
    assert geofuse.batch(tree / "a", folder, resume=True, **QUICK)["done"] == 1
    np.testing.assert_array_equal(read(folder / "a.tif"), before)


def test_an_output_that_gained_overviews_is_kept(tree, folder):
    geofuse.batch(tree / "a", folder, **QUICK)
    with rasterio.open(folder / "a.tif", "r+") as dataset:
        dataset.build_overviews([2])
    before = (folder / "a.tif").read_bytes()
    assert geofuse.batch(tree / "a", folder, resume=True, **QUICK)["failed"] == 0
    assert (folder / "a.tif").read_bytes() == before


@pytest.mark.parametrize("cog", [False, True])
def test_a_dry_run_tries_the_creation_options(tree, folder, cog):
    (scene,) = geofuse.batch(tree / "a", folder, dry_run=True, cog=cog, creation_options={"COMPRESS": "NO"})["scenes"]
    assert "`creation_options={'COMPRESS': 'NO'}`" in scene["error"]


def test_what_cannot_be_a_folder_is_refused(tree):
    with pytest.raises(OutputError, match=r"pan\.tif: is a file"):
        geofuse.batch(tree, tree / "a" / "pan.tif" / "results", dry_run=True)
    with pytest.raises(OptionError, match="folder"):
        geofuse.batch(tree, None)
