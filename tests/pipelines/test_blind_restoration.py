"""Restoration that is told nothing, on its own grid and on a finer one."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

import geofuse
from benchmarks.restoration import isnr, side_effects
from benchmarks.scenes import SHARP_IMAGES, degrade, read, sample, write
from benchmarks.superres import over_bicubic
from geofuse.methods import registry
from geofuse.ops.upsampled import UpsampledBlur
from geofuse.testing.checks import check_runs_agree
from tests.support.blurred import fields
from tests.support.cli import run
from tests.support.scenes import corner, landscape, valid_of

NOISE = np.random.default_rng(0).normal(size=(320, 320))


def test_each_band_gets_its_own_blur_and_a_sharp_one_is_left_as_it_is(tmp_path, out):
    image = write(tmp_path / "in.tif", np.stack([fields(0.3), fields((0.8, 1.3))]) + 2 * NOISE)
    sharp, soft = geofuse.restore(image, out).measured["bands"]
    assert sharp["psf_sigma"] == [0, 0]
    np.testing.assert_array_equal(read(out)[0], read(image)[0])
    np.testing.assert_allclose(soft["blur_sigma"], (0.8, 1.3), atol=0.12)
    np.testing.assert_allclose(
        soft["mtf_at_nyquist"], np.exp(-0.5 * (np.pi * np.array(soft["blur_sigma"])) ** 2), atol=1e-4
    )
    assert soft["noise"] == pytest.approx(2, rel=0.1)
    assert isnr(read(out)[1], read(image)[1], fields(0.45)) > 6

    assert run("restore", image, "-o", out, "--overwrite").stdout.count("sharp already; left as it is") == 1
    assert geofuse.info(image, blur=True)["images"][0]["bands"][1]["blur_sigma"] == soft["blur_sigma"]
    assert "blur {:.2f} rows, {:.2f} columns".format(*soft["blur_sigma"]) in run("info", image, "--blur").stdout


def test_a_catalogue_bounds_the_blur_and_a_given_one_is_obeyed(tmp_path, out):
    def undone(sigma, **options):
        image = write(tmp_path / "in.tif", fields(sigma) + NOISE)
        return geofuse.restore(image, out, overwrite=True, **options).measured["bands"][0]["psf_sigma"]

    np.testing.assert_allclose(undone(1.2, sensor="quickbird"), 0.62, atol=0.005)
    assert undone(0.3, sensor="quickbird") == [0, 0]
    assert undone(0.3, psf_sigma=0.9) == [0.9, 0.9]


def test_fine_texture_is_not_taken_for_noise():
    image = landscape((960, 960), 1)[0, ::6, ::6]
    steps = [np.abs(np.diff(one)).mean() for one in (image, geofuse.restore(image, psf_sigma=0.5))]
    assert steps[1] > steps[0]


def test_resampled_noise_is_not_amplified_and_shadows_keep_some_light():
    ground = np.where(fields(0.01) < 400, 12, fields(0.01))
    image = ndimage.gaussian_filter(ground, 1.1) + 4 * ndimage.gaussian_filter(NOISE, 0.7)
    restored = geofuse.restore(image)
    detail, grain, black = side_effects(image, restored)
    assert detail > 1 and grain < 1.4 and black == 0
    assert isnr(restored, image, ground) > 2


def test_real_images_gain_with_nothing_given(data):
    gains = []
    for load in SHARP_IMAGES.values():
        blurred = ndimage.gaussian_filter(truth := load()[:320, :320], 1)
        blurred += blurred.std() / 10**1.8 * NOISE[: len(truth), : truth.shape[1]]
        gains.append(isnr(geofuse.restore(blurred), blurred, truth))
    assert min(gains) > 1 and np.mean(gains) > 3.3


@pytest.mark.parametrize(
    ("name", "sensor", "least"),
    [
        ("wv2-rotterdam/pan1.tif", "worldview2", 1),
        ("cbers2b-hrc-ccd/*hrc*", None, 1.2),
        ("qb-toulouse/*PAN.tif", None, 1),
    ],
)
def test_delivered_images_gain_detail_but_no_grain_or_black(data, name, sensor, least):
    image = sample(name)[0, -500:, -500:]
    detail, grain, black = side_effects(image, geofuse.restore(image, sensor=sensor))
    assert detail >= least and grain <= 1.5 and black <= 0.002


@pytest.mark.parametrize("scale", [None, 3])
def test_tiles_agree_around_nodata(tmp_path, out, scale):
    image = (25 * fields(1.1) + 60 * ndimage.gaussian_filter(NOISE, 0.7))[:150, :170]
    gap = corner(image.shape)
    path = write(tmp_path / "in.tif", np.where(gap, 0, image), 6, nodata=0)
    check_runs_agree(geofuse.restore, [path], out, [(77, 2)], scale=scale)
    np.testing.assert_array_equal(valid_of(out)[0], np.kron(~gap, np.ones((scale or 1,) * 2, bool)))
    with rasterio.open(path) as before, rasterio.open(out) as after:
        assert after.transform.almost_equals(before.transform @ Affine.scale(1 / (scale or 1)))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_upsampled_blur_has_its_adjoint_and_its_gain(scale):
    operator = UpsampledBlur.of((0.5, 0.7), scale)
    x, y = np.random.default_rng(0).normal(size=(2, 13 * scale, 17 * scale)).astype(np.float32)
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-4)
    wave = np.cos(2 * np.pi * 0.1 / scale * np.indices((8 * scale, 60 * scale))[1]).astype(np.float32)
    expected = operator.gain(np.zeros((1, 1)), np.full((1, 1), 0.1 / scale)) * wave
    np.testing.assert_allclose(operator.forward(wave)[:, 30:-30], expected[:, 30:-30], atol=0.01)


def test_a_finer_grid_beats_bicubic_and_markov_on_real_images(data):
    for name in ("QuickBird town", "WorldView-2", "Landsat 8 red"):
        coarse = degrade(truth := SHARP_IMAGES[name]()[:280, :280], 2, 0.3)
        results = geofuse.restore(coarse, scale=2), geofuse.superres([coarse], scale=2, method="markov")
        ours, markov = (over_bicubic(result, coarse, truth) for result in results)
        assert ours > max(markov, 0), name


@pytest.mark.parametrize("method", registry.names("restore"))
def test_every_method_restores_onto_a_finer_grid(method):
    coarse = degrade(truth := landscape((128, 144), 1)[0], 2, 0.3) + 2 * NOISE[:64, :72]
    assert over_bicubic(geofuse.restore(coarse, scale=2, method=method, psf_mtf=0.3), coarse, truth) > 1


def test_a_kernel_file_is_refused_with_a_scale():
    with pytest.raises(geofuse.OptionError, match=r"`psf_file`.*`scale`"):
        geofuse.restore(NOISE, scale=2, psf_file="kernel.txt")


@pytest.mark.parametrize("options", [{"scale": 2}, {"psf_sigma": 1}])
def test_a_band_of_codes_keeps_them(options):
    codes = np.array([21824, 21952, 22280, 55052])[(fields(0.01)[:96, :96] // 250 % 4).astype(int)]
    restored = geofuse.restore(np.stack([fields(1)[:96, :96], codes]), **options)
    np.testing.assert_array_equal(restored[1], np.kron(codes, np.ones((options.get("scale", 1),) * 2)))


@pytest.mark.parametrize("gaps", [NOISE.T > 2.3, np.add(*np.indices(NOISE.shape)) % 32 < 3], ids=["specks", "lines"])
def test_scattered_nodata_does_not_hide_the_blur(tmp_path, out, gaps):
    image = write(tmp_path / "in.tif", np.where(gaps, 0, fields(1.2) + 2 * NOISE), nodata=0)
    np.testing.assert_allclose(geofuse.restore(image, out).measured["bands"][0]["blur_sigma"], 1.2, atol=0.25)


def test_a_result_is_not_sharpened_again(tmp_path, out):
    once = geofuse.restore(write(tmp_path / "in.tif", fields(1.5) + 2 * NOISE), tmp_path / "once.tif").path
    assert "restored already" in geofuse.restore(once, out).warnings[0]
    np.testing.assert_array_equal(read(out), read(once))
