"""Every restoration method, and compare on one image."""

import json
import shlex

import numpy as np
import pytest
import rasterio
from scipy import fft, ndimage

import geofuse
from benchmarks.restoration import isnr
from benchmarks.scenes import CBERS_PSF, SHARP_IMAGES, blur_and_add_noise, read, write
from geofuse.methods import registry
from geofuse.ops.psf import Gaussian
from geofuse.testing.checks import check_runs_agree
from geofuse.testing.scenes import textured_pair
from tests.support.blurred import OBSERVED, TRUTH
from tests.support.cli import run
from tests.support.scenes import corner, landscape, valid_of
from tests.support.signals import SKEW

METHODS = registry.names("restore")
VARIANTS = [(method, {}) for method in METHODS] + [
    ("pocs-prototype", {"prototype": "rap", "projections": "parallel"}),
    ("pocs-prototype", {"prototype": "modified-inverse"}),
    ("van-cittert", {"reblur": True}),
    ("tikhonov", {"solver": "steepest"}),
    ("tikhonov", {"solver": "fixed"}),
    ("richardson-lucy", {"tv": 0.002}),
]


def restored(method, image=OBSERVED, psf_sigma=CBERS_PSF, **parameters):
    return geofuse.restore(image, method=method, psf_sigma=psf_sigma, parameters=parameters).astype(float)


def filtered(gain):
    """A filter of the blur's and the Laplacian's gains, by the cosine transform, which mirrors the edges."""
    fy, fx = (np.arange(size) / (2 * size) for size in TRUTH.shape)
    laplacian = np.add.outer(np.sin(np.pi * fy) ** 2, np.sin(np.pi * fx) ** 2)
    return fft.idctn(
        fft.dctn(OBSERVED.astype(float)) * gain(Gaussian(CBERS_PSF).gain(fy[:, None], fx[None]), laplacian)
    )


@pytest.fixture(scope="module")
def gaps(tmp_path_factory):
    """Sixteen bits of contrast with holes, truly blurred, so that each method sharpens as far as it ever will."""
    folder = tmp_path_factory.mktemp("gaps")
    path = textured_pair(folder, "gaps")[0]
    image = np.where(valid_of(path)[0], blur_and_add_noise(25 * landscape(read(path)[0].shape, 1)[0], 45)[0], 0)
    return write(folder / "blurred.tif", image[:240, :300], nodata=0)


@pytest.mark.parametrize(("method", "parameters"), VARIANTS)
def test_each_method_helps_and_gives_the_same_result_in_tiles(gaps, out, method, parameters):
    assert isnr(restored(method, **parameters), OBSERVED, TRUTH) > 2
    check_runs_agree(geofuse.restore, [gaps], out, method=method, parameters=parameters, psf_sigma=CBERS_PSF)
    with rasterio.open(gaps) as before, rasterio.open(out) as after:
        assert (after.crs, after.transform, after.nodata) == (before.crs, before.transform, before.nodata)
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())


