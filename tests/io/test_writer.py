"""The writer's files, against those that GDAL writes by itself; and COGs, against rio-cogeo's validator."""

import sys

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from rio_cogeo import cog_validate

import geofuse
from benchmarks.scenes import block_mean, read, write
from geofuse.cli import main
from geofuse.grid import Box, Grid
from geofuse.io.metadata import Band, Metadata
from geofuse.io.output.profile import as_keywords, creation_options
from geofuse.io.output.spec import Output
from geofuse.io.output.writer import open_writer
from geofuse.ops.encoding import Encoding
from geofuse.ops.patch import Patch
from tests.support.scenes import corner, landscape, placed, valid_of

QUICK = {"psf_sigma": 0.5, "method": "van-cittert", "parameters": {"iterations": 1}}


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"COMPRESS": "JPEG", "PHOTOMETRIC": "YCBCR", "JPEG_QUALITY": 90}),
        ("uint16", {"COMPRESS": "NONE"}),
        ("uint16", {"COMPRESS": "NONE", "BLOCKXSIZE": 48}),
        ("uint16", {"COMPRESS": "NONE", "ENDIANNESS": "BIG"}),
        ("uint16", {"COMPRESS": "NONE", "TILED": "NO", "BLOCKYSIZE": 5000}),
        ("uint16", {"ENDIANNESS": "BIG", "BIGTIFF": "YES"}),
        ("uint16", {"TILED": "NO", "BLOCKYSIZE": 7, "INTERLEAVE": "BAND"}),
        ("uint16", {"BLOCKXSIZE": 16, "BLOCKYSIZE": 16}),
        ("uint16", {"BLOCKXSIZE": 1024, "BLOCKYSIZE": 1024}),
        ("float32", {"COMPRESS": "LERC", "MAX_Z_ERROR": 2}),
        ("float32", {"COMPRESS": "LERC", "ENDIANNESS": sys.byteorder.upper()}),
    ],
)
def test_a_file_reads_as_gdals_own_does_and_is_no_larger(tmp_path, out, dtype, options):
    pixels = np.random.default_rng(0).integers(1, 255, (3, 301, 530)).astype("float32")
    pixels[:, :256, :256] = 0
    grid, options = Grid((301, 530), placed(1), "EPSG:32723"), creation_options(options, dtype, 3)
    gdals = write(tmp_path / "gdal.tif", pixels, dtype=dtype, **as_keywords(options))
    for size in (100, 256):
        with open_writer(Output(out, grid, Encoding(dtype), Metadata((Band(),) * 3, {}), options)) as writer:
            for box in reversed(list(grid.box.tiles(size, size))):
                writer.write(Patch(box, pixels[(..., *box.slices_in(grid.box))].copy()))
        np.testing.assert_array_equal(read(out), read(gdals))
        assert out.stat().st_size < gdals.stat().st_size + 200


@pytest.mark.parametrize(("dtype", "count"), [("uint8", 1), ("int16", 4), ("uint32", 3), ("int64", 2)])
def test_the_default_compression_is_read_by_gdal_and_is_about_as_small_as_its_own(tmp_path, out, dtype, count):
    limits, options = np.iinfo(dtype), creation_options({}, dtype, count)
    pixels = np.rint(landscape((301, 530), count) / 8).clip(0, 255).astype("float32")
    pixels[:, 7, ::2] = max(limits.min, -(2**20))  # the predictor's differences wrap round
    pixels[:, 7, 1::2] = min(limits.max, 2**20)
    grid = Grid((301, 530), placed(1), "EPSG:32723")
    with open_writer(Output(out, grid, Encoding(dtype), Metadata((Band(),) * count, {}), options)) as writer:
        writer.write(Patch(grid.box, pixels))
    np.testing.assert_array_equal(read(out), pixels)
    gdals = write(tmp_path / "gdal.tif", pixels, dtype=dtype, **as_keywords(options))
    assert out.stat().st_size < 1.15 * gdals.stat().st_size


def test_a_file_that_lacks_a_block_is_not_published(out):
    output = Output(
        out, Grid((256, 300), placed(1)), Encoding("uint8"), Metadata((Band(),), {}), creation_options({}, "uint8", 1)
    )
    with pytest.raises(geofuse.OutputError, match="blocks are missing"), open_writer(output) as writer:
        writer.write(Patch(Box(0, 0, 256, 256), np.ones((1, 256, 256), "float32")))
    assert not list(out.parent.iterdir())


