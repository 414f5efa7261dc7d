import json

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

import geofuse
from benchmarks.scenes import SHARP_IMAGES, degrade, read, write
from benchmarks.superres import film, gain, over_bicubic, save, spoilt
from geofuse.methods import registry
from geofuse.testing.checks import check_runs_agree
from tests.support.cli import run
from tests.support.geometry import place_of, raw
from tests.support.scenes import corner, landscape, placed, rmse, valid_of

METHODS = registry.names("superres")
VARIANTS = [(method, {}) for method in METHODS] + [("pocs", {"variant": variant}) for variant in range(2, 9)]
TRUTH = landscape((96, 108), 1)[0]
FRAMES, SHIFTS = film(TRUTH)


def merged(frames, **options):
    return geofuse.superres(list(frames), **{"scale": 2, "psf_mtf": 0.3, **options})


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Sixteen bits of contrast; frames with gains, a cloud, holes, and one that covers only a part."""
    folder = tmp_path_factory.mktemp("awkward")
    frames = spoilt(film(25 * landscape((72, 300), 1)[0], count=5)[0])
    frames[0][corner(frames[0].shape, size=0.3)] = 0
    for frame in frames:
        frame[10:16, 60:70] = 0
    frames[4] = frames[4][:, :60]
    return save(folder, frames, dtype="uint16", nodata=0)


@pytest.mark.parametrize(("method", "parameters"), VARIANTS)
def test_each_method_beats_bicubic_and_gives_the_same_result_in_tiles(awkward, out, request, method, parameters):
    if method != "robust":  # one method shows that the survey repeats
        request.getfixturevalue("shared_motion")
    if parameters.get("variant") != 6:  # it fails in its thesis too
        result = geofuse.superres(FRAMES, scale=2, method=method, parameters=parameters)
        assert over_bicubic(result, FRAMES[0], TRUTH) > 0.5

    def job(out, **options):
        return geofuse.superres(awkward, out, scale=2, method=method, parameters=parameters, psf_mtf=0.3, **options)

    check_runs_agree(job, [], out, [(91, 2)])
    with rasterio.open(awkward[0]) as first, rasterio.open(out) as result:
        assert (result.crs, result.bounds, result.shape, result.nodata) == (first.crs, first.bounds, (72, 300), 0)
        valid = result.read_masks(1) != 0
    assert valid[2:, 2:110].all() and not valid[24:28, 124:136].any()  # the others fill the first frame's corner


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("shared_motion")
def test_flat_and_tiny_frames_stay_as_they_are(method):
    flat = np.where(corner((20, 24)), np.nan, 700.0)
    result = merged([flat, flat], method=method, scale=3)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(np.kron(flat, np.ones((3, 3)))))
    np.testing.assert_allclose(result[~np.isnan(result)], 700, atol=0.05)
    np.testing.assert_allclose(merged([np.full((1, 2), 5.0)] * 2, method=method), 5, atol=0.01)


def test_robust_gains_4_db_and_loses_little_to_gains_and_a_cloud(tmp_path):
    truth = landscape((192, 192), 1)[0]
    frames, _ = film(truth)
    assert (clean := gain(tmp_path, truth, frames)) > 4
    assert gain(tmp_path, truth, spoilt(frames)) > clean - 0.5


@pytest.mark.parametrize("name", ["QuickBird hills", "WorldView-2", "Landsat 8 red"])
def test_it_does_so_on_real_images_without_knowing_the_blur(data, tmp_path, name):
    truth = SHARP_IMAGES[name]()[:240, :240]
    frames, _ = film(truth)
    assert (clean := gain(tmp_path, truth, frames)) > 4
    assert gain(tmp_path, truth, spoilt(frames)) > clean - 0.5


def test_the_survey_finds_shifts_gains_and_noise_and_distrusts_a_noisy_frame(tmp_path, out):
    frames = spoilt(FRAMES)
    frames[5] = frames[5] + np.random.default_rng(0).normal(0, TRUTH.std() / 15, frames[5].shape)
    measured = json.loads(run("superres", *save(tmp_path, frames), "-o", out, "--scale", 2, "--json").stdout)[
        "measured"
    ]
    np.testing.assert_allclose([frame["shift"] for frame in measured["frames"]], SHIFTS, atol=0.05)
    np.testing.assert_allclose(
        [frame["gain"][0] for frame in measured["frames"][:3]], [1, 1 / 0.9, 1 / 1.1], atol=0.005
    )
    assert measured["frames"][5]["weight"] < 0.1 and measured["frames"][2]["weight"] > 0.7
    clean = geofuse.superres(FRAMES, out, scale=2, method="markov", overwrite=True).measured
    assert clean["bands"][0]["noise"] == pytest.approx(TRUTH.std() / 100, rel=0.1)


@pytest.mark.parametrize(("mtf", "least", "most"), [(0.08, 0.6, 0.7), (0.8, 0.25, 0.35)])
def test_an_unusual_blur_is_noticed(out, mtf, least, most):
    rough = np.fft.fft2(np.random.default_rng(0).normal(size=(256, 256)))
    truth = np.fft.ifft2(rough / np.maximum(np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)), 0.01)).real
    measured = geofuse.superres(film(truth, mtf=mtf, count=2)[0], out, scale=2, method="markov").measured
    assert measured["psf_from"] == "measured" and least - 0.1 < measured["bands"][0]["psf_sigma"][0] < most


@pytest.mark.parametrize("changed", [0, 1])
def test_where_two_dates_differ_the_first_wins_with_no_ghost(changed):
    field = np.zeros(TRUTH.shape)
    field[30:60, 40:80] = 2 * TRUTH.std()
    dates = [TRUTH + field * (date == changed) for date in (0, 1)]
    frames = [film(date, count=2)[0][number] for number, date in enumerate(dates)]
    assert np.abs(ndimage.gaussian_filter(merged(frames) - dates[0], 2)).max() < 0.03 * field.max()


def test_frames_on_other_grids_with_bands_in_another_order_all_count(tmp_path, out):
    truth = landscape((120, 120), 2)
    rotated = placed(2) @ Affine(0, 1, 0, 1, 0, 0)  # rows run east
    paths = [
        write(tmp_path / "0.tif", degrade(truth, 2, 0.3), 2),
        write(tmp_path / "1.tif", degrade(truth, 2, 0.3, (1, 0))[::-1, 3:, 5:], transform=placed(2, 10, 6)),
        write(tmp_path / "2.tif", degrade(truth, 2, 0.3, (0, 1)).transpose(0, 2, 1), transform=rotated),
        write(tmp_path / "3.tif", 40 * degrade(truth, 1.5, 0.3, (0.4, 0.4)), 1.5, "float32"),
    ]
    for number, path in enumerate(paths):
        with rasterio.open(path, "r+") as dataset:
            dataset.descriptions = ("NIR", "red") if number == 1 else ("red", "nir")
            dataset.update_tags(DATE=str(number))
    result = geofuse.superres(paths, out, scale=2, psf_mtf=0.3)
    shifts = [frame["shift"] for frame in result.measured["frames"]]
    np.testing.assert_allclose(shifts, [(0, 0), (0.5, 0), (0, 0.5), (0.2, 0.2)], atol=0.03)
    alone = geofuse.superres(paths[:1], tmp_path / "alone.tif", scale=2, psf_mtf=0.3)
    assert rmse(read(out), truth) < 0.6 * rmse(read(alone.path), truth) and "one frame" in alone.warnings[0]
    with rasterio.open(out) as dataset:
        assert dataset.descriptions == ("red", "nir") and dataset.tags()["DATE"] == "0"


def test_rotated_frames_need_no_option():
    truth = landscape((160, 160), 1)[0]
    frames = [
        degrade(ndimage.rotate(truth, angle, reshape=False, mode="reflect"), 2, 0.3) for angle in (0, 1, -2, 3, 5)
    ]
    assert over_bicubic(merged(frames), frames[0], truth) > 6


@pytest.mark.parametrize("how", [{"driver": "PNG"}, {"nbits": 1}, {"nodata": 0}, {"nodata": 255}], ids=str)
def test_masked_pixels_of_plain_pictures_have_no_say(tmp_path, out, how):
    clear = np.ones((4, *FRAMES[0].shape), bool)
    clear[:3, 5:25, 5:25] = clear[:, 35:41, 40:46] = False
    bare = {"crs": None, "transform": None}
    words = [
        w
        for at, mask in enumerate(clear)
        for w in (
            "--mask",
            write(tmp_path / f"m{at}", np.where(mask, 1, how.get("nodata", 0)), 1, "uint8", **how, **bare),
        )
    ]
    results = []
    for junk in (3, 60000):
        pictures = [np.where(mask, frame, junk) for mask, frame in zip(clear, FRAMES, strict=False)]
        paths = [write(tmp_path / f"{at}.PNG", one, driver="PNG", **bare) for at, one in enumerate(pictures)]
        assert run("superres", *paths, *words, "-o", out, "--scale", 2, "--overwrite").exit_code == 0
        results.append(read(out)[0])
    np.testing.assert_array_equal(*results)
    valid = valid_of(out)[0]
    assert (
        valid[:60].all()
        and not valid[73:79, 83:89].any()
        and rmse(results[0][valid], TRUTH[valid]) < 0.15 * TRUTH.std()
    )


@pytest.mark.parametrize("model", ["RPCs", "GCPs"])
def test_sensor_geometry_is_scaled_with_the_pixels(tmp_path, out, model):
    paths = [raw(tmp_path / f"{at}.tif", frame, model) for at, frame in enumerate(FRAMES[:2])]
    geofuse.superres(paths, out, scale=3, method="shift-add")
    with rasterio.open(paths[0]) as first, rasterio.open(out) as result:
        same = (31, 61) if model == "RPCs" else (30, 60)  # the pixel's centre, or its corner
        np.testing.assert_allclose(place_of(result, *same), place_of(first, 10, 20), rtol=0, atol=1e-8)


def test_bounds_cut_the_same_pixels(awkward, tmp_path, out):
    whole = read(geofuse.superres(awkward, tmp_path / "whole.tif", scale=2, method="ibp").path)
    geofuse.superres(awkward, out, scale=2, method="ibp", bounds=(500_140, 7_999_940, 500_220, 7_999_990))
    np.testing.assert_allclose(read(out), whole[:, 10:60, 140:220], atol=1)


def test_lms_writes_the_estimate_after_each_frame_and_r_lms_without_smoothing_is_lms(tmp_path, out):
    paths, options = save(tmp_path, FRAMES[:4]), {"scale": 2, "psf_mtf": 0.3, "parameters": {"step": 5}}
    geofuse.superres(paths, out, method="lms", estimates=tmp_path / "steps", **options)
    steps = [read(path)[0] for path in sorted((tmp_path / "steps").iterdir())]
    np.testing.assert_array_equal(steps[3], read(out)[0])
    np.testing.assert_allclose(steps[1], merged(FRAMES[:2], method="lms", **options), atol=0.05)
    np.testing.assert_allclose(
        steps[3], merged(FRAMES[:4], method="r-lms", parameters={"smoothing": 0, "step": 5}), atol=0.05
    )
    assert rmse(steps[3], TRUTH) < rmse(steps[0], TRUTH)
    with pytest.raises(geofuse.OutputError, match=r"estimate-001\.tif"):
        geofuse.superres(paths, tmp_path / "other.tif", method="lms", estimates=tmp_path / "steps", **options)


def test_lms_plan_expects_more_error_in_noise_and_advises_a_shorter_step(out):
    quiet, loud = (
        json.loads(run("lms-plan", "--noise", noise, "--registration-error", 0, "--json").stdout) for noise in (0.1, 20)
    )
    assert (
        loud["mse"][-1] > quiet["mse"][-1] + 20**2 / 4
        and len(quiet["mse"]) == 30
        and quiet["mse"][-1] < quiet["mse"][0] / 2
    )
    assert loud["least_error_step"] < quiet["least_error_step"] / 2 <= quiet["step"] / 2
    assert f"-p step={quiet['step']:g}" in run("lms-plan").stdout
    assert run("lms-plan", "--step", 9).exit_code == 2


def test_refusals_name_their_cause_and_write_nothing(tmp_path, out):
    a, b = save(tmp_path, FRAMES[:2])
    for frames, options, words in [
        ([a, b], {"scale": 5}, "give 2, 3 or 4"),
        ([], {}, "Give from 1 to 512"),
        ([a] * 513, {}, "Give from 1 to 512"),
        ([a, b], {"masks": [a]}, "1 were given for 2 frames"),
        ([a, b], {"masks": [a, write(tmp_path / "m.tif", TRUTH)]}, r"m\.tif: is 108 x 96 pixels, but its frame"),
        ([a, write(tmp_path / "two.tif", np.stack(FRAMES[:2]), 2)], {}, r"two\.tif: has 2 bands"),
        ([a, write(tmp_path / "far.tif", TRUTH, transform=placed(2, 9000))], {}, "does not overlap"),
        ([write(tmp_path / "void.tif", 0 * FRAMES[0], 2, nodata=0), a], {}, r"void\.tif: has no valid pixel"),
        ([a, b], {"estimates": tmp_path}, "only lms and r-lms"),
        ([a, b], {"method": "lms", "parameters": {"step": 9}}, "would diverge"),
        ([a, b], {"psf_sigma": 5}, "Use geofuse restore"),
    ]:
        with pytest.raises(geofuse.GeofuseError, match=words):
            geofuse.superres(frames, out, **{"scale": 2, **options})
    assert not list(out.parent.iterdir())


@pytest.mark.parametrize("useless", [np.full(FRAMES[0].shape, np.nan), landscape(FRAMES[0].shape, 1, seed=3)[0]])
def test_a_frame_that_is_empty_or_of_elsewhere_is_warned_of_and_does_no_harm(out, useless):
    result = geofuse.superres([*FRAMES[:5], useless], out, scale=2, psf_mtf=0.3)
    assert "frame 6: shows too little of frame 1" in result.warnings[0]
    assert over_bicubic(read(out)[0], FRAMES[0], TRUTH) > over_bicubic(merged(FRAMES[:5]), FRAMES[0], TRUTH) - 1


def test_proba_v_gets_sharper_and_predicts_a_frame_that_it_has_not_seen(data, out):
    def fine_detail(image):
        return (image - ndimage.gaussian_filter(image, 2))[6:-6, 6:-6]

    *frames, unseen = sorted((data / "probav-nohr" / "stack-c").glob("*.png"))
    result = read(geofuse.superres(frames, out, scale=3).path)[0]
    upsampled = [ndimage.zoom(read(frame)[0], 3, grid_mode=True, mode="reflect") for frame in frames]
    assert fine_detail(result).std() > 1.3 * max(fine_detail(one).std() for one in upsampled)
    shift = 3 * np.array(geofuse.register(frames[0], unseen)["shift"])
    ours, plain = (
        rmse(fine_detail(degrade(x, 3, 0.4, shift)), fine_detail(read(unseen)[0])) for x in (result, upsampled[0])
    )
    assert ours < 0.5 * plain


def test_two_landsat_dates_keep_the_first_dates_ground(data, out):
    dates = sorted((data / "landsat8-twodates").glob("LC08*"))
    result = geofuse.superres(dates, out, scale=2, bands="red,nir")
    np.testing.assert_allclose(result.measured["frames"][1]["shift"], (0, 30), atol=0.1)
    before, after = (read(next(date.glob("*B4.TIF")))[0] for date in dates)
    change = ndimage.gaussian_filter(after[:, :-30] - before[:, 30:], 1)
    moved = ndimage.gaussian_filter(degrade(read(out)[0], 2, 0.4) - before, 1)[:, 30:]
    mud = np.abs(change) > 1500
    assert mud.sum() > 1000 and abs(np.mean(moved[mud] / change[mud])) < 0.03


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("shared_motion")
def test_each_method_beats_bicubic_in_heavy_noise_too(method):
    truth = ndimage.gaussian_filter(TRUTH, 0.8)
    frames = film(truth, decibels=22)[0]
    assert over_bicubic(merged(frames, method=method), frames[0], truth) > 0


ACROSS = np.linspace(1, 0, FRAMES[0].shape[1])
VEILS = {  # the cloud's share of each pixel
    "faint": 0.01 * (ACROSS > 0.5),
    "over most": 0.4 * np.clip(5 * ACROSS - 1, 0, 1),
    "thickening": 0.6 * ACROSS,
    "even": 0.7,
}


def veiled(frame, share):
    return frame + share * (1.5 * TRUTH.max() - frame)


@pytest.mark.parametrize(("method", "count"), [("robust", 3), ("lms", 6)])
def test_a_veil_over_the_first_frame_does_little_more_harm_than_losing_that_frame(method, count):
    clear = rmse(merged(FRAMES[:count], method=method), TRUTH)
    for name, share in VEILS.items():
        result = merged([veiled(FRAMES[0], share), *FRAMES[1:count]], method=method)
        assert rmse(result, TRUTH) < 1.5 * clear, name


def test_a_veil_over_the_first_of_two_frames_leaves_the_clear_ground_as_sharp():
    first = veiled(FRAMES[0], 0.4 * np.clip(8 * ACROSS - 3, 0, 1))
    errors = [rmse(merged([one, FRAMES[1]])[:, 84:], TRUTH[:, 84:]) for one in (first, FRAMES[0])]
    assert errors[0] < 1.1 * errors[1]


def test_under_an_opaque_first_frame_the_result_lies_on_the_second(out):
    result = geofuse.superres([veiled(FRAMES[0], 1), *FRAMES[:4]], out, scale=2, psf_mtf=0.3)
    assert len(result.warnings) == 1 and "frame 1: shows too little" in result.warnings[0]
    assert rmse(read(out)[0], TRUTH) < 1.1 * rmse(merged(FRAMES[:4]), TRUTH)


@pytest.mark.parametrize(
    ("gains", "kept"),
    [([1.3, 1, 1], 1), ([0.8, 0.9, 1.2, 1, 1.1], 1), ([1.3, 1], 1.3), ([0.25, 1, 1], 0.25), ([100, 1, 1], 100)],
)
def test_the_result_has_the_median_gain_of_the_frames_in_the_first_ones_units(out, gains, kept):
    result = geofuse.superres([g * f for g, f in zip(gains, FRAMES, strict=False)], out, scale=2, method="markov")
    assert read(out).mean() == pytest.approx(kept * TRUTH.mean(), rel=0.003)
    np.testing.assert_allclose([one["gain"][0] for one in result.measured["frames"]], np.divide(kept, gains), rtol=0.01)


def test_masked_frames_that_share_no_ground_are_levelled_through_the_first(out):
    left = ACROSS > 0.5
    parts = [np.where(left, FRAMES[1], np.nan), np.where(left, FRAMES[2], np.nan), np.where(left, np.nan, FRAMES[3])]
    first = veiled(FRAMES[0], 0.4 * np.clip(8 * ACROSS - 6, 0, 1))
    result = geofuse.superres([first, *parts[:2], 1.2 * parts[2]], out, scale=2, method="markov")
    assert result.measured["frames"][3]["gain"][0] == pytest.approx(1 / 1.2, abs=0.02)


@pytest.mark.parametrize("method", ["robust", "tikhonov", "ibp", "lms"])
def test_shadows_are_not_dug_through_the_floor_of_the_scene(method):
    truth = np.where(np.percentile(TRUTH, 30) > TRUTH, 1000.0, 6000.0)
    frames = film(truth, count=4)[0]
    assert merged(frames, method=method, psf_mtf=0.2).min() > 0.7 * np.min(frames)


def test_proba_v_shadows_stay_near_the_darkest_frame(data, out):
    frames = sorted((data / "probav-nohr" / "stack-a").glob("*.png"))
    assert read(geofuse.superres(frames, out, scale=3).path).min() > 0.9 * min(read(one).min() for one in frames)


@pytest.mark.parametrize("cover", [0.5, 0.75])
def test_clear_frames_find_each_other_when_the_first_is_under_cloud(out, cover):
    puffs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=FRAMES[0].shape), 3)
    cloud = np.clip((puffs - np.quantile(puffs, 1 - cover)) / puffs.std() + 0.3, 0, 1)
    result = geofuse.superres([FRAMES[0] + 6000 * cloud, *FRAMES[1:]], out, scale=2, psf_mtf=0.3)
    frames = result.measured["frames"][1:]
    np.testing.assert_allclose([frame["gain"] for frame in frames], 1, atol=0.05)
    assert np.ptp([frame["shift"] for frame in frames] - SHIFTS[1:], axis=0).max() < 0.05
    assert read(out).mean() == pytest.approx(TRUTH.mean(), rel=0.05)
