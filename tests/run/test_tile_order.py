"""Tiles run in swaths where the inputs' blocks are large, so that the cache need not span the scene."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import geofuse
from benchmarks.scenes import read, write
from geofuse.errors import unheard
from geofuse.inputs.open import open_file, opening
from geofuse.jobs.pansharpen import PansharpenJob
from geofuse.run import tiling
from tests.support.scenes import landscape, placed


def planned(path, width, depth=0, **layout):
    with rasterio.open(path, "w", "GTiff", width, 4096, 4, "EPSG:32723", placed(1), "uint16", **layout) as dataset:
        dataset.write(np.ones((4, 1, 1), "uint16"), window=((0, 1), (0, 1)))
    with open_file(path) as image:
        return tiling.plan_tiles(image.grid, [(image, 1)], None, depth=depth)


def test_the_cache_for_large_blocks_does_not_grow_with_the_scene(tmp_path):
    layout = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True, "compress": "deflate"}
    for width in (12_000, 60_000):
        tiles, cache = planned(tmp_path / f"{width}.tif", width, **layout)
        assert len(set(tiles)) == len(tiles) and sum(tile.size for tile in tiles) == 4096 * width
        assert cache < 128 * 2**20


@pytest.mark.parametrize(("depth", "shape"), [(0, (256, 4096)), (12, (256, 2048))])
def test_tiles_over_long_strips_are_one_block_high_and_no_larger(tmp_path, depth, shape):
    tiles, _ = planned(tmp_path / "strips.tif", 60_000, depth, sparse_ok=True, compress="deflate")
    assert tiles[0].shape == shape


def test_strips_are_read_from_top_to_bottom(tmp_path):
    tiles, _ = planned(tmp_path / "strips.tif", 60_000, sparse_ok=True, compress="deflate")
    rasterio.shutil.copy(tmp_path / "strips.tif", tmp_path / "strips.vrt", driver="VRT")
    with open_file(tmp_path / "strips.vrt") as image:
        through_a_vrt, _ = tiling.plan_tiles(image.grid, [(image, 1)], None)
    for own in (tiles, through_a_vrt):
        assert [tile.top for tile in own] == sorted(tile.top for tile in own)


def test_tiles_over_long_strips_still_hold_whole_blocks_of_a_cog(tmp_path):
    low, _ = planned(tmp_path / "strips.tif", 60_000, sparse_ok=True, compress="deflate")
    with open_file(tmp_path / "strips.tif") as image:
        tiles, _ = tiling.plan_tiles(image.grid, [(image, 1)], None, block=512)
    assert (low[0].shape, tiles[0].shape) == ((256, 4096), (512, 2048))


def cache_of_a_run(tmp_path, **layout):
    sizes, source = set(), write(tmp_path / "in.tif", np.tile(landscape(count=1), (1, 3)), **layout)
    options = {"psf_sigma": 0.6, "method": "wiener", "destripe": "none", "threads": 2, "overwrite": True}
    geofuse.restore(source, tmp_path / "out.tif", progress=lambda *_: sizes.add(cache_size()), **options)
    return max(sizes)


def cache_size():
    return rasterio.env.get_gdal_config("GDAL_CACHEMAX") / 2**20


def test_small_blocks_get_less_of_a_cache_than_strips(tmp_path):
    assert cache_of_a_run(tmp_path, tiled=True) == 32
    assert cache_of_a_run(tmp_path) == 96


@pytest.mark.parametrize(
    ("count", "method", "side"), [(4, "calibrated", 1024), (8, "calibrated", 768), (4, "wiener", 768), (8, "awlp", 512)]
)
def test_tiles_are_smaller_for_more_bands_and_for_a_method_that_copies_them(count, method, side):
    job = PansharpenJob({"method": method, "ratio": 4})
    with opening(job.options, unheard) as opener:
        plan = job.plan([np.ones((1200, 1200), "uint8"), np.ones((count, 300, 300), "uint8")], opener)
    assert plan.tiles[0].shape == (side, side)


@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_swaths_change_no_pixel(tmp_path, monkeypatch, name):
    image = np.tile(landscape(count=1), (2, 12))
    source = write(tmp_path / "in.tif", image, tiled=True, blockxsize=528, blockysize=16)
    options = {"psf_sigma": 0.6, "method": "wiener", "destripe": "none", "tile_size": 200}
    by_rows = read(geofuse.restore(source, tmp_path / "rows.tif", **options).path)
    monkeypatch.setattr(tiling, "_MOST_SHARED", 1)
    with open_file(source) as opened:
        tops = [tile.top for tile in tiling.plan_tiles(opened.grid, [(opened, 1)], 200)[0]]
    assert tops != sorted(tops)
    np.testing.assert_array_equal(read(geofuse.restore(source, tmp_path / name, **options).path), by_rows)