def test_a_cog_is_valid_and_its_overviews_leave_nodata_out(tmp_path, out):
    pixels = np.tile(landscape(count=1), (5, 2))[:, :1100]
    pixels[:, corner(pixels.shape[1:])] = 9999
    image = write(tmp_path / "in.tif", pixels, nodata=9999)
    plain = geofuse.restore(image, tmp_path / "plain.tif", **QUICK).path
    arguments = ["restore", image, "-o", out, "--cog", "--psf-sigma", 0.5, 0.5]
    arguments += ["--method", "van-cittert", "-p", "iterations=1"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    assert cog_validate(out, strict=True) == (True, [], [])
    assert not cog_validate(plain, strict=True, quiet=True)[0]
    assert list(out.parent.iterdir()) == [out]
    np.testing.assert_array_equal(read(out), read(plain))
    with rasterio.open(out) as cog, rasterio.open(out, overview_level=0) as halved:
        assert (cog.overviews(1), cog.nodata) == ([2, 4], 9999)
        overview = halved.read(masked=True)
    share = block_mean(valid_of(plain), 2)
    assert ((share > 0) & (share < 1)).any()
    np.testing.assert_array_equal(overview.mask, share == 0)
    sums = block_mean(read(plain) * valid_of(plain), 2)
    np.testing.assert_allclose(overview.compressed(), sums[share > 0] / share[share > 0], atol=0.51)


def described(path):
    with rasterio.open(path) as d:
        tags = {k: v for k, v in d.tags().items() if k not in ("GEOFUSE_FINGERPRINT", "GEOFUSE_PARTS", "AREA_OR_POINT")}
        domains = [d.tags(ns=domain) for domain in ("IMAGERY", "IMD")], d.tags(2), d.tags(2, ns="IMAGERY"), d.rpcs
        bands = d.descriptions, d.scales, d.offsets, d.units, d.colorinterp, d.dtypes, d.nodata, d.mask_flag_enums
        return tags, domains, bands, d.crs, d.transform, [(p.row, p.x) for p in d.gcps[0]]


@pytest.mark.parametrize(("name", "cog"), [("out.tif", True), ("a & é.VRT", False)])
@pytest.mark.parametrize("crs", ["EPSG:32723", "+proj=eqearth +lon_0=-40 +datum=WGS84", None])
def test_a_cog_and_a_vrt_keep_all_that_a_plain_output_has(tmp_path, out, name, cog, crs):
    points = [rasterio.control.GroundControlPoint(r, c, -45 + c / 1e4, -r / 1e4) for r, c in ((0, 0), (0, 9), (9, 0))]
    place = {"crs": crs} if crs else {"crs": "EPSG:4326", "transform": None, "gcps": points}
    image = write(tmp_path / "in.tif", landscape((30, 48)) / 12, dtype="uint8", photometric="MINISBLACK", **place)
    with rasterio.open(image, "r+") as d:
        d.descriptions, d.scales, d.units = ("blå <b>", "g", "r", "nir"), (0.1, 0.2, 0.3, 0.4), ("W",) * 4
        d.update_tags(NOTE="a & b")
        d.update_tags(ns="IMAGERY", CLOUDCOVER="3")
        d.update_tags(ns="IMD", version="21")
        d.update_tags(2, WAVELENGTH="555")
        d.update_tags(2, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.555")
    plain = geofuse.restore(image, tmp_path / "plain.tif", tile_size=32, **QUICK).path
    out = geofuse.restore(image, out.with_name(name), tile_size=32, cog=cog, **QUICK).path
    np.testing.assert_array_equal(read(out), read(plain))
    assert described(out) == described(plain)
    assert not list(out.parent.rglob(".*"))
    assert out.suffix != ".tif" or cog_validate(out, quiet=True)[0]


def test_a_cog_takes_the_options_of_its_own_driver(pair, out):
    geofuse.restore(pair.pan, out, cog=True, creation_options={"compress": "lzw", "blocksize": 128}, **QUICK)
    with rasterio.open(out) as cog:
        assert (cog.compression.name, cog.block_shapes, cog.overviews(1)) == ("lzw", [(128, 128)], [2, 4])
    wrong = {"BLOCKXSIZE": 256, "TARGET_SRS": "EPSG:3857", "COMPRESS": "NOPE", "DRIVER": "PNG"}
    for key, value in (wrong | {"OVERVIEW_COMPRESS": "JPEG"}).items():  # JPEG holds no 16 bits
        with pytest.raises(geofuse.OptionError, match=f"`creation_options=.'{key}'"):
            geofuse.restore(pair.pan, out, cog=True, creation_options={key: value}, overwrite=True)


def test_a_vrt_moves_with_its_parts_and_takes_them_along_when_replaced(pair, tmp_path, out):
    out = geofuse.restore(pair.pan, out.with_suffix(".vrt"), tile_size=128, cog=True, **QUICK).path
    pixels, out = read(out), out.parent.rename(tmp_path / "moved") / out.name
    np.testing.assert_array_equal(read(out), pixels)
    (old,) = out.parent.glob("*.parts")
    assert [cog_validate(part, strict=True)[0] for part in old.iterdir()] == [True] * 6
    with pytest.raises(geofuse.OutputError, match="among its parts"):
        geofuse.restore(next(old.iterdir()), out, overwrite=True, **QUICK)
    next(old.iterdir()).unlink()
    assert geofuse.restore(pair.pan, out, tile_size=128, cog=True, resume=True, overwrite=True, **QUICK).resumed == 0
    np.testing.assert_array_equal(read(out), pixels)
    assert (old.exists(), len(list(out.parent.iterdir()))) == (False, 2)
