"""The next scene is surveyed beside the tiles of this one, and nothing but the time shows it."""

import json
import threading
import warnings

import numpy as np
import pytest
import rasterio
from rasterio.env import get_gdal_config

import geofuse
from benchmarks.scenes import read
from geofuse.io.files.retry import refresh
from geofuse.jobs.batch.lookahead import Lookahead
from geofuse.jobs.batch.work import Work
from geofuse.jobs.pansharpen import PansharpenJob
from tests.support.batches import QUICK, record, scene, statuses
from tests.support.remote import confine_to, serving

TILED = {**QUICK, "tile_size": 40, "threads": 2}
PATIENCE = 60  # seconds


@pytest.fixture
def surveys(monkeypatch):
    """For each survey, its scene and whether it ran beside the main thread."""
    real, seen = PansharpenJob._survey, []

    def noted(job, groups, opener):
        seen.append((groups.pan.name[-len("a/pan.tif")], threading.current_thread() is not threading.main_thread()))
        return real(job, groups, opener)

    monkeypatch.setattr(PansharpenJob, "_survey", noted)
    return seen


def before_a_turn(monkeypatch, action):
    """Call ``action`` when a scene has been surveyed early, and its turn is about to come."""
    real = Lookahead.take

    def take(lookahead):
        if lookahead._coming:
            lookahead._coming.result()
            action()
        return real(lookahead)

    monkeypatch.setattr(Lookahead, "take", take)


def with_a_collar(path):
    with rasterio.open(path, "r+") as dataset:
        dataset.write(np.zeros((1, 8, dataset.width), dataset.dtypes[0]), window=((0, 8), (0, dataset.width)))


def test_outputs_records_and_messages_are_those_of_a_batch_on_one_thread(tree, tmp_path, surveys):
    for name in "bc":
        with_a_collar(tree / name / "pan.tif")
    (tree / "d").mkdir()
    (tree / "d" / "pan.tif").write_bytes((tree / "a" / "pan.tif").read_bytes())
    (tree / "d" / "ms.tif").write_bytes(b"no image")

    def batch(threads):
        events, folder = [], tmp_path / str(threads)
        with warnings.catch_warnings(action="always", category=geofuse.GeofuseWarning):
            warnings.showwarning = lambda message, *_: events.append(str(message))
            geofuse.batch(tree, folder, progress=lambda *call: events.append(call), **TILED | {"threads": threads})
        of_time = dict.fromkeys(["started", "finished", "seconds", "timings", "bytes"])
        images = [read(folder / f"{name}.tif").tolist() for name in "abc"]
        return events, [record(folder, name) | of_time for name in "abcd"], images

    alone, overlapped = batch(1), batch(2)
    assert surveys == [*((name, False) for name in "abc"), ("a", False), ("b", True), ("c", True)]
    assert any("taken as fill" in event for event in alone[0])
    assert overlapped == alone


def test_a_survey_runs_during_the_tiles_and_keeps_the_settings_of_gdal(tree, tmp_path, monkeypatch):
    real, surveyed, seen = PansharpenJob._survey, threading.Event(), []

    def survey(job, groups, opener):
        seen.append((get_gdal_config("GDAL_CACHEMAX"), get_gdal_config("GDAL_HTTP_USERAGENT")))
        if len(seen) == 2:
            surveyed.set()
        return real(job, groups, opener)

    def progress(done, _total):
        assert not 0 < done < 1 or surveyed.wait(PATIENCE)

    def batch():  # not on the main thread, whose settings would reach the others by themselves
        with rasterio.Env(GDAL_HTTP_USERAGENT="mine"):
            geofuse.batch([tree / "a", tree / "b"], tmp_path / "out", progress=progress, **TILED)

    monkeypatch.setattr(PansharpenJob, "_survey", survey)
    monkeypatch.setattr(geofuse.io.gdal, "cache_for", lambda *_: rasterio.Env(GDAL_CACHEMAX=123 * 2**20))
    (thread := threading.Thread(target=batch)).start()
    thread.join()
    assert seen == [(123 * 2**20, "mine")] * 2
    timings = record(tmp_path / "out", "b")["timings"]
    assert record(tmp_path / "out", "b")["seconds"] >= timings["total"] > timings["survey"] > 0


