"""A run that dies anywhere goes on from its finished tiles, to the pixels of an unbroken one."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio

import geofuse
from benchmarks.scenes import read, write
from geofuse.io.output import locks, staging
from geofuse.io.output.packing import Packer
from tests.support.scenes import corner, landscape, valid_of

OPTIONS = {"psf_sigma": 0.7, "method": "van-cittert", "parameters": {"iterations": 1}, "tile_size": 256, "threads": 1}
TILES = 9


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Its nodata is declared only because the first tile has NaN."""
    pixels = np.tile(landscape(count=2), (3, 3))[:, :530, :520]
    pixels[:, corner((530, 520), size=0.2)] = np.nan
    return write(tmp_path_factory.mktemp("resume") / "in.tif", pixels, dtype="float32")


@pytest.fixture(scope="module")
def unbroken(image):
    return geofuse.restore(image, image.with_name("unbroken.tif"), **OPTIONS).path


@pytest.fixture
def computed(monkeypatch):
    """The tiles that have been computed."""
    tiles, prepare = [], Packer.prepare
    monkeypatch.setattr(Packer, "prepare", lambda self, tile: tiles.append(tile.box) or prepare(self, tile))
    return tiles


def stopped(image, out, after=4, **options):
    def stop(done, total):
        if done == after:
            raise Stop

    with pytest.raises(Stop):
        geofuse.restore(image, out, resume=True, progress=stop, **OPTIONS | options)
    (checkpoint,) = out.parent.glob(".geofuse-*")
    return checkpoint


def assert_same(out, unbroken):
    np.testing.assert_array_equal(read(out), read(unbroken))
    np.testing.assert_array_equal(valid_of(out), valid_of(unbroken))
    assert not list(out.parent.rglob(".geofuse-*"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.tif", {}),
        ("out.tif", {"creation_options": {"COMPRESS": "NONE", "INTERLEAVE": "BAND", "BIGTIFF": "YES"}}),
        ("out.tif", {"cog": True, "creation_options": {"BLOCKSIZE": 256}}),
        ("out.vrt", {}),
    ],
)
def test_only_the_missing_tiles_are_computed(image, unbroken, out, computed, name, options):
    out, reports = out.with_name(name), []
    stopped(image, out, **options)
    before = len(computed)
    result = geofuse.restore(image, out, resume=True, progress=lambda *r: reports.append(r), **OPTIONS | options)
    assert 4 <= before < TILES == len(computed)
    steps = TILES + ("cog" in options)  # the last puts its blocks in order
    assert (reports[0], reports[-1], result.resumed) == ((before, steps), (steps, steps), before / TILES)
    assert_same(out, unbroken)


@pytest.mark.parametrize("options", [{"tile_size": 200}, {"creation_options": {"TILED": "NO"}}])
def test_tiles_that_share_blocks_are_resumed_too(image, tmp_path, out, options):
    whole = geofuse.restore(image, tmp_path / "whole.tif", **OPTIONS | options).path
    stopped(image, out, after=7, **options)
    assert 0 < geofuse.restore(image, out, resume=True, **OPTIONS | options).resumed < 1
    assert_same(out, whole)
    assert out.stat().st_size == whole.stat().st_size


# Before each change that a run makes to the disk, copies its folder: that is what kill -9 would leave there.
# An audit hook cannot be removed, so this has a process of its own.
WITNESS = """
import itertools, json, os, shutil, sys
from pathlib import Path
import geofuse

root, options, watched, moments = Path(sys.argv[1]), json.loads(sys.argv[2]), [], itertools.count()

def watch(event, arguments):
    if event != "os.rename" and ".parts/" in str(arguments[:1]):  # a part is written as a whole GeoTIFF is
        return
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if watched and (writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")):
        folder = watched.pop()
        shutil.copytree(folder, f"{folder}-{next(moments)}")
        watched.append(folder)

sys.addaudithook(watch)
for out in (root / "tif" / "out.tif", root / "vrt" / "out.vrt"):
    out.parent.mkdir()
    geofuse.restore(root / "in.tif", out, **options | {"psf_sigma": 2})
    Path(f"{out}.ovr").write_text("of the old output")
    watched.append(out.parent)
    geofuse.restore(root / "in.tif", out, overwrite=True, **options)
    watched.clear()
"""


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    root = tmp_path_factory.mktemp("moments")
    write(root / "in.tif", landscape((3, 288), count=1))
    subprocess.run([sys.executable, "-c", WITNESS, root, json.dumps(OPTIONS)], check=True)
    return root


