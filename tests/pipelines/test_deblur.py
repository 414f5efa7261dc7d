import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.restoration import best_wiener_isnr, isnr
from benchmarks.scenes import CBERS_PSF, blur_and_add_noise, read, write
from tests.support.scenes import landscape, valid_of


@pytest.fixture(scope="module")
def truth():
    return landscape(count=1)[0]


@pytest.mark.parametrize("decibels", [40, 31])
def test_noise_is_measured_and_the_best_wiener_filter_is_beaten(tmp_path, out, truth, decibels):
    observed, sigma = blur_and_add_noise(truth, decibels)
    result = geofuse.restore(write(tmp_path / "in.tif", observed, dtype="float32"), out, psf_sigma=CBERS_PSF)
    assert result.measured["bands"][0]["noise"] == pytest.approx(sigma, rel=0.05)
    assert result.measured["bands"][0]["leak"] == 0
    assert isnr(read(out)[0], observed, truth) > best_wiener_isnr(observed, truth) + 0.4


@pytest.mark.parametrize(("where", "value"), [(np.s_[40, 30], 65535), (np.s_[:, 30], 0)])
def test_a_hot_pixel_or_a_dead_column_does_not_spoil_the_rest(tmp_path, out, truth, where, value):
    observed, sigma = blur_and_add_noise(truth, 40)
    clean = read(geofuse.restore(write(tmp_path / "clean.tif", observed), tmp_path / "a.tif", psf_sigma=CBERS_PSF).path)
    observed[where] = value
    result = geofuse.restore(write(tmp_path / "in.tif", observed), out, psf_sigma=CBERS_PSF, nodata="none")
    assert result.measured["bands"][0]["noise"] == pytest.approx(sigma, rel=0.15)
    far = np.s_[:, 80:]
    assert isnr(read(out)[0][far], observed[far], truth[far]) > isnr(clean[0][far], observed[far], truth[far]) - 0.5


def test_each_band_has_its_own_noise_unless_one_is_given(tmp_path, out, truth):
    (quiet, low), (loud, high) = (blur_and_add_noise(truth, decibels) for decibels in (35, 20))
    image = write(tmp_path / "in.tif", np.stack([quiet, loud]))

    def noises(**options):
        result = geofuse.restore(image, out, psf_sigma=CBERS_PSF, overwrite=True, **options)
        return [band["noise"] for band in result.measured["bands"]]

    np.testing.assert_allclose(noises(), [low, high], rtol=0.05)
    assert noises(noise=7) == [7, 7]


def test_a_psf_that_is_far_too_wide_does_not_ring(tmp_path, out, truth):
    observed = truth + np.random.default_rng(0).normal(0, 1, truth.shape)
    result = geofuse.restore(write(tmp_path / "in.tif", observed), out, psf_sigma=(1.5, 1.5))
    assert result.measured["bands"][0]["leak"] > 0.01
    assert ndimage.laplace(read(out)[0]).std() < 2 * ndimage.laplace(observed).std()


def test_max_gain_bounds_the_sharpening(tmp_path, out, truth):
    observed, _ = blur_and_add_noise(truth, 50)
    image = write(tmp_path / "in.tif", observed, dtype="float32")
    geofuse.restore(image, out, psf_sigma=CBERS_PSF, parameters={"max_gain": 1.5})
    assert 1 < ndimage.laplace(read(out)[0]).std() / ndimage.laplace(observed).std() < 1.6


@pytest.mark.parametrize(
    ("name", "options", "origin", "sigma"),
    [
        ("CBERS_2B_CCD1XS_20100301_151_098_L2_BAND2.tif", {}, "catalogue", CBERS_PSF),
        ("cbers_2_ccd_band2.TIF", {"psf_sigma": 0.8}, "option", (0.8, 0.8)),
        ("scene.tif", {"sensor": "CBERS-2B CCD"}, "catalogue", CBERS_PSF),
        ("scene.tif", {"sensor": "QuickBird"}, "catalogue", (0.62, 0.62)),
        ("po_120665_red_0000000.tif", {}, "catalogue", (0.5008, 0.5008)),
        ("CBERS_4A_WPM_20200730_209_139_L4_BAND0.tif", {}, "default", (0, 0)),
        ("scene.tif", {}, "default", (0, 0)),
    ],
)
def test_an_image_too_small_to_measure_takes_the_option_then_the_catalogue_then_nothing(
    tmp_path, out, truth, name, options, origin, sigma
):
    result = geofuse.restore(write(tmp_path / name, truth[:30, :30], 20), out, **options)
    assert result.measured["psf_from"] == origin
    np.testing.assert_allclose(result.measured["bands"][0]["psf_sigma"], sigma, atol=0.005)
    assert any("too small or too flat" in warning for warning in result.warnings) == (origin == "default")


def test_a_catalogue_blur_in_metres_follows_the_pixel_size(tmp_path, out, truth):
    result = geofuse.restore(write(tmp_path / "in.tif", truth[:30, :30], 10), out, sensor="cbers-ccd")
    np.testing.assert_allclose(result.measured["bands"][0]["psf_sigma"], [1.321, 2.530], atol=0.001)


def test_the_sensor_is_recognised_from_an_imd_sidecar(tmp_path, out, truth):
    (tmp_path / "scene.IMD").write_text('BEGIN_GROUP = IMAGE_1\n\tsatId = "QB02";\nEND_GROUP = IMAGE_1\nEND;\n')
    assert geofuse.restore(write(tmp_path / "scene.tif", truth[:64, :64]), out).measured["sensor"] == "quickbird"


def test_overshoot_stays_in_the_sensors_range(tmp_path, out, truth):
    clipped = ndimage.gaussian_filter(np.where(truth > np.median(truth), 2047.0, 3), 0.62)
    geofuse.restore(write(tmp_path / "in.tif", clipped, dtype="int16"), out, sensor="quickbird")
    assert 0 <= read(out).min() < read(out).max() == 2047


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (37, 5)])
def test_tiny_images_stay_close_to_themselves(tmp_path, out, truth, shape):
    image = truth[: shape[0], : shape[1]]
    geofuse.restore(write(tmp_path / "in.tif", image), out)
    np.testing.assert_allclose(read(out)[0], image, rtol=0.1)


def test_validity_is_kept_band_by_band(tmp_path, out):
    image = landscape((64, 64), 2)
    image[1, 20:30, 20:30] = 0
    geofuse.restore(write(tmp_path / "in.tif", image, nodata=0), out)
    np.testing.assert_array_equal(valid_of(out), image != 0)
