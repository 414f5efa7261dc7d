"""A shift that drifts across the scene, and what must not be taken for one."""

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks import wald
from benchmarks.scenes import DRIFTS, degrade, degrade_with_drift, read, write
from tests.support.scenes import landscape, rmse

SHAPE = 640, 704


@pytest.fixture(scope="module")
def truth():
    return landscape(SHAPE)


def patches(threshold, softness, seed=1):
    """The share of each pixel that irregular blobs cover."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 24)
    return ((field / field.std() - threshold) / softness).clip(0, 1)


def fuse(folder, pan, ms, **options):
    files = write(folder / "pan.tif", pan), write(folder / "ms.tif", ms, 4)
    result = geofuse.pansharpen(*files, folder / "out.tif", overwrite=True, nodata="none", **options)
    return read(result.path), result


@pytest.mark.parametrize("drift", DRIFTS)
def test_a_drift_of_two_ms_pixels_raises_ergas_by_under_15_percent(truth, tmp_path, drift):
    plain, still = fuse(tmp_path, truth.mean(axis=0), degrade(truth, 4, 0.3))
    fused, moving = fuse(tmp_path, truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, DRIFTS[drift]))
    assert wald.scores(fused, truth)[0] < 1.15 * wald.scores(plain, truth)[0]
    assert still.measured["drift"] == [0, 0]
    np.testing.assert_allclose(moving.measured["drift"], 8, atol=0.7)


def test_a_long_drift_is_followed_from_the_survey_windows_of_a_large_scene(tmp_path):
    truth = landscape((1800, 1700), 2)
    plain, _ = fuse(tmp_path, truth.mean(axis=0), degrade(truth, 4, 0.3))
    fused, _ = fuse(tmp_path, truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, lambda y, x: (50 * y, 30 * y + 9)))
    assert wald.scores(fused, truth, 32)[0] < 1.15 * wald.scores(plain, truth, 32)[0]


@pytest.mark.parametrize("cover", ["moving cloud", "cloud in the pan", "cloud in the MS", "water"])
def test_cloud_and_water_do_not_lead_the_alignment(truth, tmp_path, cover):
    in_pan, level = (np.rint(patches(-0.5, 0.01)), 100) if cover == "water" else (patches(0.6, 0.5), 9000)
    in_ms = np.roll(in_pan, (14, -9), (0, 1)) if cover == "moving cloud" else in_pan
    clear = ndimage.distance_transform_edt(in_pan + in_ms == 0) > 24
    in_pan, in_ms = in_pan * (cover != "cloud in the MS"), in_ms * (cover != "cloud in the pan")
    pan = truth.mean(axis=0) * (1 - in_pan) + level * in_pan + np.random.default_rng(0).normal(0, 2, SHAPE)
    fused, _ = fuse(tmp_path, pan, degrade_with_drift(truth * (1 - in_ms) + level * in_ms, 4, 0.3, DRIFTS["rotation"]))
    plain, _ = fuse(tmp_path, truth.mean(axis=0), degrade(truth, 4, 0.3))
    assert rmse(fused[:, clear], truth[:, clear]) < 1.25 * rmse(plain[:, clear], truth[:, clear])


@pytest.mark.parametrize("scene", ["water", "cloud", "unrelated"])
def test_with_nothing_to_measure_the_georeferencing_stands(truth, tmp_path, scene):
    rng = np.random.default_rng(0)
    pan, ms = {
        "water": (rng.normal(90, 2, SHAPE), rng.normal(60, 2, (4, 160, 176))),
        "cloud": (np.full(SHAPE, 2047), np.full((4, 160, 176), 2047)),
        "unrelated": (landscape(SHAPE, seed=9)[0], degrade(truth, 4, 0.3)),
    }[scene]
    _, result = fuse(tmp_path, pan, ms)
    assert [result.measured[key] for key in ("calibrated", "shift", "drift")] == [False, [0, 0], [0, 0]]
    assert "georeferencing" in result.warnings[0]


def test_align_none_follows_no_drift(truth, tmp_path):
    _, result = fuse(tmp_path, truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, DRIFTS["rotation"]), align="none")
    assert result.measured["shift"] == result.measured["drift"] == [0, 0]


@pytest.mark.parametrize("softness", [0.05, 0.5])
def test_a_saturated_cloud_has_no_dark_halo_and_no_bright_rim(truth, tmp_path, softness):
    cloud = patches(0.9, softness)
    scene = truth / 2 * (1 - cloud) + 6000 * cloud
    fused, result = fuse(tmp_path, scene.mean(axis=0).clip(max=2047), degrade(scene, 4, 0.3).clip(max=2047))
    error, distance = fused - scene.clip(max=2047), ndimage.distance_transform_edt(cloud == 0)
    rings = [error[:, np.ceil(distance) == ring].mean() for ring in range(1, 13)]
    assert min(rings) > -0.05 * truth.mean() / 2
    assert fused.max() == 2047
    assert fused[:, ndimage.distance_transform_edt(cloud == 1) > 4].min() > 2000
    np.testing.assert_allclose(result.measured["mtf_at_nyquist"], 0.3, atol=0.02)


@pytest.mark.parametrize("method", ["calibrated", "brovey"])
def test_deep_shadow_beside_a_bright_cloud_has_no_specks(truth, tmp_path, method):
    scene = truth.copy()
    scene[:, 200:300, 200:300], scene[:, 200:300, 300:400] = 0, 65535
    fused, _ = fuse(tmp_path, scene.mean(axis=0), degrade(scene, 4, 0.3), method=method)
    assert fused[:, 208:292, 208:292].max() < 0.01 * 65535
    assert fused[:, 208:292, 308:392].min() > 0.95 * 65535