@pytest.mark.parametrize("method", METHODS)
def test_a_flat_scene_stays_flat_up_to_nodata_and_a_tiny_one_survives(tmp_path, out, method):
    flat = write(tmp_path / "flat.tif", np.where(corner((60, 70)), 0, 900), nodata=0)
    np.testing.assert_array_equal(read(geofuse.restore(flat, out, method=method, psf_sigma=1).path), read(flat))
    for tiny in (TRUTH[:1, :1], TRUTH[:3, :40], -TRUTH[:9, :2]):
        np.testing.assert_allclose(restored(method, tiny, 0.5), tiny, rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_helps_on_real_images(data, method):
    for name in ("QuickBird hills", "CBERS-4A WPM", "Landsat 8 NIR"):
        truth = SHARP_IMAGES[name]()[:128, :128]
        observed = blur_and_add_noise(truth, 40)[0]
        assert isnr(restored(method, observed), observed, truth) > 1, name


@pytest.mark.parametrize("reblur", [False, True])
def test_van_cittert_has_its_closed_form(reblur):
    def gain(h, _):
        kept = (1 - 0.8 * h ** (1 + reblur)) ** 6
        return kept + (1 - kept) / h

    np.testing.assert_allclose(
        restored("van-cittert", step=0.8, iterations=6, reblur=reblur), filtered(gain), atol=0.02
    )


@pytest.mark.parametrize("solver", ["cg", "steepest", "fixed"])
def test_tikhonov_tends_to_its_filter(solver):
    expected = filtered(lambda h, c: h / (h**2 + 0.125 * c**2))
    np.testing.assert_allclose(restored("tikhonov", alpha=0.125, solver=solver, iterations=200), expected, atol=0.05)


def test_adaptive_without_mu_is_tikhonov_and_with_it_keeps_edges_better():
    np.testing.assert_array_equal(restored("adaptive", mu=0), restored("tikhonov"))
    fields = np.kron(np.random.default_rng(0).uniform(100, 900, (4, 4)), np.ones((24, 24)))
    observed = blur_and_add_noise(fields, 35)[0]
    assert isnr(restored("adaptive", observed, alpha=0.1), restored("tikhonov", observed, alpha=0.1), fields) > 1


def test_the_modified_inverse_undoes_what_passes_well_and_stops_the_rest():
    for frequency, gain in ((0.1, 1), (0.45, 0)):
        wave = 100 * np.cos(2 * np.pi * frequency * (np.indices((40, 200))[1] + 0.5))
        blurred = ndimage.gaussian_filter(wave, CBERS_PSF)
        result = geofuse.restore(
            500 + blurred + OBSERVED[0, 0] % 1, method="modified-inverse", psf_sigma=CBERS_PSF, noise=1
        )
        np.testing.assert_allclose(result - result.mean(), gain * wave, atol=3)


def test_sirt_never_lets_the_residual_grow():
    misfits = [
        (ndimage.gaussian_filter(restored("sirt", iterations=k), CBERS_PSF) - OBSERVED).std() for k in (0, 1, 5, 30)
    ]
    assert misfits == sorted(misfits, reverse=True) and misfits[-1] < misfits[0] / 4


@pytest.mark.parametrize("prototype", ["sirt", "rap", "modified-inverse"])
def test_a_ball_of_no_radius_gives_the_prototype(prototype):
    np.testing.assert_allclose(
        restored("pocs-prototype", prototype=prototype, confidence=0), restored(prototype), atol=0.01
    )


def test_richardson_lucy_is_the_textbook_iteration_and_keeps_the_sum():
    ours, expected = restored("richardson-lucy", iterations=40), OBSERVED.astype(float)
    for _ in range(40):
        expected *= ndimage.gaussian_filter(OBSERVED / ndimage.gaussian_filter(expected, CBERS_PSF), CBERS_PSF)
    np.testing.assert_allclose(ours, expected, atol=0.5)
    assert ours.sum() == pytest.approx(OBSERVED.sum(), rel=1e-5)
    assert ndimage.laplace(restored("richardson-lucy", iterations=40, tv=0.01)).std() < ndimage.laplace(ours).std()


@pytest.mark.parametrize("method", METHODS)
def test_a_lopsided_kernel_is_undone_in_tiles(tmp_path, out, method):
    truth = 25 * landscape((150, 170), 1)[0]
    observed = ndimage.convolve(truth, SKEW) + np.random.default_rng(0).normal(0, 50, truth.shape)
    np.save(tmp_path / "psf.npy", SKEW)
    image = write(tmp_path / "in.tif", observed)
    check_runs_agree(geofuse.restore, [image], out, [(77, 2)], method=method, psf_file=tmp_path / "psf.npy")
    assert isnr(read(out)[0], observed, truth) > 2


def test_compare_ranks_the_restorations_as_a_trial_by_hand_does(tmp_path, monkeypatch):
    image = write(tmp_path / "sharp.tif", TRUTH, dtype="float32")
    result = run("compare", image, "-o", tmp_path / "report.html", "--psf-sigma", *CBERS_PSF, "--json")
    document = json.loads(result.stdout)
    scores = {row["method"]: row["isnr"] for row in document["methods"]}
    assert list(scores) == sorted(METHODS, key=scores.get, reverse=True)
    for method in ("wiener", "sirt"):
        assert scores[method] == pytest.approx(isnr(restored(method), OBSERVED, TRUTH), abs=0.05)
    assert all(0.9 < row["uiqi"] < 1 for row in document["methods"])
    monkeypatch.chdir(tmp_path)
    assert run(*shlex.split(document["command"])[1:]).exit_code == 0


def test_full_row_projections_do_not_diverge_at_the_edges():
    observed = ndimage.gaussian_filter(TRUTH, 1.5)
    assert isnr(restored("rap", observed, 1.5, relaxation=1, iterations=40), observed, TRUTH) > 0
