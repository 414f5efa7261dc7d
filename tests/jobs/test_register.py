import json

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import geofuse
from benchmarks.scenes import SHARP_IMAGES, degrade, read, write
from benchmarks.superres import film, spoilt
from geofuse.testing.checks import check_runs_agree
from tests.support.cli import run
from tests.support.scenes import corner, landscape, placed, rmse, valid_of

GROUND = ndimage.gaussian_filter(landscape((240, 264), 1)[0], 0.6)  # smooth enough for scipy to resample truly
INNER = np.s_[24:-24, 24:-24]


def test_shifts_are_found_within_a_twentieth_of_a_pixel_despite_aliasing_noise_gain_and_cloud():
    frames, shifts = film(landscape((384, 384), 1)[0], scale=4, mtf=0.7, decibels=25)
    for frame, shift in zip(spoilt(frames)[1:], shifts[1:], strict=True):
        np.testing.assert_allclose(geofuse.register(frames[0], frame)["shift"], shift, atol=0.05)


def test_shifts_of_real_aliased_images_are_as_good(data):
    for name in ("QuickBird hills", "WorldView-2", "Landsat 8 red"):
        frames, shifts = film(SHARP_IMAGES[name](), scale=3, mtf=0.8, decibels=20, count=4)
        found = [geofuse.register(frames[0], frame)["shift"] for frame in frames[1:]]
        np.testing.assert_allclose(found, shifts[1:], atol=0.05, err_msg=name)


@pytest.mark.parametrize("sign", [1, -1], ids=["plain", "negative"])
def test_a_far_shift_has_the_sign_of_scikit_images(sign):
    fixed, moving = GROUND[:180, 50:250], GROUND[37:217, 9:209]
    found = geofuse.register(fixed, sign * moving)
    np.testing.assert_allclose(found["shift"], phase_cross_correlation(fixed, moving)[0], atol=0.01)
    assert found["confidence"] > 0.95 and found["shift_xy"] is None


@pytest.mark.parametrize("angle", [0.4, -11])
def test_rigid_finds_a_rotation_and_writes_the_image_rotated_back(tmp_path, out, angle):
    moving = ndimage.shift(ndimage.rotate(GROUND, angle, reshape=False, mode="reflect"), (3.3, -5.6), mode="reflect")
    paths = write(tmp_path / "fixed.tif", GROUND), write(tmp_path / "moving.tif", moving)
    found = json.loads(run("register", *paths, "-o", out, "--model", "rigid", "--json").stdout)
    assert found["rotation"] == pytest.approx(-angle, abs=0.01)
    np.testing.assert_allclose(found["shift"], (-3.3, 5.6), atol=0.02)
    np.testing.assert_allclose(found["shift_xy"], (5.6, 3.3), atol=0.02)
    assert rmse(read(out)[0][INNER], GROUND[INNER]) < 0.02 * GROUND.std()
    assert not valid_of(out).all() and valid_of(out)[0][INNER].all()


def test_a_rotation_is_followed_across_a_scene_that_is_only_sampled():
    wide = landscape((300, 1500), 1)[0]
    rotated = ndimage.rotate(wide, 1.5, reshape=False, order=1)
    assert geofuse.register(wide, rotated, model="rigid")["rotation"] == pytest.approx(-1.5, abs=0.005)


