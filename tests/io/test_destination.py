"""What an output may replace, and what is said when it cannot be written."""

import errno
import os
import shutil
import tempfile
from types import SimpleNamespace

import pytest
import rasterio.shutil
from rasterio.errors import RasterioIOError

import geofuse
from benchmarks.scenes import write
from geofuse.io.output.destination import check_destination
from geofuse.io.output.spec import writing
from geofuse.ops.jit import kernel
from tests.support import items, products
from tests.support.scenes import landscape

LANDSAT, MAXAR = "LC08_L1TP_219076_20200101_20200113_02_T1", "0561_01/056112345010_01_P001"
QUICK = {"psf_sigma": 0.6, "noise": 1, "destripe": "none", "method": "wiener", "overwrite": True}


@pytest.mark.parametrize(
    ("given", "target", "is_kin"),
    [
        (f"{LANDSAT}_B8.TIF", f"{LANDSAT}_B10.TIF", True),
        (f"{LANDSAT}_B8.TIF", f"{LANDSAT}_QA_PIXEL.TIF", True),
        (f"{LANDSAT}_B8.TIF", "browse.tif", True),
        (f"{MAXAR}_PAN/a.TIF", f"{MAXAR}_MUL/b.TIF", True),
        (f"{MAXAR}_PAN/a.TIF", "0561_01/GIS_FILES/order.shp", True),
        ("p/IMG_PHR1A_P_001/a.TIF", "p/INDEX.HTM", True),
        ("s.SAFE/GRANULE/L2A_T33UUB_A1/IMG_DATA/R10m/a.jp2", "s.SAFE/manifest.safe", True),
        ("B02.tif", "SCL.tif", True),
        ("town_pan.tif", "town_nir.tif", True),
        (f"{LANDSAT}_B8.TIF", "mine.tif", False),
        (f"{LANDSAT}_B8.TIF", f"results/{LANDSAT}_B8.TIF", False),
        (f"{MAXAR}_PAN/a.TIF", "0561_01/mine.tif", False),
        ("town_pan.tif", "village_pan.tif", False),
        ("frame.tif", "red.tif", False),
        (f"{LANDSAT}_B8.TIF", f"{LANDSAT}_SAA.TIF", True),
        (f"{LANDSAT}_B8.TIF", "town_20200101.tif", False),
        ("town_3550308.gpkg", "town_3550308.tif", False),
    ],
)
def test_overwrite_spares_the_other_files_of_an_inputs_product(tmp_path, given, target, is_kin):
    for name in given, target:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    if is_kin:
        with pytest.raises(geofuse.OutputError, match="same product"):
            check_destination(tmp_path / target, [str(tmp_path / given)], overwrite=True)
    else:
        assert check_destination(tmp_path / target, [str(tmp_path / given)], overwrite=True)


def test_in_a_products_folder_only_the_users_own_files_are_replaced(tmp_path):
    band = write(tmp_path / f"{LANDSAT}_B8.TIF", landscape((64, 64), count=1), nodata=0)
    (tmp_path / "index.html").write_text("<html>The vendor's</html>")
    with pytest.raises(geofuse.OutputError, match="same product"):
        check_destination(tmp_path / "index.html", [str(band), str(tmp_path)], overwrite=True)
    (tmp_path / "mine.tif").write_text("Another program's")
    assert check_destination(tmp_path / "mine.tif", [str(band), str(tmp_path)], overwrite=True)
    for _ in range(2):
        geofuse.restore(band, tmp_path / f"{LANDSAT}_B8_sharp.TIF", **QUICK)
        geofuse.compare(band, out=tmp_path / f"{LANDSAT}.html", methods="wiener", overwrite=True)


def test_an_items_other_assets_are_spared(tmp_path):
    products.wpm(tmp_path)
    item, flags = items.wpm_item(), write(tmp_path / "flags.tif", landscape((8, 8), count=1))
    item["assets"]["flags"] = {"href": flags.name, "roles": ["metadata"]}
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.pansharpen(items.save(tmp_path / "item.json", item), out=flags, overwrite=True)


def test_the_source_of_a_reference_vrt_is_an_input(pair, tmp_path):
    source = shutil.copy(pair.pan, tmp_path / "source.tif")
    rasterio.shutil.copy(source, tmp_path / "reference.vrt", driver="VRT")
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.register(tmp_path / "reference.vrt", pair.pan, source, overwrite=True)


@pytest.mark.parametrize(
    ("error", "free", "words"),
    [
        (OSError(errno.ENOSPC, "Full"), 2**40, "free space"),
        (OSError(errno.EACCES, "Denied"), 0, "permissions"),
        (OSError(errno.EFBIG, "Large"), 0, "larger files"),
        (RasterioIOError(f"a.tif: {os.strerror(errno.EROFS)}"), 0, "may be written to"),
        (RasterioIOError("TIFFAppendToStrip:Write error at scanline 0"), 100, "free space"),
        (SystemError("Unknown GDAL Error"), 100, "free space"),
        (RasterioIOError("TIFFAppendToStrip:Write error at scanline 0"), 2**40, "TIFFAppendToStrip"),
        (RasterioIOError("ZSTD_compressStream failed"), 100, "ZSTD"),
    ],
)
def test_a_failed_write_names_its_own_cause(out, monkeypatch, error, free, words):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    with pytest.raises(geofuse.OutputError, match=words) as caught, writing(out):
        raise error
    assert ("free space" in str(caught.value)) == (words == "free space")
    assert not list(out.parent.iterdir())


def test_no_folder_is_tried_with_tempfile_which_windows_would_repeat_for_hours(out, monkeypatch):
    tried = []
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **where: tried.append(where))
    check_destination(out, [], overwrite=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(out.parent))
    assert kernel(lambda: 1)() == 1
    assert not tried
