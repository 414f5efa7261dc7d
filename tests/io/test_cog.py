"""COGs that are written in one pass, against those that GDAL copies from the same pixels."""

import errno
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from rio_cogeo import cog_validate

import geofuse
from benchmarks.scenes import read, write
from geofuse.grid import Grid
from geofuse.io import tiff
from geofuse.io.metadata import Band, Metadata
from geofuse.io.output import arranging
from geofuse.io.output.cog import block_options, cog_options, overviews_of
from geofuse.io.output.disk import read_into
from geofuse.io.output.spec import Output
from geofuse.io.output.writer import open_writer
from geofuse.ops.encoding import Encoding
from geofuse.ops.patch import Patch
from tests.support.scenes import corner, landscape, placed

QUICK = {"psf_sigma": 0.5, "method": "van-cittert", "parameters": {"iterations": 1}, "threads": 1}
PHOTOMETRIC, RGB = 262, 2
SMALL_BLOCKS = {"BLOCKSIZE": "128"}


def levels_of(path):
    with rasterio.open(path) as dataset:
        count = len(dataset.overviews(1))
    for level in (None, *range(count)):
        with rasterio.open(path, overview_level=level) as dataset:
            yield dataset.read(masked=True)


def assert_is_laid_out_as_a_cog(path):
    """The order, leaders and trailers that GDAL's header promises, and that it relies on over a network."""
    assert cog_validate(path, strict=True) == (True, [], [])
    data, places = path.read_bytes(), []
    with rasterio.open(path) as cog:
        assert cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        levels = (None, *range(len(cog.overviews(1))))
    for level in reversed(levels):
        with rasterio.open(path, overview_level=level) as cog:
            for (row, col), _ in cog.block_windows(1):
                places.append(int(cog.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", bidx=1)))
    at, found = places[0], []
    while at < len(data):
        found.append(at)
        at += struct.unpack_from("<I", data, at - 4)[0]
        assert data[at - 4 : at] == data[at : at + 4]
        at += 8
    assert (found[:: 1 + (b"MASK_INTERLEAVED" in data[:300])], at) == (places, len(data) + 4)


def written(out, pixels, valid, encoding, given, tile):
    """Write the tiles in no order."""
    cog, count = cog_options(given, encoding.dtype, len(pixels)), len(pixels)
    grid, metadata = Grid(pixels.shape[1:], placed(1), "EPSG:32723"), Metadata((Band(),) * count, {})
    output = Output(out, grid, encoding, metadata, block_options(cog, encoding.dtype, count))
    boxes = list(grid.box.tiles(*tile))
    with open_writer(replace(output, overviews=overviews_of(cog, count, ()))) as writer:
        for box in np.random.default_rng(0).permutation(boxes):
            where = (..., *box.slices_in(grid.box))
            writer.write(Patch(box, pixels[where].copy(), None if valid is None else valid[where]))
    return cog


@pytest.mark.parametrize(
    ("shape", "tile", "dtype", "nodata", "given"),
    [
        ((1027, 1101), (1024, 1024), "uint16", 0, {}),
        ((1024, 1032), (1024, 1024), "uint16", None, SMALL_BLOCKS),
        ((1025, 770), (256, 512), "uint16", 2000, SMALL_BLOCKS | {"BIGTIFF": "YES", "COMPRESS": "NONE"}),
        ((603, 1031), (100, 100), "float32", np.nan, SMALL_BLOCKS | {"COMPRESS": "ZSTD", "LEVEL": "1"}),
        ((518, 515), (2048, 2048), "float32", -9999, {"COMPRESS": "LERC", "OVERVIEW_COUNT": "20"}),
        ((3, 1030), (256, 256), "uint16", None, SMALL_BLOCKS | {"COMPRESS": "LZW", "PREDICTOR": "NO"}),
        ((1, 515), (256, 256), "uint16", 0, SMALL_BLOCKS),
        ((531, 519), (256, 256), "uint16", 0, SMALL_BLOCKS | {"RESAMPLING": "NEAREST"}),
        ((40, 30), (256, 256), "uint16", 0, {}),
    ],
)
def test_every_level_is_gdals_within_a_count(tmp_path, out, shape, tile, dtype, nodata, given):
    rng = np.random.default_rng(0)
    pixels = rng.integers(1, 4000, (2, *shape)).astype("float32")
    valid = None if nodata is None else (rng.random(pixels.shape) < 0.6) & ~corner(shape)
    options = written(out, pixels, valid, Encoding(dtype, nodata), given, tile)
    assert_is_laid_out_as_a_cog(out)
    if valid is not None:
        pixels = np.where(valid, np.where(pixels == nodata, nodata - 1, pixels), nodata)
    plain = write(tmp_path / "plain.tif", pixels, dtype=dtype, nodata=nodata)
    rasterio.shutil.copy(plain, gdals := tmp_path / "gdal.tif", driver="COG", **options)
    np.testing.assert_array_equal(read(out), read(gdals))
    for ours, theirs in zip(levels_of(out), levels_of(gdals), strict=True):
        np.testing.assert_array_equal(np.ma.getmaskarray(ours), np.ma.getmaskarray(theirs))
        np.testing.assert_allclose(
            ours.compressed(), theirs.compressed(), rtol=0, atol=1 if dtype != "float32" else 0.01
        )
    with rasterio.open(out) as ours, rasterio.open(gdals) as theirs:
        assert (ours.compression, ours.block_shapes) == (theirs.compression, theirs.block_shapes)
    assert out.read_bytes()[:4] == gdals.read_bytes()[:4]


@pytest.mark.parametrize(
    ("dtype", "count", "given", "side"),
    [("uint16", 32, {}, 512), ("uint16", 33, {}, 256), ("float32", 17, {}, 256), ("uint16", 33, SMALL_BLOCKS, 128)],
)
def test_many_bands_get_smaller_blocks(out, dtype, count, given, side):
    written(out, np.ones((count, 2, 2), "float32"), None, Encoding(dtype), given, (256, 256))
    with rasterio.open(out) as cog:
        assert cog.block_shapes[0] == (side, side)


def test_a_cog_that_outgrows_a_tiff_becomes_a_bigtiff_unless_that_is_forbidden(out, monkeypatch):
    monkeypatch.setattr(arranging, "_MOST_TIFF_BYTES", 2**12)
    pixels = np.rint(landscape(count=2)).astype("float32")
    with pytest.raises(geofuse.OutputError, match="over 4 GB"):
        written(out, pixels, None, Encoding("uint16"), SMALL_BLOCKS | {"BIGTIFF": "NO"}, (256, 256))
    written(out, pixels, None, Encoding("uint16"), SMALL_BLOCKS | {"BIGTIFF": "IF_NEEDED"}, (256, 256))
    assert_is_laid_out_as_a_cog(out)
    assert (out.read_bytes()[:4], (read(out) == pixels).all()) == (b"II+\0", True)


@pytest.mark.parametrize("given", [{}, {"COMPRESS": "WEBP", "QUALITY": "100"}])
def test_a_mask_has_gdals_overviews(tmp_path, out, given):
    pixels = np.random.default_rng(0).integers(1, 255, (3, 301, 531)).astype("float32")
    valid = np.broadcast_to(~corner((301, 531)) & (pixels[0] > 100), pixels.shape)
    written(out, pixels, valid, Encoding("uint8", 0, masked=True), SMALL_BLOCKS | given, (256, 256))
    assert_is_laid_out_as_a_cog(out)
    with rasterio.open(plain := write(tmp_path / "plain.tif", pixels, dtype="uint8"), "r+") as dataset:
        dataset.write_mask(valid[0])
    rasterio.shutil.copy(plain, gdals := tmp_path / "gdal.tif", driver="COG", resampling="AVERAGE", **SMALL_BLOCKS)
    for ours, theirs in zip(levels_of(out), levels_of(gdals), strict=True):
        np.testing.assert_array_equal(ours.mask, theirs.mask)
        np.testing.assert_allclose(ours.compressed(), theirs.compressed(), rtol=0, atol=1)


def test_nodata_takes_no_room_in_the_checkpoint(out, monkeypatch):
    pixels, sizes = np.ones((2, 1025, 1025), "float32"), []
    monkeypatch.setattr(
        arranging, "read_into", lambda file, *more: sizes.append(file.seek(0, 2)) or read_into(file, *more)
    )
    written(out, pixels, pixels == 0, Encoding("float32", np.nan), {}, (512, 512))
    assert sizes[0] < pixels.nbytes / 20
    assert all(level.mask.all() for level in levels_of(out))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Its second band holds classes."""
    pixels = np.tile(landscape(count=2), (3, 3))[:, :531, :775]
    pixels[1] = 50 * np.digitize(pixels[1], np.quantile(pixels[1], [0.4, 0.7])) + 50
    with rasterio.open(path := write(tmp_path_factory.mktemp("cog") / "in.tif", pixels), "r+") as dataset:
        dataset.descriptions = "red", "SCL"
    return path


def restored(image, out, **options):
    return geofuse.restore(
        image, out, **{"cog": True, "creation_options": SMALL_BLOCKS, "tile_size": 256} | QUICK | options
    )


@pytest.fixture(scope="module")
def unbroken(image):
    return restored(image, image.with_name("unbroken.tif")).path


def test_only_a_band_of_classes_is_not_averaged(unbroken):
    whole, halved, *others = levels_of(unbroken)
    assert [set(level[1].compressed()) for level in (halved, *others)] == [{50, 100, 150}] * 3
    assert np.diff(halved[0].astype(int)).std() < 0.97 * np.diff(whole[0, ::2, ::2].astype(int)).std()


@pytest.mark.parametrize("options", [{"visual": True}, {"dtype": "uint8"}])
def test_red_green_and_blue_are_stored_as_such(tmp_path, out, options):
    with rasterio.open(image := write(tmp_path / "in.tif", landscape((30, 200)) / 12), "r+") as dataset:
        dataset.descriptions = "red", "green", "blue", "nir"
        dataset.colorinterp = [ColorInterp[name] for name in ("red", "green", "blue", "undefined")]
    restored(image, out, **options)
    assert [fields[PHOTOMETRIC].values[0] for fields in tiff.directories(out.read_bytes())] == [RGB, RGB]
    with rasterio.open(out) as cog:
        assert ColorInterp.alpha not in cog.colorinterp


def test_what_one_pass_cannot_write_is_left_to_gdal(image, unbroken, out):
    restored(image, out, creation_options=SMALL_BLOCKS | {"OVERVIEW_COMPRESS": "LZW"})
    assert_is_laid_out_as_a_cog(out)
    np.testing.assert_array_equal(read(out), read(unbroken))
    with rasterio.open(out, overview_level=0) as halved:
        assert (halved.compression.name, set(halved.read(2).ravel())) == ("lzw", {50, 100, 150})


def test_tiles_in_one_block_follow_each_other(image, out):
    """So the block does not wait in memory, where a run that is stopped would lose it."""
    options = {"creation_options": {"BLOCKSIZE": 256}, "tile_size": 128, "resume": True}
    stopped(image, out, after=4, **options)
    assert restored(image, out, **options).resumed >= 4 / 35


def stopped(image, out, after=None, **options):
    def stop(done, total):
        if done == (after or total):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restored(image, out, progress=stop, **options)
    assert not out.exists()


def test_a_run_resumes_from_any_line_of_its_journal(image, unbroken, tmp_path, out):
    stopped(image, out, resume=True)
    (journal,) = out.parent.glob("*/journal.jsonl")
    lines, shares = journal.read_bytes().splitlines(keepends=True), []
    first = next(at for at, line in enumerate(lines) if b'"level":1' in line and b"offsets" in line)
    for kept in (3, first - 1, first, first + 1, len(lines) - 1, len(lines)):
        folder = shutil.copytree(out.parent, tmp_path / str(kept))
        (folder / journal.relative_to(out.parent)).write_bytes(b"".join(lines[:kept]))
        shares.append(restored(image, folder / out.name, resume=True).resumed)
        assert (folder / out.name).read_bytes() == unbroken.read_bytes()
    assert (shares[0], 0 < shares[2] < 1, shares[-1]) == (0, True, 1)


def test_progress_goes_on_while_the_blocks_are_put_in_order(image, out, monkeypatch):
    monkeypatch.setattr(arranging, "_BATCH_BYTES", 2**16)
    reports = []
    restored(image, out, tile_size=128, progress=lambda *report: reports.append(report))
    assert sorted(reports) == reports
    assert set(reports) == {(done, 39) for done in range(40)}  # 35 tiles


def test_a_disk_without_room_for_two_copies_is_enough(image, unbroken, out, monkeypatch):
    monkeypatch.setattr(arranging, "_BATCH_BYTES", 2**16)
    usage, sizes = shutil.disk_usage(out.parent), []

    def watch(done, total):
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=2**18))
        sizes.extend(file.stat().st_size for file in out.parent.glob("*/image.tif"))

    restored(image, out, progress=watch)
    assert out.read_bytes() == unbroken.read_bytes()
    assert sizes[-1] < max(sizes) / 10


def test_a_disk_that_fills_at_the_end_loses_no_tile(image, unbroken, out, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(geofuse.OutputError, match="free space"):
        patch.setattr(arranging, "read_into", full)
        restored(image, out, resume=True)
    assert not list(out.parent.glob("*/cog.tif"))  # it would keep the disk full, and is of no use
    assert restored(image, out, resume=True).resumed == 1
    assert (list(out.parent.iterdir()), out.read_bytes()) == ([out], unbroken.read_bytes())