def test_a_scene_that_changes_after_its_early_survey_is_surveyed_again(tree, tmp_path, surveys, monkeypatch):
    before_a_turn(monkeypatch, lambda: scene(tree / "b", seed=9))
    inputs, folder = [tree / "a", tree / "b"], tmp_path / "out"
    assert geofuse.batch(inputs, folder, **TILED)["done"] == 2
    assert surveys == [("a", False), ("b", True), ("b", False)]
    single = geofuse.pansharpen(tree / "b", out=tmp_path / "b.tif", **TILED)
    np.testing.assert_array_equal(read(folder / "b.tif"), read(single.path))
    assert geofuse.batch(inputs, folder, resume=True, **TILED)["skipped"] == 2


@pytest.mark.parametrize("is_surveyed", [True, False])
def test_a_remote_scene_that_changes_after_it_was_opened_early_is_noticed(tree, tmp_path, monkeypatch, is_surveyed):
    monkeypatch.setattr(geofuse.io.gdal, "holds_twice", lambda _: is_surveyed)
    before_a_turn(monkeypatch, lambda: (scene(tree / "b", seed=9), *map(refresh, rows[1])))  # GDAL forgets in time
    with serving(tree) as server:
        confine_to(server, monkeypatch)
        rows = [[server.url("open", f"{name}/{part}.tif") for part in ("pan", "ms")] for name in "ab"]
        (manifest := tmp_path / "scenes.csv").write_text("\n".join(map(",".join, [["pan", "ms"], *rows])))
        first, second = geofuse.batch(manifest, tmp_path / "out", **TILED)["scenes"]
    assert (first["status"], second["status"]) == ("done", "failed")
    assert "changed while" in second["error"]


@pytest.mark.parametrize(("status", "expected"), [("done", []), ("started", [("b", False)])])
def test_neither_a_finished_scene_nor_a_killed_one_is_surveyed_early(tree, tmp_path, surveys, status, expected):
    geofuse.batch(tree / "b", folder := tmp_path / "out", **TILED)
    (folder / "geofuse-records" / "b.json").write_text(json.dumps(record(folder, "b") | {"status": status}))
    surveys.clear()
    assert geofuse.batch([tree / "a", tree / "b"], folder, resume=True, **TILED)["failed"] == 0
    assert surveys == [("a", False), *expected]


def test_a_scene_that_needs_the_whole_cache_is_surveyed_in_its_turn(tree, tmp_path, surveys, monkeypatch):
    monkeypatch.setattr(geofuse.io.gdal, "holds_twice", lambda _: False)
    with_a_collar(tree / "b" / "pan.tif")
    scenes = geofuse.batch([tree / "a", tree / "b"], tmp_path / "out", **TILED)["scenes"]
    assert surveys == [("a", False), ("b", False)]
    assert scenes[1]["status"] == "done" and "taken as fill" in scenes[1]["warnings"][0]


def test_a_batch_stops_looking_ahead_once_another_takes_its_scene(tree, tmp_path, surveys, monkeypatch):
    scene(tree / "d")
    folder, others = tmp_path / "out", [tree / "b"]
    before_a_turn(monkeypatch, lambda: others and geofuse.batch(others.pop(), folder, **TILED))
    assert statuses(geofuse.batch(tree, folder, **TILED)) == {"a": "done", "b": "skipped", "c": "done", "d": "done"}
    assert [name for name, is_early in surveys if is_early] == ["b"]


def test_ctrl_c_ends_an_early_survey_at_its_next_read(tree, tmp_path, surveys, monkeypatch):
    real_start, real_abandon = Work.head_start, Lookahead.abandon
    begun, abandoned = threading.Event(), threading.Event()

    def head_start(work):
        begun.set()
        abandoned.wait(PATIENCE)
        return real_start(work)

    def progress(done, _total):
        if done and begun.wait(PATIENCE):
            raise KeyboardInterrupt

    monkeypatch.setattr(Work, "head_start", head_start)
    monkeypatch.setattr(Lookahead, "abandon", lambda lookahead: (real_abandon(lookahead), abandoned.set()))
    with pytest.raises(KeyboardInterrupt):
        geofuse.batch(tree, tmp_path / "out", progress=progress, **TILED)
    assert surveys == [("a", False)]
    assert [record(tmp_path / "out", name)["status"] for name in "abc"] == ["started", "waiting", "waiting"]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("geofuse")]
