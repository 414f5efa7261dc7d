import numpy as np
import pytest
import rasterio
from scipy import ndimage

import geofuse
from benchmarks.scenes import CBERS_PSF, blur_and_add_noise, degrade, read, write
from geofuse.methods import registry
from geofuse.testing import check_nodata_edge
from geofuse.testing.scenes import MARKS, marked
from tests.support.scenes import corner, landscape, make_pair, rmse, valid_of


@pytest.mark.parametrize("method", registry.names("pansharpen"))
def test_a_flat_pair_has_no_fringe_and_is_valid_only_where_both_are(monkeypatch, method):
    if method not in ("calibrated", "brovey"):  # every mark becomes a mask before a method sees it
        monkeypatch.setattr("geofuse.testing.scenes.MARKS", ("tag", "nan"))
    check_nodata_edge(method)


@pytest.mark.parametrize("how", MARKS)
@pytest.mark.parametrize("method", registry.names("restore"))
def test_a_flat_image_is_restored_without_a_fringe(tmp_path, out, method, how):
    gap = corner((120, 130))
    geofuse.restore(marked(tmp_path / "in.tif", np.full(gap.shape, 100), gap, how), out, method=method, psf_sigma=1.2)
    assert (valid_of(out) == ~gap).all()
    assert np.abs(read(out)[0, ~gap] - 100).max() < 0.01


def test_a_wide_collar_changes_neither_the_measurements_nor_the_interior(pair, tmp_path, out):
    pan = write(tmp_path / "pan.tif", np.pad(read(pair.pan)[0], 160), nodata=0)
    ms = write(tmp_path / "ms.tif", np.pad(read(pair.ms), [(0, 0), (40, 40), (40, 40)]), 4, nodata=0)
    framed, plain = geofuse.pansharpen(pan, ms, out), geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "plain.tif")
    np.testing.assert_allclose(framed.measured["shift"], plain.measured["shift"], atol=0.02)
    inside = read(out)[:, 160:-160, 160:-160]
    assert rmse(inside[:, 40:-40, 40:-40], read(plain.path)[:, 40:-40, 40:-40]) < 1
    assert rmse(inside, pair.truth) < 1.05 * rmse(read(plain.path), pair.truth)


def test_zeros_inside_a_collared_scene_stay_data_and_the_collar_can_be_kept(tmp_path, out):
    image, gap = landscape((100, 100), 1)[0], corner((100, 100))
    image[gap], image[60:70, 60:70] = 0, 0
    source = write(tmp_path / "in.tif", image)
    assert "taken as fill" in geofuse.restore(source, out, psf_sigma=0.6).warnings[0]
    assert (valid_of(out) == ~gap).all()
    assert not geofuse.restore(source, out, psf_sigma=0.6, nodata="none", overwrite=True).warnings
    assert valid_of(out).all()


def test_the_nodata_option_serves_files_without_the_tag(tmp_path, out):
    image = landscape((64, 64), 1)
    image[:, 20:30, 20:30] = 9999
    geofuse.restore(write(tmp_path / "in.tif", image), out, nodata=9999)
    np.testing.assert_array_equal(valid_of(out), image != 9999)


@pytest.mark.parametrize("dtype", ["uint16", "int16", "float32"])
@pytest.mark.parametrize("method", registry.names("pansharpen"))
def test_dark_pixels_beside_a_bright_edge_stay_valid_and_positive(tmp_path, out, method, dtype):
    truth = np.where(corner((128, 128), size=1), 1.0, 9000) * np.ones((3, 1, 1))
    scene = make_pair(tmp_path, truth, dtype=dtype, nodata=0)
    geofuse.pansharpen(scene.pan, scene.ms, out, method=method)
    assert valid_of(out).all()
    assert 0 < read(out).min() <= read(out).max() < 11_000


def test_negative_values_are_data(pair, tmp_path, out):
    ms = write(tmp_path / "ms.tif", read(pair.ms) - 900, 4, "int16")
    expected = read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "plain.tif").path) - 900
    np.testing.assert_allclose(read(geofuse.pansharpen(pair.pan, ms, out).path), expected, atol=1)


def test_ground_that_a_far_shifted_ms_never_saw_is_nodata(tmp_path, out):
    truth = landscape((320, 320))
    ms = write(tmp_path / "ms.tif", degrade(truth, 4, 0.3, (0, 60)), 4)
    geofuse.pansharpen(write(tmp_path / "pan.tif", truth.mean(axis=0)), ms, out)
    # Four MS pixels of the strip take the nearest colour.
    np.testing.assert_array_equal(valid_of(out), np.broadcast_to(np.arange(320) >= 60 - 16, truth.shape))


def test_a_scene_without_a_valid_pixel_is_refused(pair, tmp_path, out):
    empty = write(tmp_path / "empty.tif", np.zeros(pair.truth.shape[1:]), nodata=0)
    with pytest.raises(geofuse.InputError, match="no pixel is valid"):
        geofuse.pansharpen(empty, pair.ms, out)
    with pytest.raises(geofuse.InputError, match="no valid pixel"):
        geofuse.restore(empty, out)
    assert not out.exists()


@pytest.mark.parametrize(("tag", "option"), [(None, None), (-3.4e38, None), (None, -3.4028235e38)])
def test_the_lowest_float_is_fill_however_it_is_declared(pair, tmp_path, out, tag, option):
    bands = read(pair.ms)
    bands[:, :10] = np.finfo(np.float32).min
    geofuse.pansharpen(pair.pan, write(tmp_path / "ms.tif", bands, 4, "float32", nodata=tag), out, nodata=option)
    assert (valid_of(out) == (np.arange(256) >= 40)[:, None]).all()
    assert rmse(read(out)[:, 40:], pair.truth[:, 40:]) < 0.1 * pair.truth.mean()


