"""Tiles run in swaths where the inputs' blocks are large, so that the cache need not span the scene."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import geofuse
from benchmarks.scenes import read, write
from geofuse.inputs.open import open_file
from geofuse.run import tiling
from tests.support.scenes import landscape, placed


def planned(path, width, **layout):
    with rasterio.open(path, "w", "GTiff", width, 4096, 4, "EPSG:32723", placed(1), "uint16", **layout) as dataset:
        dataset.write(np.ones((4, 1, 1), "uint16"), window=((0, 1), (0, 1)))
    with open_file(path) as image:
        return tiling.plan_tiles(image.grid, [(image, 1)], None)


def test_the_cache_for_large_blocks_does_not_grow_with_the_scene(tmp_path):
    layout = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True, "compress": "deflate"}
    for width in (12_000, 60_000):
        tiles, cache = planned(tmp_path / f"{width}.tif", width, **layout)
        assert len(set(tiles)) == len(tiles) and sum(tile.size for tile in tiles) == 4096 * width
        assert cache < 128 * 2**20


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
