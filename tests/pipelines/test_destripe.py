import pickle

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import read, write
from geofuse.grid import Box
from geofuse.io.sources.arrays import ArraySource
from geofuse.pipelines import destripe
from tests.support.scenes import landscape, rmse

SHAPE = 300, 330
GROUND = ndimage.gaussian_filter(600 + landscape(SHAPE, 1)[0] / 4, 0.6)  # with about a real band's contrast
GROUND = np.rint(GROUND + np.random.default_rng(0).normal(0, 2, SHAPE))
ROWS, COLS = np.indices(SHAPE)
OFFSETS = np.random.default_rng(1).normal(0, 12, 1000)


def projected(detectors, angle, order=1, bend=0.0):
    """A value for each detector, on a map whose up is turned from the track. Detector 500 crosses the middle."""
    rows, cols, turn = ROWS - SHAPE[0] // 2, COLS - SHAPE[1] // 2, np.radians(angle)
    places = 500 + cols * np.cos(turn) + rows * np.sin(turn) + bend * (2 * rows / SHAPE[0]) ** 2
    return ndimage.map_coordinates(np.asarray(detectors, float), [places], order=order)


def cleaned(image):
    source, found = destripe.destriped(ArraySource(image, "image"))
    return source.read(source.grid.box).pixels[0].copy(), found[0]


def fine(image):
    return image - ndimage.gaussian_filter(image, 2)


@pytest.mark.parametrize(
    ("angle", "order", "bend"),
    [(0, 1, 0), (9, 1, 0), (-13, 0, 0), (14.04, 3, 0), (9, 1, 1), (-40, 1, 0), (90, 1, 0), (79, 1, 0)],
)
def test_stripes_are_removed_at_any_angle(angle, order, bend):
    stripes = projected(OFFSETS, angle, order, bend)
    result, found = cleaned(GROUND + stripes)
    assert found["angles"] == [pytest.approx(angle, abs=0.1)]
    assert found["rms"] == pytest.approx(stripes.std(), rel=0.25)
    assert rmse(result, GROUND) < 0.6 * stripes.std()
    assert fine(result - GROUND).std() < 0.35 * fine(stripes).std()


@pytest.mark.parametrize(
    "detectors",
    [np.tile([6, -6], 500), np.tile(OFFSETS[:16] - OFFSETS[:16].mean(), 63)],
    ids=["odd and even", "sixteen in turn"],
)
def test_regular_stripes_are_removed(detectors):
    stripes = projected(detectors, 0)
    assert fine(cleaned(GROUND + stripes)[0] - GROUND).std() < 0.3 * fine(stripes).std()


def test_a_lone_stripe_is_removed():
    error = cleaned(GROUND + 40 * (COLS == 185))[0] - GROUND
    assert np.abs(error.mean(axis=0)).max() < 8


def test_stripes_in_two_directions_are_both_removed():
    stripes = projected(OFFSETS, 9) + projected(OFFSETS[::-1], -81)
    result, found = cleaned(GROUND + stripes)
    assert sorted(found["angles"]) == pytest.approx([-81, 9], abs=0.1)
    assert fine(result - GROUND).std() < 0.3 * fine(stripes).std()


def test_unequal_gains_leave_no_stripes_on_dark_water():
    ground = np.where(ROWS < 100, 50 + (GROUND - GROUND.mean()) / 50, GROUND)
    stripes = ground * projected(OFFSETS / 500, 9)
    left = fine(cleaned(ground + stripes)[0] - ground)
    assert left[110:].std() < 0.4 * fine(stripes)[110:].std()
    assert left[:90].std() < fine(stripes)[:90].std()


def test_nodata_and_saturated_cloud_stay_as_they_are():
    cloud, collar = np.hypot(ROWS - 100, COLS - 200) < 40, COLS + 0.16 * ROWS < 70
    stripes = projected(OFFSETS, 9)
    source, _ = destripe.destriped(ArraySource(np.select([collar, cloud], [np.nan, 4095], GROUND + stripes), "image"))
    patch, clear = source.read(source.grid.box), ~cloud & ~collar
    np.testing.assert_array_equal(patch.valid[0], ~collar)
    assert (patch.pixels[0][cloud] == 4095).all()
    assert rmse(patch.pixels[0][clear], GROUND[clear]) < 0.6 * stripes.std()


