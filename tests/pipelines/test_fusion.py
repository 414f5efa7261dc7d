"""What the methods measure and produce, on scenes with a known truth."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from scipy import ndimage

import geofuse
from benchmarks.scenes import degrade, read, write
from geofuse.methods import registry
from geofuse.ops.observation import Optics
from tests.support.scenes import landscape, make_pair, placed, rmse

CORE = np.s_[:, 16:-16, 16:-16]


def error(result, truth):
    return rmse(read(result.path)[CORE], truth[CORE])


@pytest.mark.parametrize(
    ("ratio", "gain", "shift"),
    [(4, 0.18, (0, 0)), (4, 0.45, (11.5, -12)), (2, 0.3, (0.6, 3.3)), (8, 0.05, (-11, 1.5)), (3.2, 0.3, (40, -25))],
)
def test_shift_and_blur_are_measured(tmp_path, out, ratio, gain, shift):
    scene = make_pair(tmp_path, landscape((384, 416)), ratio, gain, shift)
    measured = geofuse.pansharpen(scene.pan, scene.ms, out).measured
    np.testing.assert_allclose(measured["shift"], shift, atol=0.02 * ratio)
    np.testing.assert_allclose(measured["mtf_at_nyquist"], gain, atol=0.02)


def test_a_band_that_is_off_the_others_is_moved_toward_the_pan(tmp_path, out):
    truth = landscape(count=1) * np.array([0.8, 1, 1.2, 0.9])[:, None, None]
    ms = np.stack([degrade(band, 4, 0.3, (0, 1.5 * (index == 3))) for index, band in enumerate(truth)])
    result = geofuse.pansharpen(write(tmp_path / "pan.tif", truth[1]), write(tmp_path / "ms.tif", ms, 4), out)
    np.testing.assert_allclose([band["shift"][1] for band in result.measured["bands"]], [0, 0, 0, 1.5], atol=0.25)


def test_calibrated_beats_the_baselines_and_needs_its_alignment(pair, out):
    def run(**options):
        return error(geofuse.pansharpen(pair.pan, pair.ms, out, overwrite=True, **options), pair.truth)

    assert run() < 0.8 * run(method="brovey") < 0.8 * run(method="interpolate")
    assert run() < 0.5 * run(align="none")


def curved_scene(folder, glare=0, scale=1):
    """With a cloud of ``glare`` pixels a side, which saturates the pan."""
    pan = landscape(count=1)[0]
    pan[20 : 20 + glare, 20 : 20 + glare] = 5000
    truth, clipped = scale * np.stack([pan, 30 * np.sqrt(pan), pan**2 / 1000]), scale * pan.clip(max=4095)
    ms = write(folder / "ms.tif", degrade(truth, 4, 0.3), 4, "int32")
    return (write(folder / "pan.tif", clipped, dtype="int32"), ms), truth


def test_a_band_that_is_curved_in_the_pan_gains_from_the_second_order_term(tmp_path, out, monkeypatch):
    files, truth = curved_scene(tmp_path)
    with_term = error(geofuse.pansharpen(*files, out), truth)
    monkeypatch.setattr("geofuse.methods.pansharpen.second_order._WORTH_IT", np.inf)
    assert with_term < 0.8 * error(geofuse.pansharpen(*files, out, overwrite=True), truth)


@pytest.mark.parametrize("glare", [0, 30])
@pytest.mark.usefixtures("own_calibration")
def test_bands_fused_together_or_one_by_one_get_the_same_second_order_term(tmp_path, out, monkeypatch, glare):
    files, _ = curved_scene(tmp_path, glare)
    monkeypatch.setattr("geofuse.estimation.optics._SAME_OPTICS", np.inf)
    together = read(geofuse.pansharpen(*files, out, dtype="float32").path)
    monkeypatch.setattr(Optics, "__eq__", lambda one, other: one is other)
    apart = read(geofuse.pansharpen(*files, out, dtype="float32", overwrite=True).path)
    assert 0 < np.abs(apart - together).max() < 1e-5 * together.max()


@pytest.mark.usefixtures("own_calibration")
def test_saturation_elsewhere_in_a_tile_changes_no_dn_of_millions(tmp_path, out, monkeypatch):
    files, _ = curved_scene(tmp_path, glare=30, scale=2000)
    monkeypatch.setattr("geofuse.estimation.optics._SAME_OPTICS", np.inf)
    whole, tiled = (read(geofuse.pansharpen(*files, out, tile_size=size, overwrite=True).path) for size in (512, 128))
    assert np.abs(tiled - whole)[:, 128:].max() <= 1


@pytest.mark.parametrize(("name", "side", "value"), [("ms", 1, 65535), ("ms", 1, -9999), ("pan", 4, 65535)])
def test_a_few_wild_pixels_do_not_spoil_the_rest(pair, tmp_path, out, name, side, value):
    images = {"pan": read(pair.pan), "ms": read(pair.ms)}
    images[name][:, 8 : 8 + side, 8 : 8 + side] = value
    pan, ms = write(tmp_path / "pan.tif", images["pan"]), write(tmp_path / "ms.tif", images["ms"], 4, "int32")
    expected = read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "clean.tif").path)
    assert rmse(read(geofuse.pansharpen(pan, ms, out).path)[:, 100:], expected[:, 100:]) < 2


def test_interpolate_is_gdals_cubic_resampling(pair, out):
    geofuse.pansharpen(pair.pan, pair.ms, out, method="interpolate", align="none")
    with rasterio.open(pair.ms) as ms:
        expected = ms.read(out_shape=pair.truth.shape, resampling=Resampling.cubic)
    np.testing.assert_allclose(read(out)[CORE], expected[CORE], atol=1)


def test_unmatched_brovey_is_gdals_pansharpening(pair, out):
    bands = "".join(
        f'<SpectralBand dstBand="{i}"><SourceFilename>{pair.ms}</SourceFilename><SourceBand>{i}</SourceBand>'
        "</SpectralBand>"
        for i in range(1, 5)
    )
    expected = read(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions>'
        "<AlgorithmOptions><Weights>0.1,0.2,0.3,0.4</Weights></AlgorithmOptions>"
        f"<PanchroBand><SourceFilename>{pair.pan}</SourceFilename><SourceBand>1</SourceBand></PanchroBand>"
        f"{bands}</PansharpeningOptions></VRTDataset>"
    )
    parameters = {"match": "none", "weights": "0.1,0.2,0.3,0.4"}
    geofuse.pansharpen(pair.pan, pair.ms, out, method="brovey", align="none", parameters=parameters)
    np.testing.assert_allclose(read(out)[CORE], expected[CORE], atol=2)


@pytest.mark.parametrize("method", registry.names("pansharpen"))
def test_band_means_survive_a_pan_in_other_units(pair, tmp_path, out, method):
    geofuse.pansharpen(write(tmp_path / "pan.tif", 10 * read(pair.pan) + 300), pair.ms, out, method=method)
    np.testing.assert_allclose(read(out).mean(axis=(1, 2)), pair.truth.mean(axis=(1, 2)), rtol=0.01)


@pytest.mark.parametrize("method", registry.names("pansharpen"))
@pytest.mark.parametrize("unit", [1e-4, 1e-9, 1e6])
def test_reflectance_gives_the_result_of_dn_scaled(pair, tmp_path, out, method, unit):
    pan = write(tmp_path / "pan.tif", read(pair.pan) * unit, dtype="float32")
    ms = write(tmp_path / "ms.tif", read(pair.ms) * unit, 4, dtype="float32")
    dn = read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "dn.tif", method=method).path)
    np.testing.assert_allclose(read(geofuse.pansharpen(pan, ms, out, method=method).path) / unit, dn, atol=1)


@pytest.mark.parametrize(
    ("upsample", "method"),
    [("cubic", "calibrated"), *(("repeat", m) for m in ("calibrated", "wiener", "pocs", "mtf-glp"))],
)
def test_an_upsampled_ms_is_sharpened_nearly_as_well_as_the_original(pair, tmp_path, out, upsample, method):
    big = ndimage.zoom(read(pair.ms), (1, 4, 4), order=3 * (upsample == "cubic"), grid_mode=True, mode="reflect")
    big[0, 30, 30] += 1
    ms = write(tmp_path / "big.tif", big[:, 1:, 2:], transform=placed(1, east=2, south=1))
    result = geofuse.pansharpen(pair.pan, ms, out, method=method)
    native = geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "native.tif", method=method)
    assert result.measured["ms_enlarged_by"] == [4, 4]
    assert error(result, pair.truth[:, 1:, 2:]) < 1.1 * error(native, pair.truth)


def test_unrelated_images_keep_their_georeferencing_and_take_no_false_detail(pair, tmp_path, out):
    other = write(tmp_path / "other.tif", landscape(seed=5)[0])
    with pytest.warns(geofuse.GeofuseWarning, match="too little detail"):
        result = geofuse.pansharpen(other, pair.ms, out)
    plain = geofuse.pansharpen(other, pair.ms, tmp_path / "plain.tif", method="interpolate")
    assert (result.measured["calibrated"], result.measured["shift"]) == (False, [0, 0])
    assert error(result, pair.truth) < 1.15 * error(plain, pair.truth)


def test_output_is_the_common_area_on_the_pans_grid(tmp_path, out):
    truth = landscape((204, 203))
    pan = write(tmp_path / "pan.tif", truth.mean(axis=0), 2)
    ms = write(tmp_path / "ms.tif", degrade(truth[:, 3:, 6:], 4, 0.3)[:, :45], transform=placed(8, east=12, south=6))
    result = geofuse.pansharpen(pan, ms, out)
    with rasterio.open(out) as fused:
        assert (fused.shape, fused.transform, fused.crs) == ((180, 196), placed(2, east=12, south=6), "EPSG:32723")
    np.testing.assert_allclose(result.measured["shift"], 0, atol=0.05)


def test_a_spot_keeps_its_map_position_across_a_half_pixel_offset(tmp_path, out):
    def spot(transform, side):
        x, y = transform @ tuple(np.indices((side, side))[::-1] + 0.5)
        return 100 + 5000 * np.exp(-((x - 500_061) ** 2 + (y - 7_999_957) ** 2) / 128)

    pan = write(tmp_path / "pan.tif", spot(placed(2, 1, 1), 63), transform=placed(2, 1, 1))
    geofuse.pansharpen(pan, write(tmp_path / "ms.tif", spot(placed(4), 32), 4), out, method="interpolate", align="none")
    with rasterio.open(out) as fused:
        row, col = ndimage.center_of_mass(fused.read(1) - 100.0)
        np.testing.assert_allclose(fused.transform @ (col + 0.5, row + 0.5), (500_061, 7_999_957), rtol=0, atol=0.02)


def test_a_south_up_ms_gives_the_same_result(pair, tmp_path, out):
    ms = read(pair.ms)
    flipped = write(tmp_path / "ms.tif", ms[:, ::-1], transform=placed(4) @ Affine(1, 0, 0, 0, -1, ms.shape[1]))
    expected = read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "upright.tif").path)
    np.testing.assert_allclose(read(geofuse.pansharpen(pair.pan, flipped, out).path), expected, atol=2)


@pytest.mark.parametrize("shape", [(37, 300), (4, 4), (8, 64), (300, 5)])
@pytest.mark.parametrize("method", registry.names("pansharpen"))
def test_tiny_and_narrow_scenes_work(tmp_path, out, shape, method):
    scene = make_pair(tmp_path, landscape((300, 300))[:, : shape[0], : shape[1]])
    fused = read(geofuse.pansharpen(scene.pan, scene.ms, out, method=method).path)
    truth = scene.truth[:, : shape[0] // 4 * 4, : shape[1] // 4 * 4]
    assert rmse(fused, truth) <= 1.001 * rmse(np.kron(read(scene.ms), np.ones((4, 4))), truth)


def test_restoring_the_pan_in_the_same_pass_equals_restoring_it_first(tmp_path, out):
    truth, psf = landscape(), (0.9, 1.1)
    blurred = ndimage.gaussian_filter(truth.mean(axis=0), psf) + np.random.default_rng(0).normal(0, 1, truth.shape[1:])
    pan, ms = write(tmp_path / "pan.tif", blurred), write(tmp_path / "ms.tif", degrade(truth, 4, 0.3), 4)
    result = geofuse.pansharpen(pan, ms, out, restore="pocs", psf_sigma=psf, tile_size=100)
    sharp = geofuse.restore(pan, tmp_path / "sharp.tif", psf_sigma=psf, dtype="float32").path
    np.testing.assert_allclose(read(out), read(geofuse.pansharpen(sharp, ms, tmp_path / "two.tif").path), atol=1)
    assert error(result, truth) < 0.9 * error(geofuse.pansharpen(pan, ms, tmp_path / "soft.tif"), truth)
    assert list(out.parent.iterdir()) == [out]
