"""Bad input: a short error, the right exit status, and nothing lost."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import geofuse
from benchmarks.scenes import read, write
from tests.support.failures import fails
from tests.support.scenes import landscape, placed


def spoil(path, image, how):
    if how == "folder":
        path.mkdir()
    elif how in ("text", "empty"):
        path.write_text("" if how == "empty" else "not an image\n")
    elif how != "missing":
        profile = {"png": {"driver": "PNG"}, "plain": {}}.get(how, {"tiled": True, "compress": "deflate"})
        content = write(path, image, **profile).read_bytes()
        half = len(content) // 2
        block = content.find(b"\x78\x9c")  # where the first deflated block starts
        damaged = content[:block] + bytes(100) + content[block + 100 :]
        path.write_bytes({"header": content[:40], "end": content[:-10], "middle": damaged}.get(how, content[:half]))
    return path


@pytest.mark.parametrize(
    "how", ["missing", "folder", "text", "empty", "header", "plain", "tiled", "end", "middle", "png"]
)
def test_an_unreadable_input_is_named(pair, tmp_path, out, how):
    bad = spoil(tmp_path / "bad.tif", read(pair.pan), how)
    fails(["pansharpen", bad, pair.ms], out, 1, "bad.tif")
    fails(["pansharpen", pair.pan, bad], out, 1, "bad.tif")
    fails(["restore", bad, "--psf-sigma", 1, 1], out, 1, "bad.tif")


def test_swapped_inputs_are_refused(pair, tmp_path, out):
    fails(["pansharpen", pair.ms, pair.pan], out, 1, "ms.tif", "swapped")
    fails(["pansharpen", write(tmp_path / "red.tif", read(pair.ms)[0], 4), pair.pan], out, 1, "red.tif", "swapped")


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"transform": placed(4, east=100_000)}, ["does not overlap"]),
        ({"transform": placed(4, east=288)}, ["does not overlap"]),
        ({"transform": placed(4), "crs": "EPSG:32724"}, ["does not overlap"]),
        ({"transform": placed(4), "crs": 'LOCAL_CS["site",UNIT["metre",1]]'}, ["cannot be converted", "32723"]),
        ({"transform": placed(4, east=5000) @ Affine.rotation(5)}, ["does not overlap"]),
        ({"transform": placed(400) @ Affine.rotation(5)}, ["limit is 32"]),
        ({"transform": placed(400)}, ["limit is 32"]),
        ({"transform": None, "crs": None}, ["--same-extent"]),
    ],
)
def test_an_ms_that_cannot_be_laid_on_the_pan_is_refused(pair, tmp_path, out, profile, words):
    fails(["pansharpen", pair.pan, write(tmp_path / "far.tif", read(pair.ms), **profile)], out, 1, "far.tif", *words)


def test_bands_that_cannot_be_laid_on_each_other_are_refused(pair, tmp_path, out):
    bare = write(tmp_path / "bare.tif", read(pair.ms)[0, 1:], transform=None, crs=None)
    fails(["pansharpen", pair.pan, pair.ms, bare], out, 1, "bare.tif", "same pixel grid")
    fails(["pansharpen", pair.pan, pair.pan, pair.ms], out, 1, "pan.tif", "among the bands")


def huge(path, side, count=1):
    if path.suffix == ".vrt":
        band = '<VRTRasterBand dataType="Byte"/>'
        path.write_text(f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{band * count}</VRTDataset>')
        return path
    layout = {"tiled": True, "blockxsize": 8192, "blockysize": 8192, "compress": "deflate", "sparse_ok": True}
    with rasterio.open(path, "w", "GTiff", side, side, count, dtype="uint8", bigtiff="YES", **layout) as dataset:
        if "seeded" in path.name:
            dataset.write(np.ones((1, 1, 1), "uint8"), window=((0, 1), (0, 1)))
    return path


@pytest.mark.parametrize(
    ("name", "side", "count"),
    [("a.vrt", 900_000, 1), ("a.vrt", 60_000, 1), ("a.vrt", 9, 999), ("a.tif", 60_000, 1), ("seeded.tif", 200_000, 1)],
)
def test_a_tiny_file_that_declares_a_huge_raster_is_refused(pair, tmp_path, out, name, side, count):
    path = huge(tmp_path / name, side, count)
    fails(["restore", path], out, 1, name, "limit")
    fails(["pansharpen", pair.pan, path], out, 1, name, "limit")


def test_a_colour_table_is_refused_unless_it_is_the_grey_ramp(tmp_path, out):
    def with_table(colour):
        with rasterio.open(write(tmp_path / "map.tif", landscape()[0] / 12, dtype="uint8"), "r+") as dataset:
            dataset.write_colormap(1, {index: colour(index) for index in range(256)})
        return dataset.name

    fails(["restore", with_table(lambda index: (index, 0, 0))], out, 1, "map.tif", "colour table")
    assert read(geofuse.restore(with_table(lambda index: (index,) * 3), out, overwrite=True).path).std() > 1
