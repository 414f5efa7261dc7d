"""Pairs in other CRSs, on rotated or skewed grids and in sensor geometry; and --bounds."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from rasterio import warp
from rasterio.crs import CRS
from rasterio.transform import RPCTransformer
from scipy import ndimage

import geofuse
from benchmarks.scenes import degrade, read, write
from geofuse.cli import main
from tests.support.geometry import place_of, raw, rpcs
from tests.support.scenes import corner, landscape, placed, rmse, valid_of

UTM = "EPSG:32723"
TRUTH = landscape((320, 352))
CORE = np.s_[:, 16:-16, 16:-16]


def seen(transform, shape, crs=UTM, pan=None, sigma=1.976):
    """Return the truth as a sensor with this grid sees it, and 0 beyond it."""
    x, y = transform @ tuple(np.indices(shape)[::-1].reshape(2, -1) + 0.5)
    cols, rows = ~(pan or placed(1)) @ tuple(np.array(warp.transform(crs, UTM, x, y)))
    blurred = ndimage.gaussian_filter(TRUTH, (0, *np.broadcast_to(sigma, 2)), mode="nearest")
    bands = [ndimage.map_coordinates(band, [rows - 0.5, cols - 0.5], mode="nearest") for band in blurred]
    return (np.array(bands) * ((rows > -2) & (rows < 322) & (cols > -2) & (cols < 354))).reshape(-1, *shape)


def about_the_middle(change):
    return placed(1) @ Affine.translation(176, 160) @ change @ Affine.translation(-70, -70)


def in_crs(crs):
    transform, _, _ = warp.calculate_default_transform(UTM, crs, 140, 140, 499_896, 7_999_560, 500_456, 8_000_120)
    return transform, crs


@pytest.fixture(scope="module")
def pan(tmp_path_factory):
    return write(tmp_path_factory.mktemp("geometry") / "pan.tif", TRUTH.mean(axis=0))


@pytest.fixture(scope="module")
def plain(pan):
    """The result where the grids are as simple as can be."""
    ms = write(pan.with_name("ms.tif"), degrade(TRUTH, 4, 0.3), 4)
    return geofuse.pansharpen(pan, ms, pan.with_name("plain.tif")).path


def assert_as_good(path, other):
    assert valid_of(path)[CORE].all()
    assert rmse(read(path)[CORE], TRUTH[CORE]) < 1.05 * rmse(read(other)[CORE], TRUTH[CORE])


def warped_first(pan, *files):
    """Return what a user would get by warping each file onto a simple grid with GDAL."""
    bands = []
    for file in files:
        with rasterio.open(file) as ms:
            bands.append(np.zeros((ms.count, 80, 88)))
            target = {"dst_transform": placed(4), "dst_crs": UTM, "resampling": warp.Resampling.lanczos}
            warp.reproject(rasterio.band(ms, ms.indexes), bands[-1], **target)
    simple = write(files[0].with_name("warped.tif"), np.vstack(bands), 4)
    return geofuse.pansharpen(pan, simple, simple.with_name("by hand.tif")).path


GRIDS = {
    "next zone": in_crs("EPSG:32724"),
    "other hemisphere": in_crs("EPSG:32623"),
    "other datum": in_crs("EPSG:29193"),
    "degrees": in_crs("EPSG:4326"),
    "web mercator": in_crs("EPSG:3857"),
    "slightly rotated": (about_the_middle(Affine.rotation(0.2) @ Affine.scale(4)), UTM),
    "rotated": (about_the_middle(Affine.rotation(33) @ Affine.scale(4)), UTM),
    "rotated by 90": (about_the_middle(Affine.rotation(90) @ Affine.scale(4)), UTM),
    "rotated by 180": (about_the_middle(Affine.rotation(180) @ Affine.scale(4)), UTM),
    "skewed": (about_the_middle(Affine.shear(12, -5) @ Affine.scale(3.7, 4.1)), UTM),
    "oblong pixels": (about_the_middle(Affine.scale(3.3, 4.1)), UTM),
}


@pytest.mark.parametrize("align", ["auto", "none"])
@pytest.mark.parametrize("grid", GRIDS)
def test_an_ms_on_any_grid_is_fused_onto_the_pans_at_any_tile_size(pan, plain, tmp_path, out, grid, align):
    transform, crs = GRIDS[grid]
    ms = write(tmp_path / "ms.tif", seen(transform, (140, 140), crs), transform=transform, crs=crs, nodata=0)
    reprojected = geofuse.pansharpen(pan, ms, out, align=align).measured["reprojected"]
    with rasterio.open(out) as fused:
        assert (fused.crs, fused.transform, fused.shape) == (UTM, placed(1), TRUTH.shape[1:])
    assert_as_good(out, warped_first(pan, ms) if reprojected and grid != "rotated by 90" else plain)
    tiled = geofuse.pansharpen(pan, ms, tmp_path / "tiled.tif", align=align, tile_size=53).path
    assert np.abs(read(tiled) - read(out)).max() <= 1


def test_reprojection_agrees_with_gdals_warper_and_leaves_no_fringe_at_a_collar(pan, tmp_path, out):
    transform, crs = GRIDS["next zone"]
    bands = seen(transform, (140, 140), crs, sigma=6) * ~corner((140, 140), size=0.8)
    ms = write(tmp_path / "ms.tif", bands, transform=transform, crs=crs)
    geofuse.pansharpen(pan, ms, out, method="interpolate", align="none")
    expected = np.zeros_like(TRUTH)
    places = {"src_transform": transform, "src_crs": crs, "dst_transform": placed(1), "dst_crs": UTM}
    warp.reproject(read(ms), expected, **places, resampling=warp.Resampling.cubic, src_nodata=0)
    valid, inner = valid_of(out)[0], ndimage.minimum_filter(expected[0] > 0, 25, mode="constant")
    assert (valid != (expected[0] > 0)).mean() < 0.01
    assert rmse(read(out)[:, inner], expected[:, inner]) < 1.5
    assert read(out)[:, valid].min() > 0.95 * bands[bands > 0].min()


def test_a_crs_in_another_spelling_is_not_reprojected(pan, plain, tmp_path, out):
    spelled = CRS.from_proj4("+proj=tmerc +lon_0=-45 +k=0.9996 +x_0=500000 +y_0=10000000 +datum=WGS84")
    ms = write(tmp_path / "ms.tif", degrade(TRUTH, 4, 0.3), 4, crs=spelled)
    assert not geofuse.pansharpen(pan, ms, out).measured["reprojected"]
    np.testing.assert_allclose(read(out), read(plain), atol=1)


def test_a_pair_that_is_rotated_as_one_keeps_its_grid(plain, tmp_path, out):
    rotated = placed(1) @ Affine.rotation(-14)
    pan = write(tmp_path / "pan.tif", TRUTH.mean(axis=0), transform=rotated)
    geofuse.pansharpen(
        pan, write(tmp_path / "ms.tif", degrade(TRUTH, 4, 0.3), transform=rotated @ Affine.scale(4)), out
    )
    with rasterio.open(out) as fused:
        assert fused.transform.almost_equals(rotated)
    np.testing.assert_allclose(read(out), read(plain), atol=1)


@pytest.mark.parametrize("grid", [(placed(4, -6, -2), UTM), (placed(5, -6, -2), UTM), GRIDS["next zone"]])
def test_a_band_on_a_grid_of_its_own_is_laid_on_the_others(pan, plain, tmp_path, out, grid):
    odd = write(tmp_path / "odd.tif", seen(grid[0], (140, 140), grid[1])[3], transform=grid[0], crs=grid[1])
    ms = write(tmp_path / "ms.tif", degrade(TRUTH[:3], 4, 0.3), 4)
    assert "odd.tif: is not on the pixel grid" in geofuse.pansharpen(pan, [ms, odd], out).warnings[0]
    assert_as_good(out, warped_first(pan, ms, odd))


@pytest.mark.parametrize("model", ["RPCs", "GCPs"])
def test_a_level_1b_pair_is_fused_in_sensor_geometry_and_can_still_be_placed(plain, tmp_path, out, model):
    pan = raw(tmp_path / "pan.tif", TRUTH.mean(axis=0), model)
    ms = raw(tmp_path / "ms.tif", degrade(TRUTH, 4, 0.3)[:, 3:, 5:], model, 4, (12, 20))
    measured = geofuse.pansharpen(pan, ms, out, align="none").measured
    assert (measured["matched_by"], measured["reprojected"]) == (model, False)
    assert rmse(read(out)[CORE], read(plain)[:, 12:, 20:][CORE]) < 3
    with rasterio.open(pan) as before, rasterio.open(out) as after:
        assert after.transform.is_identity
        np.testing.assert_allclose(place_of(after, 100, 100), place_of(before, 112, 120), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("bend", "reprojected"), [(0.003, False), (0.05, True)])
def test_where_two_rpc_models_bend_apart_the_difference_is_followed(plain, tmp_path, out, bend, reprojected):
    with (
        RPCTransformer(rpcs(4, bend=bend), RPC_PIXEL_ERROR_THRESHOLD="0.0001") as of_ms,
        RPCTransformer(rpcs()) as of_pan,
    ):
        ground = of_ms.xy(*np.indices((80, 88)).reshape(2, -1), np.full(80 * 88, 500))
        places = np.reshape(of_pan.rowcol(*ground, np.full(80 * 88, 500), op=np.positive), (2, 80, 88)) - 0.5
    bands = np.stack(
        [ndimage.map_coordinates(ndimage.gaussian_filter(b, 1.976), places, mode="nearest") for b in TRUTH]
    )
    pan, ms = (
        raw(tmp_path / "pan.tif", TRUTH.mean(axis=0), "RPCs"),
        raw(tmp_path / "ms.tif", bands, "RPCs", 4, bend=bend),
    )
    assert geofuse.pansharpen(pan, ms, out, align="none").measured["reprojected"] == reprojected
    unbent = raw(tmp_path / "unbent.tif", bands, "RPCs", 4)
    ignored = geofuse.pansharpen(pan, unbent, tmp_path / "ignored.tif", align="none").path
    error, if_ignored = (rmse(read(path)[CORE], TRUTH[CORE]) for path in (out, ignored))
    assert error < if_ignored * (0.5 if reprojected else 1)
    if not reprojected:
        assert_as_good(out, plain)


def test_a_raw_image_is_not_paired_with_an_orthoimage(pan, tmp_path, out):
    with pytest.raises(geofuse.InputError, match=r"ms\.tif: is in sensor geometry"):
        geofuse.pansharpen(pan, raw(tmp_path / "ms.tif", degrade(TRUTH, 4, 0.3), "RPCs", 4), out)


@pytest.mark.parametrize("bounds", ["500040 7999800 500200 7999950", "500040.3,7999800,500199.5,7999950"])
@pytest.mark.parametrize("job", ["pansharpen", "restore"])
def test_bounds_cut_the_whole_result(pan, plain, tmp_path, out, job, bounds):
    inputs = [pan, pan.with_name("ms.tif")][: 1 + (job == "pansharpen")]
    whole = plain if job == "pansharpen" else geofuse.restore(pan, tmp_path / "whole.tif").path
    assert (
        CliRunner().invoke(main, [job, "--bounds", *bounds.split(), *map(str, inputs), "-o", str(out)]).exit_code == 0
    )
    with rasterio.open(out) as cut:
        assert cut.bounds == (500040, 7999800, 500200, 7999950)
    np.testing.assert_allclose(read(out), read(whole)[:, 50:200, 40:200], atol=1)


def test_bounds_are_clipped_to_the_scene_and_refused_outside_it(pan, out):
    assert read(geofuse.restore(pan, out, bounds=(0, 7999900, 500100, 9e6)).path).shape == (1, 100, 100)
    with pytest.raises(geofuse.InputError, match="within 500000 7999680 500352 8000000"):
        geofuse.restore(pan, out, bounds=(-46, -19, -44, -17), overwrite=True)


@pytest.mark.parametrize("model", ["RPCs", "GCPs"])
def test_in_sensor_geometry_bounds_are_on_the_ground_or_in_pixels(tmp_path, out, model):
    image = raw(tmp_path / "in.tif", TRUTH[0], model)
    geofuse.restore(image, out, bounds=(30, 20, 130, 70))
    with rasterio.open(image) as before, rasterio.open(out) as after:
        assert after.shape == (50, 100)
        np.testing.assert_allclose(place_of(after, 5, 5), place_of(before, 25, 35), rtol=0, atol=1e-7)
        (left, top), (right, bottom) = place_of(before, 100, 100), place_of(before, 200, 200)
    arguments = [
        "restore",
        str(image),
        "-o",
        str(out),
        "--overwrite",
        "--bounds",
        *map(str, (left, bottom, right, top)),
    ]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert 100**2 <= read(out).size < 130**2


@pytest.mark.parametrize("saved", ["whole", "with a BOM", "cut short"])
def test_rpcs_are_read_from_a_text_file_however_it_was_saved(tmp_path, out, saved):
    image = write(tmp_path / "in.tif", TRUTH[0], transform=None, crs=None, rpcs=rpcs(), rpctxt="YES", profile="GeoTIFF")
    (sidecar,) = tmp_path.glob("*.TXT")
    text = sidecar.read_text()
    text = text[text.index("LINE_OFF") :]
    sidecar.write_text(text[:300] if saved == "cut short" else text, "utf-8" if saved == "whole" else "utf-8-sig")
    warnings = geofuse.restore(image, out, psf_sigma=0.5).warnings
    with rasterio.open(out) as restored:
        if saved == "cut short":
            assert restored.rpcs is None and "in_RPC.TXT" in warnings[0]
        else:
            assert (restored.rpcs.line_num_coeff, warnings) == (rpcs().line_num_coeff, [])


def test_a_part_takes_its_share_of_the_rpb_and_an_output_beside_one_gets_a_warning(tmp_path, out):
    write(tmp_path / "a.tif", TRUTH[0], transform=None, crs=None, rpcs=rpcs(), rpb="YES").unlink()
    (tmp_path / "a.TIL").write_text('filename = "a_R2C2.tif";\nULColOffset = 200;\nULRowOffset = 100;\n')
    part = write(tmp_path / "a_R2C2.tif", TRUTH[0, 100:, 200:], transform=None, crs=None)
    with rasterio.open(geofuse.restore(part, out).path) as restored:
        assert (restored.rpcs.line_off, restored.rpcs.samp_off) == (rpcs().line_off - 100, rpcs().samp_off - 200)
    assert "a.RPB" in geofuse.restore(part, tmp_path / "a.tiff", psf_sigma=0.5).warnings[0]