@pytest.mark.parametrize(
    ("angle", "order", "shares", "value"),
    [
        (0, 1, [1], 0),
        (0, 1, [1] * 4, 700),
        (0, 1, [0.5, 0.5], 0),
        (90, 1, [1], 4095),
        (9, 1, [1], 0),
        (9, 0, [1], 0),
        (-12, 3, [1], 4095),
        (35, 1, [1] * 3, 0),
        (81, 1, [1], 0),
    ],
)
def test_dead_lines_are_mended_and_no_other_pixel_changes(angle, order, shares, value):
    detectors = np.zeros(1000)
    detectors[470 : 470 + len(shares)] = detectors[560 : 560 + len(shares)] = shares
    spoiled = projected(detectors, angle, order)
    image = np.rint(GROUND + spoiled * (value - GROUND))
    result, found = cleaned(image)
    assert found == {"angles": [], "rms": 0, "dead_lines": 2}
    assert rmse(result, GROUND) < 0.25 * rmse(image, GROUND)
    far = ~ndimage.binary_dilation(spoiled > 0.2, iterations=3)
    np.testing.assert_array_equal(result[far], image[far])


def road(slope, width):
    return ndimage.gaussian_filter(np.clip(width / 2 + 0.5 - np.abs(COLS + slope * ROWS - 150), 0, 1), 0.8)