@pytest.mark.parametrize(
    ("model", "parameters"), [("flow", {}), ("flow", {"algorithm": "lucas-kanade"}), ("bspline", {})]
)
def test_a_deformation_is_undone_across_blocks_at_any_tile_size(tmp_path, out, model, parameters):
    fixed = 25 * landscape((96, 600), 1)[0]
    rows, cols = np.indices(fixed.shape)
    bent = [rows + 1.5 * np.sin(cols / 25), cols + 1.5 * np.cos((rows + cols) / 30)]
    moving = ndimage.map_coordinates(fixed, bent, mode="reflect")
    paths = write(tmp_path / "fixed.tif", fixed), write(tmp_path / "moving.tif", moving)
    found = geofuse.register(*paths, out, model=model, parameters=parameters)
    whole = read(out)[0]
    assert rmse(whole[8:-8, 8:-8], fixed[8:-8, 8:-8]) < 0.12 * rmse(moving, fixed)
    assert 1 < found["local"]["mean"] < found["local"]["most"] < 4
    geofuse.register(*paths, out, model=model, parameters=parameters, tile_size=77, overwrite=True)
    np.testing.assert_allclose(read(out)[0], whole, atol=1)


@pytest.mark.parametrize("coarse", ["moving", "reference"])
def test_georeferencing_is_the_start_whatever_the_pixel_sizes_and_bands(tmp_path, out, coarse):
    bands = landscape((240, 264), 3)
    fine = write(tmp_path / "fine.tif", bands.mean(axis=0))
    cut = degrade(bands, 3, 0.3, (2.1, -1.2))[:, 10:, 5:]
    rough = write(tmp_path / "coarse.tif", cut, transform=placed(3, 15, 30))
    found = geofuse.register(*((fine, rough) if coarse == "moving" else (rough, fine)), out)
    np.testing.assert_allclose(found["shift_xy"], np.multiply((-1.2, -2.1), 1 if coarse == "moving" else -1), atol=0.1)
    with rasterio.open(out) as result, rasterio.open(found["inputs"]["reference"]) as reference:
        assert (result.transform, result.crs, result.shape) == (reference.transform, reference.crs, reference.shape)
        assert result.count == (3 if coarse == "moving" else 1)


def test_an_image_stored_upside_down_with_nodata_is_aligned_in_tiles(tmp_path, out):
    moving = np.where(corner(GROUND.shape), 0, 25 * ndimage.shift(GROUND, (1.4, 0.3), mode="reflect"))[::-1]
    flipped = placed(1) @ Affine(1, 0, 0, 0, -1, len(GROUND))
    paths = [write(tmp_path / "a.tif", GROUND), write(tmp_path / "b.tif", moving, transform=flipped, nodata=0)]
    np.testing.assert_allclose(geofuse.register(*paths)["shift"], (-1.4, -0.3), atol=0.02)

    def job(*arguments, **options):
        return type("Outcome", (), {"method": "shift", **geofuse.register(*arguments, **options)})

    check_runs_agree(job, paths, out)


@pytest.mark.parametrize("other", [landscape((240, 264), 1, seed=1)[0], np.ones((50, 50)), np.ones((1, 1))])
def test_an_image_of_elsewhere_has_no_confidence_and_is_not_written(out, other):
    found = geofuse.register(GROUND, other, model="rigid")
    assert (found["confidence"], found["shift"]) == (0, [0, 0]) and "not to be trusted" in found["warnings"][0]
    with pytest.raises(geofuse.InputError, match="shows nothing of"):
        geofuse.register(GROUND, other, out)
    assert not list(out.parent.iterdir())


def test_refusals_name_their_cause(tmp_path):
    here = write(tmp_path / "here.tif", GROUND)
    for moving, options, words in [
        (
            write(tmp_path / "far.tif", GROUND, transform=placed(1, 9000)),
            {},
            r"far\.tif: its footprint does not overlap",
        ),
        (write(tmp_path / "coarse.tif", GROUND, 40), {}, "differ 40 times in size"),
        (here, {"model": "elastic"}, "Choose from: shift, rigid, flow, bspline"),
        (here, {"parameters": {"spacing": 8}}, "no such parameter"),
    ]:
        with pytest.raises(geofuse.GeofuseError, match=words):
            geofuse.register(here, moving, **options)


def test_an_option_for_a_file_is_refused_without_one():
    with pytest.raises(geofuse.OptionError, match="for a file"):
        geofuse.register(GROUND, GROUND, cog=True)
