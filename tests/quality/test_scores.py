"""The scores, against closed forms and other implementations, through the files that users give."""

import numpy as np
import pytest
import rasterio
import sewar
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import geofuse
from benchmarks.scenes import degrade, degrade_with_drift, read, write
from geofuse.quality.errors import Errors
from tests.support.scenes import corner, landscape, make_pair, placed

SIGNS = (-1.0) ** np.indices((64, 64)).sum(axis=0)
BOARD = np.stack([100 + 10 * SIGNS] * 4)


@pytest.fixture
def score(tmp_path):
    def of(result, reference, **options):
        files = [write(tmp_path / f"{n}.tif", image, dtype="float32") for n, image in enumerate((result, reference))]
        return geofuse.assess(*files, **{"ratio": 4, "peak": 1000, "nodata": "none"} | options)

    return of


def noisy(shape, count):
    truth = np.rint(landscape(shape, count))
    noise = np.random.default_rng(1).normal(10, 30, truth.shape)
    return np.rint(0.9 * ndimage.gaussian_filter(truth, (0.3, 1, 1)) + noise), truth


def index(first, second):
    """Wang and Bovik's, over the last two axes."""
    a, b = (image.mean(axis=(-2, -1)) for image in (first, second))
    covariance = (first * second).mean(axis=(-2, -1)) - a * b
    return 4 * covariance * a * b / ((first.var(axis=(-2, -1)) + second.var(axis=(-2, -1))) * (a**2 + b**2))


def assert_same_scores(first, second, rel=1e-8):
    for one, other in zip([first, *first["bands"]], [second, *second["bands"]], strict=True):
        numbers = {key: value for key, value in one.items() if isinstance(value, float)}
        assert len(numbers) >= 4
        assert {key: other[key] for key in numbers} == pytest.approx(numbers, rel=rel, abs=1e-9)


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (BOARD + 10, {"rmse": 10, "bias": 10, "dm": 10, "relative_bias": 0.1, "sdd": 0, "ergas": 2.5, "rase": 10}),
        (BOARD + 10, {"psnr": 40, "uiqi": 220 / 221, "q2n": 0.800117, "ssim": 221 / 222, "sam": 0, "cc": 1}),
        (2 * BOARD, {"sd_difference": 10, "sdd": 10, "uiqi": 0.64, "scc": 1}),
        (200 - BOARD, {"cc": -1, "uiqi": -1, "q2n": 1, "sdd": 20, "sd_difference": 0}),
        (2 * BOARD - 100, {"q2n": 0.8}),
        (BOARD[:3] + 10, {"q2n": 0.848466}),
        (BOARD[:2] * np.array([1, 0])[:, None, None], {"sam": 45}),
        (BOARD, {"psnr": None, "ergas": 0, "q2n": 1, "ssim": 1}),
    ],
)
def test_closed_forms(score, result, expected):
    scores = score(result, BOARD[: len(result)])
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=1e-6)


def test_flat_images_are_judged_by_their_levels_and_what_is_undefined_is_null(score):
    flat = score(np.full((1, 40, 40), 0.3), np.full((1, 40, 40), 0.1))
    assert (flat["uiqi"], flat["cc"]) == (pytest.approx(0.6), None)
    zero = score(np.zeros((2, 40, 40)), np.zeros((2, 40, 40)))
    assert (zero["uiqi"], zero["q2n"], zero["sam"], zero["ergas"]) == (1, 1, None, None)
    assert score(BOARD[:, :9, :9], BOARD[:, :9, :9] + 1)["ssim"] is None


def test_isnr_of_a_halved_error():
    assert Errors.between(BOARD + 5, BOARD).isnr(Errors.between(BOARD + 10, BOARD)) == pytest.approx(6.0206)


@pytest.mark.parametrize(("shape", "count"), [((70, 97), 3), ((64, 96), 4), ((65, 50), 6), ((40, 64), 8)])
def test_scores_agree_with_other_implementations(score, shape, count):
    result, truth = noisy(shape, count)
    scores = score(result, truth, tile_size=32)
    last = [np.moveaxis(image, 0, -1) for image in (truth, result)]
    ssim = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1000}
    edges = [
        np.stack([ndimage.generic_gradient_magnitude(b[1:-1, 1:-1], ndimage.sobel, mode="constant") for b in image])
        for image in (result, truth)
    ]
    expected = {
        "q2n": sewar.q2n(*last),
        "ergas": sewar.ergas(*last, r=0.25),
        "sam": np.degrees(sewar.sam(*last)),
        "psnr": peak_signal_noise_ratio(truth, result, data_range=1000),
        "ssim": structural_similarity(truth, result, channel_axis=0, **ssim),
        "uiqi": index(*(sliding_window_view(image, (32, 32), (1, 2)) for image in (result, truth))).mean(),
        "scc": np.vdot(*edges) / np.prod([np.linalg.norm(edge) for edge in edges]),
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=1e-7)
    for band, got, true in zip(scores["bands"], result, truth, strict=True):
        own = np.corrcoef(got.ravel(), true.ravel())[0, 1], np.std(got - true), structural_similarity(got, true, **ssim)
        assert (band["cc"], band["sdd"], band["ssim"]) == pytest.approx(own, rel=1e-7)