@pytest.mark.parametrize("separate", [False, True])
def test_a_collar_is_zero_in_every_band_but_its_edge_differs_by_band(pair, tmp_path, out, separate):
    def valid(bands):
        files = [write(tmp_path / f"{i}.tif", part, 4) for i, part in enumerate(bands if separate else [bands])]
        return valid_of(geofuse.pansharpen(pair.pan, files, out, overwrite=True).path)

    bands = read(pair.ms)
    bands[3, :, :20] = 0  # water
    assert valid(bands).all()
    bands[:, :, :18], bands[1] = 0, 0
    assert (valid(bands) == (np.arange(288) >= 80)).all()


@pytest.mark.parametrize("gaps", ["edge", "lines"])
def test_restoration_does_no_harm_beside_nodata(tmp_path, out, gaps):
    truth = landscape(count=1)[0]
    observed, _ = blur_and_add_noise(truth, 40)
    gap = corner(truth.shape, 0.7, 0.8) if gaps == "edge" else np.indices(truth.shape)[0] % 8 == 0
    geofuse.restore(marked(tmp_path / "in.tif", observed, gap, "nan"), out, psf_sigma=CBERS_PSF)
    beside = ndimage.binary_dilation(gap, iterations=2) & ~gap
    assert rmse(read(out)[0, beside], truth[beside]) < rmse(observed[beside], truth[beside])


def test_a_nir_band_that_gdal_tagged_as_alpha_is_data(tmp_path, out):
    scene = make_pair(tmp_path, landscape() / 12 + 300 * corner((256, 288), size=1.2), dtype="uint8")
    with rasterio.open(scene.ms) as ms:
        assert ms.colorinterp[3].name == "alpha"
    with rasterio.open(geofuse.pansharpen(scene.pan, scene.ms, out).path) as fused:
        assert [colour.name for colour in fused.colorinterp] == ["red", "green", "blue", "undefined"]
        assert fused.read_masks().all()


def test_dark_water_that_meets_the_collar_stays_data(pair, tmp_path, out):
    bands = read(pair.ms)
    bands[:, :, :18], bands[3, 10:30, :50] = 0, 0
    geofuse.pansharpen(pair.pan, write(tmp_path / "ms.tif", bands, 4), out)
    assert (valid_of(out) == (np.arange(288) >= 72)).all()


def test_each_band_and_the_pan_may_mark_nodata_in_its_own_way(pair, tmp_path, out):
    gaps = np.zeros((4, 64, 72), bool)
    for index in range(4):
        gaps[index, 10 * index + 5 : 10 * index + 12, 20:40] = True
    hows = "tag", "nan", "mask", "msk file"
    ms = [
        marked(tmp_path / f"{how}.tif", *each, how, 4)
        for *each, how in zip(read(pair.ms) + 300, gaps, hows, strict=True)
    ]
    pan_gap = corner((256, 288))
    geofuse.pansharpen(marked(tmp_path / "pan.tif", read(pair.pan), pan_gap, "collar"), ms, out)
    valid = ~pan_gap & ~np.kron(gaps.any(axis=0), np.ones((4, 4), bool))
    assert (valid_of(out) == valid).all()
    assert rmse(read(out)[:, valid], pair.truth[:, valid] + 300) < 0.07 * pair.truth.mean()


@pytest.mark.parametrize("end", ["min", "max"])
@pytest.mark.parametrize("dtype", [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)])
def test_every_integer_type_works_with_nodata_at_either_end_of_its_range(tmp_path, out, dtype, end):
    truth, gap, fill = landscape((96, 96), 3) / 25, corner((24, 24)), getattr(np.iinfo(dtype), end)
    scene = make_pair(tmp_path, truth, dtype=dtype)
    with rasterio.open(scene.ms, "r+") as ms:
        ms.write(np.where(gap, np.dtype(dtype).type(fill), ms.read()))
    bands = "".join(f'<PAMRasterBand band="{i}"><NoDataValue>{fill}</NoDataValue></PAMRasterBand>' for i in (1, 2, 3))
    (tmp_path / "ms.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")  # rasterio cannot write them all
    with rasterio.open(geofuse.pansharpen(scene.pan, scene.ms, out).path) as fused:
        assert fused.dtypes[0] == dtype
    valid = ~np.kron(gap, np.ones((4, 4), bool))
    assert (valid_of(out) == valid).all()
    assert rmse(read(out)[:, valid], truth[:, valid]) < 0.07 * truth.mean()


@pytest.mark.parametrize(("dtype", "opaque"), [("uint16", 2047), ("float32", 1)])
def test_an_alpha_band_masks_whatever_value_it_has_for_opaque(tmp_path, out, dtype, opaque):
    gap = corner((64, 64))
    bands = np.vstack([landscape((64, 64), 3), opaque * ~gap[None]])
    geofuse.restore(write(tmp_path / "in.tif", bands, dtype=dtype, photometric="RGB", alpha="YES"), out)
    np.testing.assert_array_equal(valid_of(out), [~gap] * 3)


def test_an_untagged_band_has_its_collar_beside_a_tagged_one(pair, tmp_path, out):
    first, second = corner((64, 72)), corner((64, 72))[::-1]
    bands = [
        marked(tmp_path / f"{how}.tif", read(pair.ms)[0], gap, how, 4)
        for gap, how in ((first, "collar"), (second, "tag"))
    ]
    assert (
        valid_of(geofuse.pansharpen(pair.pan, bands, out).path) == ~np.kron(first | second, np.ones((4, 4), bool))
    ).all()