UNSTRIPED = {
    "ground": GROUND,
    "crop rows in a field": GROUND + 40 * (COLS % 6 < 3) * (ROWS < 200),
    "slanted crop rows in a field": GROUND + 40 * ((COLS + 0.16 * ROWS) % 6 < 3) * (ROWS < 200),
    "crop rows all over": GROUND + 40 * np.sin(COLS * 2 * np.pi / 5),
    "a road all the way": GROUND + road(0, 3) * (2500 - GROUND),
    "a slanted road all the way": GROUND + 800 * road(0.16, 2),
    "a narrow, even road": GROUND + np.exp(-0.5 * ((COLS - 100 - 0.25 * ROWS) / 0.6) ** 2) * (1500 - GROUND),
    "a sharp track that ends": np.where((COLS == 150) & (ROWS < 220), 2500, GROUND),
    "a field's edge": GROUND + 500 * (COLS > 150),
    "a border": np.where((COLS < 3) | (COLS + 0.2 * ROWS > 300), 0, GROUND),
    "bars": 100.0 * (COLS // 5 % 2),
    "chequers": 100.0 * ((COLS + ROWS) % 2),
    "flat": np.full(SHAPE, 7, np.uint8),
    "blank": np.full(SHAPE, np.nan),
    "one row": GROUND[:1],
    "narrow": GROUND[:, :3],
}


@pytest.mark.parametrize("name", UNSTRIPED)
def test_an_image_without_stripes_is_given_back(name):
    source = ArraySource(UNSTRIPED[name], "image")
    assert destripe.destriped(source) == (source, [None])


def test_a_road_along_the_stripes_stays():
    rise = 600 * road(0, 2) * (1 + 0.3 * np.sin(ROWS / 25))
    result, _ = cleaned(GROUND + rise + projected(OFFSETS, 0))
    assert (result - GROUND)[:, 150].mean() == pytest.approx(rise[:, 150].mean(), rel=0.1)


def test_a_scene_of_many_cells_reads_the_same_by_tiles_and_after_pickling(monkeypatch):
    monkeypatch.setattr(destripe, "_CELL", 180)
    monkeypatch.setattr(destripe, "_SMALL", 0)
    monkeypatch.setattr("geofuse.estimation.stripes._FIT_PIXELS", 30_000)
    stripes, alive = projected(OFFSETS, 11), 1 - projected(np.arange(1000) == 495, 11)
    bands = np.stack([GROUND, (GROUND + stripes) * alive, GROUND + projected(OFFSETS, 90)])
    source, found = destripe.destriped(ArraySource(bands, "image"))
    whole, twin = source.read(source.grid.box).pixels.copy(), pickle.loads(pickle.dumps(source))
    for tile in reversed(list(Box(0, 0, *SHAPE).tiles(70, 83))):
        np.testing.assert_allclose(twin.read(tile).pixels, whole[:, *tile.slices_in(source.grid.box)], atol=1e-3)
    assert found[0] is None
    assert found[1]["dead_lines"] == 1
    np.testing.assert_array_equal(whole[0], GROUND)
    assert all(fine(band - GROUND).std() < 0.5 * fine(stripes).std() for band in whole[1:])


def test_restore_removes_stripes_and_a_dead_column_unless_told_not_to(tmp_path):
    def run(name, image, **options):
        path = write(tmp_path / f"{name}.tif", image)
        return geofuse.restore(path, tmp_path / f"{name}-out.tif", psf_sigma=0.8, **options)

    stripes = projected(OFFSETS, 9)
    image = (GROUND + stripes) * (COLS != 200)
    clean, auto, none = run("clean", GROUND), run("auto", image), run("none", image, destripe="none")
    assert rmse(read(auto.path), read(clean.path)) < 1.2 * stripes.std() < rmse(read(none.path), read(clean.path)) / 4
    assert auto.measured["stripes"][0]["dead_lines"] == 1
    assert clean.measured["stripes"] == none.measured["stripes"] == [None]
    assert "destripe" not in auto.parameters
    assert none.parameters["destripe"] == "none"


def test_pansharpen_mends_a_restored_pan_by_default_and_the_bands_on_request():
    truth = landscape((256, 288))
    pan, ms = truth.mean(axis=0), truth.reshape(4, 64, 4, 72, 4).mean(axis=(2, 4))
    bad_pan, bad_ms = pan * (np.arange(288) != 100), ms.copy()
    bad_ms[1, :, 40] = 0

    def error(pan_given, ms_given, **options):
        options |= {"ratio": 4, "align": "none", "method": "brovey"}
        return rmse(geofuse.pansharpen(pan_given, ms_given, **options), geofuse.pansharpen(pan, ms, **options))

    assert error(pan, bad_ms, destripe="auto") < error(pan, bad_ms) / 5
    restoring = {"restore": "wiener", "psf_sigma": 0.6}
    assert error(bad_pan, ms, **restoring) < error(bad_pan, ms, destripe="none", **restoring) / 5


def test_superres_mends_each_frame():
    frames = [ndimage.shift(GROUND[:96, :96], shift, mode="reflect") for shift in (0, 0.5)]
    spoiled = [frame * (np.arange(96) != column) for frame, column in zip(frames, (30, 60), strict=True)]
    clean, auto, none = (
        geofuse.superres(given, scale=2, psf_sigma=0.6, method="wiener", destripe=choice)
        for given, choice in ((frames, None), (spoiled, None), (spoiled, "none"))
    )
    assert rmse(auto, clean) < rmse(none, clean) / 5


@pytest.mark.parametrize(
    ("name", "angle"), [("cbers2b-hrc-ccd/cbers2b_red_crop", 14), ("cbers-ccd-singles/cbers_b2_crop_C", 12.8)]
)
def test_the_ccd_loses_its_stripes(data, name, angle):
    def along(image):  # what is left of the fine detail after averaging along the track
        turned = ndimage.rotate(fine(image), angle, reshape=False)[50:-50, 50:-50]
        return np.diff(turned.mean(axis=0), 2).std()

    image = read(data / f"{name}.tif")[0].astype(float)
    result, found = cleaned(image)
    assert found["angles"] == [pytest.approx(angle, abs=0.1)]
    assert along(result) < 0.3 * along(image)


@pytest.mark.parametrize("name", ["cbers4a-wpm/BAND2", "wv2-rotterdam/pan2", "more-pairs/spot6-crops_ms"])
def test_real_streets_and_fields_are_no_stripes(data, name):
    source = ArraySource(read(data / f"{name}.tif"), name)
    assert destripe.destriped(source)[0] is source


def test_the_rows_of_a_field_that_fills_a_small_crop_stay(data):
    source = ArraySource(read(data / "cbers4a-wpm/BAND2.tif")[0, :128, 128:256], "crop")
    assert destripe.destriped(source)[0] is source


def test_superres_leaves_a_dead_column_to_the_other_frames():
    frames = [ndimage.shift(GROUND[:96, :96], shift, mode="reflect") for shift in (0, 0.5, (0, 1.5))]
    alive = np.arange(96) != 30
    dead, masked = (
        geofuse.superres([first, *frames[1:]], scale=2, psf_sigma=0.6, method="shift-add", model="none")
        for first in (frames[0] * alive, np.where(alive, frames[0], np.nan))
    )
    np.testing.assert_allclose(dead, masked, atol=0.01)