def test_invalid_pixels_take_their_windows_and_blocks_with_them_at_any_tile_size(score):
    result, truth = noisy((150, 170), 3)
    result[1, corner(result.shape[1:])], truth[2, 100:104, 90:95] = np.nan, np.nan
    scores = score(result, truth)
    valid = ~np.isnan(result + truth).any(axis=0)
    windows = [sliding_window_view(np.where(valid, image, np.nan), (32, 32), (1, 2))[0] for image in (result, truth)]
    assert scores["pixels"] == valid.sum()
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((result - truth)[:, valid] ** 2)))
    assert scores["bands"][0]["uiqi"] == pytest.approx(np.nanmean(index(*windows)))
    for tile_size, threads in (16, 1), (50, 2), (96, 2):
        assert_same_scores(scores, score(result, truth, tile_size=tile_size, threads=threads))


def test_no_reference_closed_forms(tmp_path):
    pan = landscape((256, 288), 1)[0]
    files = {"pan": write(tmp_path / "pan.tif", pan, dtype="float32")}
    files["ms"] = write(tmp_path / "ms.tif", degrade(np.stack([pan, pan]), 4, 0.3), 4, "float32")
    scores = geofuse.assess(write(tmp_path / "f.tif", np.stack([pan, 2 * pan]), dtype="float32"), **files)
    expected = {"d_lambda": 0.36, "d_s": 0.18, "qnr": 0.5248, "spatial_cc": 1, "consistency_sam": 18.435}
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=2e-3)
    assert scores["hqnr"] == pytest.approx((1 - scores["d_lambda_khan"]) * 0.82, abs=1e-3)
    ms = read(files["ms"])[0]
    doubled = 25 * np.sqrt(np.mean(ms**2)) / ms.mean()
    assert [band["consistency"] for band in scores["bands"]] == pytest.approx([0, doubled], abs=0.02)


def test_no_reference_scores_follow_their_definitions(tmp_path):
    scene = make_pair(tmp_path, landscape((200, 232), 3), dtype="float32")

    def fuse(ms, method):
        return read(
            geofuse.pansharpen(
                scene.pan, ms, tmp_path / f"{method}.tif", method=method, align="none", overwrite=True
            ).path
        )

    def q(first, second):
        return index(*(sliding_window_view(image, (32, 32))[::32, ::32] for image in (first, second))).mean()

    pan, fused, ms = read(scene.pan)[0], fuse(scene.ms, "pca"), fuse(scene.ms, "interpolate")
    low = fuse(write(tmp_path / "low.tif", degrade(pan, 4, 0.3), 4, "float32"), "interpolate")[0]
    blurred = ndimage.gaussian_filter(fused, (0, 1.9758, 1.9758))
    details = [
        ndimage.convolve(band, np.pad([[8]], 1, constant_values=-1))[1:-1, 1:-1].ravel() for band in (*fused, pan)
    ]
    expected = {
        "d_lambda": np.mean([abs(q(fused[i], fused[i - 1]) - q(ms[i], ms[i - 1])) for i in range(3)]),
        "d_s": np.mean([abs(q(fused[i], pan) - q(ms[i], low)) for i in range(3)]),
        "d_lambda_khan": 1 - sewar.q2n(np.moveaxis(ms, 0, -1), np.moveaxis(blurred, 0, -1)),
        "consistency": sewar.ergas(*(np.moveaxis(i, 0, -1) for i in (read(scene.ms), degrade(fused, 4, 0.3))), r=0.25),
        "spatial_cc": np.corrcoef(details)[-1, :-1].mean(),
    }
    scores = geofuse.assess(tmp_path / "pca.tif", pan=scene.pan, ms=scene.ms, align="none")
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=0.02)


def test_no_reference_scores_do_not_depend_on_tiles_under_a_drift_and_gaps(tmp_path, out):
    truth = landscape((353, 390), 3)
    ms = degrade_with_drift(truth, 4, 0.3, lambda y, x: (6 * x - 5, 5 * y + 3))
    pan = write(tmp_path / "pan.tif", np.where(corner(truth.shape[1:], 0.5), 0, truth.mean(axis=0)), nodata=0)
    ms = write(tmp_path / "ms.tif", np.where(corner(ms.shape[1:], 2)[::-1], 0, ms), 4, nodata=0)
    geofuse.pansharpen(pan, ms, out)
    whole = geofuse.assess(out, pan=pan, ms=ms)
    assert whole["consistency"] < 0.1 * geofuse.assess(out, pan=pan, ms=ms, align="none")["consistency"]
    for tile_size in (32, 100):
        assert_same_scores(whole, geofuse.assess(out, pan=pan, ms=ms, tile_size=tile_size), rel=1e-5)


def test_a_crop_with_some_bands_in_another_order_is_matched_by_place_and_name(tmp_path, score):
    result, truth = noisy((96, 96), 3)
    image = write(tmp_path / "image.tif", result[[2, 0], 20:, 7:90], transform=placed(1, 7, 20))
    reference = write(tmp_path / "truth.tif", truth)
    expected = score(result[[2, 0], 20:, 7:90], truth[[2, 0], 20:, 7:90])
    with pytest.raises(geofuse.InputError, match=r"has 2 bands.*`bands`"):
        geofuse.assess(image, reference)
    assert_same_scores(expected, geofuse.assess(image, reference, ratio=4, peak=1000, bands="3,1"))
    for path, names in (image, ("Red", "Blue")), (reference, ("blue", "green", "red")):
        with rasterio.open(path, "r+") as dataset:
            dataset.descriptions = names
    assert_same_scores(expected, geofuse.assess(image, reference, ratio=4, peak=1000))
