"""Shifts that change from place to place or from band to band, and what must not capture the survey."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import DRIFTS, degrade, degrade_with_drift, read, write
from geofuse.testing.checks import check_runs_agree
from tests.support.scenes import landscape, rmse, valid_of

SHAPE = 512, 576
CORE = np.s_[:, 24:-24, 24:-24]


@cache
def smooth_noise(sigma, shape=SHAPE, seed=1):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return field / field.std()


HILLS = smooth_noise(12, (128, 144))
# In pan pixels, at each MS pixel.
SHIFTS = {
    "relief": lambda y, x: (3 + 2 * HILLS, 0 * x),
    "seam": lambda y, x: (5.2 * (x > 0.1), 0 * x),
    "second camera": lambda y, x: (0 * x, 14 * (y > 0.25)),
    "dropped rows": lambda y, x: (4 * (4 * y % 1), 0 * x),
}


@pytest.fixture(scope="module")
def truth():
    return landscape(SHAPE)


@pytest.fixture
def fuse(tmp_path):
    def run(pan, ms, pixel=4, dtype="uint16", tag=None, **options):
        files = [write(tmp_path / f"{n}.tif", *own, dtype, nodata=tag) for n, own in enumerate([(pan, 1), (ms, pixel)])]
        result = geofuse.pansharpen(*files, tmp_path / "out.tif", overwrite=True, **options)
        return read(result.path), result

    return run


@pytest.mark.parametrize("kind", SHIFTS)
def test_a_local_shift_is_followed_by_default_and_not_under_align_global(truth, fuse, kind):
    pan, ms = truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, SHIFTS[kind])
    (plain, still), (fused, result) = fuse(pan, degrade(truth, 4, 0.3)), fuse(pan, ms)
    coarse, scene_wide = fuse(pan, ms, align="global")
    # The ground that a step skips is in no band.
    field = np.add(*SHIFTS[kind](*(np.indices(HILLS.shape) + 0.5) / np.reshape(HILLS.shape, (2, 1, 1)) - 0.5))
    even = np.kron(ndimage.morphological_gradient(field, 3) < 3, np.ones((4, 4), bool))
    even = ndimage.binary_erosion(even, iterations=24)
    least, error, unfollowed = (rmse(image[:, even], truth[:, even]) for image in (plain, fused, coarse))
    assert error < 1.25 * least < 0.9 * unfollowed
    assert still.measured["local_shift"]["rms"] < 0.02 and result.measured["local_shift"]["rms"] > 0.5
    assert scene_wide.measured["local_shift"] == {"rms": 0, "most": 0}
    for one in (result, scene_wide):
        np.testing.assert_allclose(one.measured["mtf_at_nyquist"], 0.3, atol=0.04)


@pytest.mark.parametrize("method", ["interpolate", "gsa", "mtf-glp"])
def test_other_methods_get_the_local_alignment(truth, fuse, method):
    pan, ms = truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, SHIFTS["relief"])
    plain, fused = (fuse(pan, bands, method=method)[0] for bands in (degrade(truth, 4, 0.3), ms))
    assert rmse(fused[CORE], truth[CORE]) < 1.1 * rmse(plain[CORE], truth[CORE])


@pytest.mark.parametrize("repeats", [1, 2])
def test_tiles_equal_the_whole_under_local_shifts_band_offsets_and_gaps(tmp_path, repeats):
    scene = 20 * landscape((720, 760), 3)
    hills = smooth_noise(9, (180, 190))
    ms = np.concatenate(
        [
            degrade_with_drift(band[None], 4, 0.3, lambda y, x, by=by: (2 * hills + by, 11 * (y > 0.2)))
            for band, by in zip(scene, (0, 0, 5.5), strict=True)
        ]
    )
    pan = np.where(smooth_noise(12, scene.shape[1:], 2) > 2.3, 0, scene.mean(axis=0))
    ms = np.where(smooth_noise(3, hills.shape, 3) > 2.3, 0, ms).repeat(repeats, 1).repeat(repeats, 2)
    files = write(tmp_path / "pan.tif", pan, nodata=0), write(tmp_path / "ms.tif", ms, 4 / repeats, nodata=0)
    check_runs_agree(geofuse.pansharpen, files, tmp_path / "out.tif")


@pytest.mark.parametrize("offset", [(4, 0), (-7, 5), (2, -2)])
def test_the_offset_of_a_band_that_the_pan_does_not_show_is_found(truth, fuse, offset):
    scene = truth.copy()
    scene[3] = 3000 + np.sign(smooth_noise(40)) * (truth[3] - truth[3].mean())  # it follows here, and opposes there
    pan, ms = scene[:3].mean(axis=0), degrade(scene, 4, 0.3)
    plain, _ = fuse(pan, ms)
    ms[3] = degrade(scene[3], 4, 0.3, offset)
    fused, result = fuse(pan, ms)
    np.testing.assert_allclose([band["shift"] for band in result.measured["bands"]], [(0, 0)] * 3 + [offset], atol=0.3)
    assert rmse(fused[CORE][3], scene[CORE][3]) < 1.15 * rmse(plain[CORE][3], scene[CORE][3])


@pytest.mark.parametrize("align", ["auto", "global", "none"])
@pytest.mark.parametrize(("cover", "sea"), [(0.35, 0), (0.15, 0.7)])
def test_clouds_that_moved_set_neither_the_shift_nor_the_blur(truth, fuse, align, cover, sea):
    land = np.indices(SHAPE)[1] >= sea * SHAPE[1]
    ground = np.where(land, 800 + truth / 4, 300)
    field = sum(smooth_noise(sigma, (532, 596)) * sigma**0.5 for sigma in (2, 5, 12, 30))
    heights = [field[y : y + SHAPE[0], x : x + SHAPE[1]] / field.std() for y, x in ((0, 0), (10, 6))]
    shares = [((height - np.quantile(heights[0], 1 - cover)) * 4).clip(0, 1) for height in heights]
    now, later = (ground * (1 - a) + a * (2500 + 300 * z) for a, z in zip(shares, heights, strict=True))
    clear = ndimage.binary_erosion((sum(shares) == 0) & land, iterations=14)
    still, _ = fuse(now.mean(axis=0), degrade(now, 4, 0.3), align=align)
    fused, result = fuse(now.mean(axis=0), degrade(later, 4, 0.3), align=align)
    np.testing.assert_allclose(result.measured["shift"], 0, atol=0.2)
    np.testing.assert_allclose(result.measured["mtf_at_nyquist"], 0.3, atol=0.04)
    assert rmse(fused[:, clear], now[:, clear]) < 1.5 * rmse(still[:, clear], now[:, clear])


@pytest.mark.parametrize("align", ["auto", "global"])
def test_ground_that_changed_does_not_spoil_the_rest(truth, fuse, align):
    changed = truth.copy()
    changed[..., :260] = 2 * landscape(SHAPE, seed=5)[..., :260]
    plain, fused = (fuse(truth.mean(axis=0), degrade(z, 4, 0.3, (3, -2)), align=align)[0] for z in (truth, changed))
    assert rmse(fused[..., 320:], truth[..., 320:]) < 1.1 * rmse(plain[..., 320:], truth[..., 320:])


@pytest.mark.parametrize("repeats", [2, 4])
def test_a_drifting_ms_with_repeated_pixels_gives_the_result_of_its_own(truth, fuse, repeats):
    pan, ms = truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, DRIFTS["rotation"])
    native, (fused, result) = fuse(pan, ms)[0], fuse(pan, ms.repeat(repeats, 1).repeat(repeats, 2), 4 / repeats)
    assert result.measured["ms_enlarged_by"] == [repeats] * 2
    assert rmse(fused[CORE], native[CORE]) < 0.05 * rmse(native[CORE], truth[CORE])


@pytest.mark.parametrize("value", [-9999, -32768])
def test_an_untagged_collar_of_a_usual_fill_value_is_nodata_as_if_tagged(truth, fuse, value):
    rows, cols = np.indices(SHAPE)
    fill = (cols + 0.2 * rows < 160) | (np.hypot(rows - 300, cols - 400) < 20)
    pan, ms = np.where(fill, value, truth.mean(axis=0)), np.where(fill[2::4, 2::4], value, degrade(truth, 4, 0.3))
    tagged, _ = fuse(pan, ms, dtype="int16", tag=value)
    bare, result = fuse(pan, ms, dtype="int16")
    np.testing.assert_array_equal(bare, tagged)
    assert not valid_of(result.path)[:, fill].any() and f"values of {value}" in result.warnings[0]


@pytest.mark.parametrize("value", [-9999, 0, 32767])
def test_untagged_fill_inside_a_scene_does_not_sway_the_survey(truth, fuse, value):
    fill, ms = np.zeros(SHAPE, bool), degrade(truth, 4, 0.3, (3, -2))
    fill[60:400, 40:240] = True
    plain, _ = fuse(truth.mean(axis=0), ms, dtype="int16")
    fused, _ = fuse(np.where(fill, value, truth.mean(axis=0)), np.where(fill[2::4, 2::4], value, ms), dtype="int16")
    assert rmse(fused[..., 320:], truth[..., 320:]) < 1.05 * rmse(plain[..., 320:], truth[..., 320:])


def test_a_pixel_too_large_to_square_does_not_stop_the_alignment(truth, fuse):
    pan, ms = truth.mean(axis=0), degrade_with_drift(truth, 4, 0.3, SHIFTS["relief"])
    plain, _ = fuse(pan, ms, dtype="float32")
    ms[:, 20, 20] = 1e17
    assert rmse(fuse(pan, ms, dtype="float32")[0][:, 300:], plain[:, 300:]) < 0.1 * rmse(plain, truth)


def test_a_band_that_is_all_nodata_stays_so_and_stops_nothing(truth, fuse, tmp_path):
    pan, ms = truth[:3].mean(axis=0), degrade(truth, 4, 0.3)
    without, _ = fuse(pan, ms[[0, 1, 2]], tag=0)
    fused, result = fuse(pan, np.insert(ms[:3], 1, 0, axis=0), tag=0)
    assert valid_of(result.path).mean(axis=(1, 2)).tolist() == [1, 0, 1, 1]
    assert "band 2 is all nodata" in result.warnings[0]
    assert rmse(fused[[0, 2, 3]], without) < 0.2 * rmse(without, truth[:3])
    files = tmp_path / "0.tif", tmp_path / "1.tif"
    assert geofuse.assess(result.path, pan=files[0], ms=files[1])["spatial_cc"] > 0.8
    assert geofuse.compare(*files, tmp_path / "r.html", methods="gsa,calibrated")["winner"] == "calibrated"