@pytest.mark.skipif(sys.platform == "win32", reason="Windows copies no locked file")
@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_a_run_without_the_flag_may_be_killed_at_any_step(moments, tmp_path, name):
    image = moments / "in.tif"
    old = read(geofuse.restore(image, tmp_path / "old.tif", **OPTIONS | {"psf_sigma": 2}).path)
    new = read(geofuse.restore(image, tmp_path / "new.tif", **OPTIONS).path)
    assert not np.array_equal(old, new)
    shares = set()
    for path in (folder / name for folder in moments.glob(f"{name[-3:]}-*")):
        replaced = np.array_equal(read(path), new)
        assert replaced or np.array_equal(read(path), old)
        shares.add(geofuse.restore(image, path, resume=True, overwrite=not replaced, **OPTIONS).resumed)
        np.testing.assert_array_equal(read(path), new)
        left = sorted(item.suffix for item in path.parent.iterdir())
        assert left == ([".tif"] if name == "out.tif" else [".parts", ".vrt"])
    assert shares == {0, 0.5, 1}


@pytest.mark.parametrize(
    ("file", "spoil", "kept"),
    [
        ("journal.jsonl", lambda data: data[:-9], -1),
        ("journal.jsonl", lambda data: data + b'{"box":[0,0', 0),
        ("journal.jsonl", lambda data: data + b"[]\n\xff\n", 0),
        ("image.tif", lambda data: data + b"half a block", 0),
        ("image.tif", lambda data: data[:-1], -1),
        ("image.tif", lambda data: data[:-5000] + bytes(4096) + data[-904:], -1),  # as after a power cut
        ("image.tif", lambda data: b"half a header" + data[13:], 0),
        ("image.tif", lambda data: b"", None),
        ("state.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), None),
        ("state.json", lambda data: data[:9], None),
    ],
)
def test_what_was_cut_short_or_lost_is_made_again(image, unbroken, out, computed, file, spoil, kept):
    path = stopped(image, out) / file
    path.write_bytes(spoil(path.read_bytes()))
    expected = 0 if kept is None else (len(computed) + kept) / TILES
    assert geofuse.restore(image, out, resume=True, **OPTIONS).resumed == expected
    assert_same(out, unbroken)


def test_a_damaged_part_is_made_again(image, unbroken, out, computed):
    stopped(image, out := out.with_suffix(".vrt"))
    first, second, *_ = sorted(out.parent.glob("*.parts/*.tif"))
    first.write_bytes(first.read_bytes()[:-100] + bytes(100))
    second.unlink()
    expected = (len(computed) - 2) / TILES
    assert geofuse.restore(image, out, resume=True, **OPTIONS).resumed == expected
    assert_same(out, unbroken)


@pytest.mark.parametrize(
    "change",
    [
        {"psf_sigma": 0.70001},
        {"noise": 3},
        {"parameters": {"iterations": 2}},
        {"dtype": "int16"},
        {"nodata": 700},
        {"bounds": (500_000, 7_999_500, 500_500, 8_000_000)},
        {"creation_options": {"COMPRESS": "LZW"}},
        {"tile_size": 512},
        "input",
    ],
)
def test_a_change_starts_afresh(image, tmp_path, out, change):
    image = write(tmp_path / "in.tif", read(image)[:, 200:230], dtype="float32")
    stopped(image, out, after=1)
    if change == "input":
        with rasterio.open(image, "r+") as dataset:
            dataset.write(np.full((2, 1, 1), 700, "float32"), window=((20, 21), (200, 201)))
        change = {}
    result = geofuse.restore(image, out, resume=True, **OPTIONS | change)
    assert result.resumed == 0
    assert "afresh" in result.warnings[-1]
    assert_same(out, geofuse.restore(image, tmp_path / "fresh.tif", **OPTIONS | change).path)


def test_threads_and_the_working_folder_are_no_change(image, unbroken, out, monkeypatch):
    stopped(image, out)
    monkeypatch.chdir(out.parent)
    assert geofuse.restore(os.path.relpath(image), out.name, resume=True, **OPTIONS | {"threads": 2}).resumed > 0
    assert_same(out, unbroken)


def test_a_finished_output_is_kept_and_any_other_needs_overwrite(image, unbroken, out, computed):
    shutil.copy(unbroken, out)
    assert geofuse.restore(image, out, resume=True, **OPTIONS).resumed == 1
    with pytest.raises(geofuse.OutputError, match=r"other inputs or options.*`overwrite=True`"):
        geofuse.restore(image, out, resume=True, **OPTIONS, noise=9)
    assert (computed, out.read_bytes()) == ([], unbroken.read_bytes())
    shutil.copy(image, out)
    with pytest.raises(geofuse.OutputError, match="`overwrite=True`"):
        geofuse.restore(image, out, resume=True, **OPTIONS)


@pytest.mark.parametrize(("name", "cog"), [("out.tif", False), ("out.tif", True), ("out.vrt", False)])
def test_a_finished_output_that_was_cut_short_is_made_again(image, unbroken, out, name, cog):
    out = geofuse.restore(image, out.with_name(name), cog=cog, **OPTIONS).path
    assert geofuse.restore(image, out, resume=True, cog=cog, **OPTIONS).resumed == 1
    file = min(out.parent.rglob("*.tif"))
    os.truncate(file, file.stat().st_size - 100)
    assert "missing" in geofuse.restore(image, out, resume=True, cog=cog, **OPTIONS).warnings[-1]
    assert_same(out, unbroken)


@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_a_second_run_leaves_the_checkpoint_of_a_live_one_alone(image, unbroken, out, name):
    out, others = out.with_name(name), []

    def meanwhile(done, total):
        if done == 4:
            others.append(geofuse.restore(image, out, resume=True, **OPTIONS))
            np.testing.assert_array_equal(read(out), read(unbroken))

    geofuse.restore(image, out, progress=meanwhile, overwrite=True, **OPTIONS)
    assert (others[0].resumed, "another run" in others[0].warnings[-1]) == (0, True)
    assert_same(out, unbroken)
    assert len(list(out.parent.glob("*.parts"))) == (name == "out.vrt")


def test_without_locks_no_checkpoint_is_taken_up_or_removed(image, unbroken, out, monkeypatch):
    def refuse(file):
        raise OSError(37, "No locks available")

    checkpoint = stopped(image, out)
    monkeypatch.setattr(locks, "_lock", refuse)
    assert "no locks" in geofuse.restore(image, out, resume=True, **OPTIONS).warnings[-1]
    assert sorted(out.parent.iterdir()) == [checkpoint, out]


def test_the_stored_state_has_a_version(image, unbroken, out):
    state = json.loads((stopped(image, out) / "state.json").read_text())
    with rasterio.open(unbroken) as dataset:
        assert state == {"format": staging.FORMAT, "fingerprint": dataset.tags()["GEOFUSE_FINGERPRINT"]}


def test_a_run_killed_under_another_version_is_started_afresh(image, unbroken, out, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("geofuse.run.steps.__version__", "0.1.0")
        stopped(image, out)
    result = geofuse.restore(image, out, resume=True, **OPTIONS)
    assert result.resumed == 0 and "afresh" in result.warnings[-1]
    assert_same(out, unbroken)
