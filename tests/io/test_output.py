"""The output's format and metadata, and the forms that inputs come in."""

import json

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

import geofuse
from benchmarks.scenes import read, write
from tests.support.scenes import make_pair, placed


def test_output_is_a_tiled_deflated_geotiff_unless_told_otherwise(pair, out):
    with rasterio.open(geofuse.pansharpen(pair.pan, pair.ms, out).path) as fused:
        structure = fused.tags(ns="IMAGE_STRUCTURE")
        assert (structure["COMPRESSION"], structure["PREDICTOR"]) == ("DEFLATE", "2")
        assert (fused.block_shapes[0], fused.dtypes[0], fused.nodata) == ((256, 256), "uint16", None)
    options = {"compress": "none", "BIGTIFF": "YES"}
    geofuse.pansharpen(pair.pan, pair.ms, out, creation_options=options, dtype="Float32", overwrite=True)
    with rasterio.open(out) as fused:
        assert (fused.compression, fused.dtypes[0]) == (None, "float32")
    assert out.read_bytes()[:3] == b"II+"


@pytest.mark.parametrize("options", [{"TILED": "NO"}, {"INTERLEAVE": "BAND"}, {"COMPRESS": "ZSTD", "BLOCKXSIZE": 48}])
def test_the_layout_changes_no_pixel(pair, tmp_path, out, options):
    geofuse.pansharpen(pair.pan, pair.ms, out, creation_options=options, tile_size=100)
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "plain.tif").path))


@pytest.mark.parametrize("job", ["pansharpen", "restore"])
def test_metadata_carries_over_and_the_run_is_recorded(tmp_path, out, job):
    scene = make_pair(tmp_path, nodata=7, dtype="int16")
    names, scales, offsets, units = ("blå <b>", "g", "r", "nir"), (0.1, 0.2, 0.3, 0.4), (1, 2, 3, 4), ("W",) * 4
    with rasterio.open(scene.ms, "r+") as ms:
        ms.descriptions, ms.scales, ms.offsets, ms.units = names, scales, offsets, units
        ms.update_tags(ACQUIRED="2009-05-01 & later", GEOFUSE_OLD="stale")
        ms.update_tags(2, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.555")
        ms.update_tags(2, WAVELENGTH="555", STATISTICS_MEAN="1")
    result = geofuse.restore(scene.ms, out) if job == "restore" else geofuse.pansharpen(scene.pan, scene.ms, out)
    with rasterio.open(out) as written:
        assert (written.descriptions, written.scales, written.offsets, written.units) == (names, scales, offsets, units)
        assert (written.nodata, written.dtypes[0], written.tags(2)) == (7, "int16", {"WAVELENGTH": "555"})
        assert written.tags(2, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.555"}
        tags = written.tags()
    assert tags["ACQUIRED"] == "2009-05-01 & later"
    assert "GEOFUSE_OLD" not in tags
    assert (tags["GEOFUSE_FORMAT"], tags["GEOFUSE_JOB"], tags["GEOFUSE_METHOD"]) == ("1", job, result.method)
    assert json.loads(tags["GEOFUSE_PARAMETERS"]) == result.parameters
    assert json.loads(tags["GEOFUSE_MEASURED"]) == result.measured
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize(("unit", "dtype", "fits"), [(1, "uint8", False), (1e-4, "uint16", False), (1, "int16", True)])
def test_a_type_that_ruins_the_values_gets_a_warning(pair, tmp_path, out, unit, dtype, fits):
    image = write(tmp_path / "in.tif", read(pair.ms) * unit, dtype="float32")
    assert len(geofuse.restore(image, out, psf_sigma=0.5, dtype=dtype).warnings) == (0 if fits else 1)


def test_one_file_a_band_equals_the_stack(pair, tmp_path, out):
    bands = [write(tmp_path / f"b{index}.tif", band, 4) for index, band in enumerate(read(pair.ms))]
    bands[2] = write(bands[2], np.pad(read(pair.ms)[2], 3, "edge"), transform=placed(4, -12, -12))
    for index, path in enumerate(bands):
        with rasterio.open(path, "r+") as band:
            band.update_tags(SCENE="one", BAND=str(index))
    geofuse.pansharpen(pair.pan, bands, out)
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "stack.tif").path))
    with rasterio.open(out) as fused:
        assert (fused.tags()["SCENE"], fused.tags(3)) == ("one", {"BAND": "2"})


def test_open_datasets_serve_as_inputs_and_stay_open(pair, tmp_path, out):
    with rasterio.open(pair.pan) as pan, rasterio.MemoryFile(pair.ms.read_bytes()) as memory, memory.open() as ms:
        geofuse.pansharpen(pan, ms, out)
        assert not pan.closed
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "paths.tif").path))


def test_same_extent_fuses_plain_images_and_keeps_the_pans_control_points(pair, tmp_path, out):
    gcps = [GroundControlPoint(row, col, -45 + col / 1e4, -20 - row / 1e4) for row, col in ((0, 0), (0, 99), (99, 0))]
    pan = write(tmp_path / "pan.tif", read(pair.pan), transform=None, crs="EPSG:4326", gcps=gcps)
    ms = write(tmp_path / "ms.tif", read(pair.ms), transform=None, crs=None)
    geofuse.pansharpen(pan, ms, out, same_extent=True)
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "placed.tif").path))
    with rasterio.open(out) as fused:
        assert [(point.col, point.x) for point in fused.gcps[0]] == [(point.col, point.x) for point in gcps]


def test_overwriting_removes_the_old_outputs_sidecars_but_no_other_files(pair, out):
    stale = [out.with_name(out.name + suffix) for suffix in (".aux.xml", ".ovr", ".msk")]
    other = out.with_suffix(".IMD")
    for path in (out, other, *stale):
        path.write_text("old")
    geofuse.pansharpen(pair.pan, pair.ms, out, overwrite=True)
    assert sorted(out.parent.iterdir()) == sorted([out, other])
