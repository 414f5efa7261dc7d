"""However an input is stored, it gives the same pixels and is decoded about once."""

import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from rasterio._env import del_gdal_config

import geofuse
from benchmarks.scenes import read, write
from geofuse.engine.tiles import run_tiles
from geofuse.io import gdal
from tests.support.scenes import landscape

LAYOUTS = {
    "striped": {"driver": "GTiff", "compress": "deflate"},
    "one strip": {"driver": "GTiff", "compress": "deflate", "blockysize": 4096},
    "band-interleaved": {"driver": "GTiff", "interleave": "band"},
    "LZW": {"driver": "GTiff", "compress": "lzw", "predictor": 2, "endianness": "big"},
    "JPEG 2000": {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True, "blockxsize": 128, "blockysize": 128},
    "VRT": {"driver": "VRT"},
    "COG": {"driver": "COG", "blocksize": 128},
}


def fused_from(pair, folder, profile):
    for path in (pair.pan, pair.ms):
        rasterio.shutil.copy(path, folder / path.stem, **profile)
    return read(geofuse.pansharpen(folder / "pan", folder / "ms", folder / "out.tif", tile_size=64, threads=2).path)


@pytest.fixture(scope="module")
def from_tiles(pair, tmp_path_factory):
    return fused_from(pair, tmp_path_factory.mktemp("tiled"), {"driver": "GTiff", "tiled": True})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_the_inputs_changes_no_pixel(pair, from_tiles, tmp_path, layout):
    np.testing.assert_array_equal(fused_from(pair, tmp_path, LAYOUTS[layout]), from_tiles)


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def run_in_turns(compute, write, tiles, *more):
    """The threads alternate. On a busy machine one could fall a row behind, which would then be decoded again."""
    done = [threading.Event() for _ in tiles]

    def in_turn(at):
        try:
            assert at == 0 or done[at - 1].wait(60)
            return compute(tiles[at])
        finally:
            done[at].set()

    run_tiles(in_turn, write, range(len(tiles)), *more)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="counts the bytes read through Linux's /proc")
@pytest.mark.parametrize("form", ["file", "VRT", "zip"])
def test_a_striped_input_wider_than_the_cache_is_not_decoded_again_for_every_tile(tmp_path, out, monkeypatch, form):
    monkeypatch.setattr(gdal, "CACHE_BYTES", 2**19)
    monkeypatch.setattr(gdal, "_SPARE_BYTES", 2**19)
    monkeypatch.setattr("geofuse.engine.executor.run_tiles", run_in_turns)
    (tmp_path / "in").mkdir()
    image = np.tile(landscape(count=1), (3, 24))
    source = stored = write(tmp_path / "in/wide.tif", image, compress="deflate", nodata=0)
    if form == "VRT":
        rasterio.shutil.copy(stored, source := tmp_path / "wide.vrt", driver="VRT")
    elif form == "zip":
        source = shutil.make_archive(tmp_path / "wide", "zip", tmp_path / "in")
    geofuse.restore(source, out, bounds=(500_000, 7_999_990, 500_010, 8_000_000))  # loads the kernels
    marks = []
    geofuse.restore(
        source, out, tile_size=256, threads=2, overwrite=True, progress=lambda *_: marks.append(bytes_read())
    )
    assert len(marks) > 3 * 27
    assert marks[-1] - marks[0] < 1.3 * stored.stat().st_size


@pytest.mark.parametrize("layout", [{"blockysize": 8}, {"tiled": True, "blockxsize": 64, "blockysize": 64}], ids=str)
def test_an_uncompressed_file_that_was_written_backwards_and_cut_short_is_refused(tmp_path, out, layout):
    image = np.rint(landscape(count=1)).astype("uint16")
    path = write(tmp_path / "in.tif", 0 * image, sparse_ok=True, **layout)
    for top in range(192, -1, -64):
        with rasterio.open(path, "r+") as dataset:
            dataset.write(image[:, top : top + 64], window=((top, top + 64), (0, 288)))
    path.write_bytes(path.read_bytes()[:-20_000])
    with pytest.raises(geofuse.InputError, match=r"in\.tif"):
        geofuse.restore(path, out, psf_sigma=1, nodata="none")


@pytest.mark.parametrize("compress", ["NONE", "DEFLATE"])
def test_gdals_setting_for_the_byte_order_changes_no_pixel(pair, out, monkeypatch, request, compress):
    # rasterio copies a variable that it overrode into GDAL's own settings, where it outlives the environment.
    request.addfinalizer(lambda: del_gdal_config("GDAL_TIFF_ENDIANNESS"))
    options = {"method": "interpolate", "creation_options": {"COMPRESS": compress}, "overwrite": True}
    plain = read(geofuse.pansharpen(pair.pan, pair.ms, out, **options).path)
    monkeypatch.setenv("GDAL_TIFF_ENDIANNESS", "BIG")
    np.testing.assert_array_equal(read(geofuse.pansharpen(pair.pan, pair.ms, out, **options).path), plain)
