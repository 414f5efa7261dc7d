import json

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import geofuse
from benchmarks.scenes import SHARP_IMAGES, degrade, read, write
from benchmarks.superres import film, spoilt
from geofuse.io.sources.raster import Raster
from geofuse.testing.checks import check_runs_agree
from tests.support.cli import run
from tests.support.scenes import corner, landscape, placed, rmse, valid_of

GROUND = ndimage.gaussian_filter(landscape((240, 264), 1)[0], 0.6)  # smooth enough for scipy to resample truly
INNER = np.s_[24:-24, 24:-24]
SMALL = GROUND[:96, :112]
BARE = {"crs": None, "transform": None}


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
        (here, {"grid": "mine"}, "`grid='mine'`"),
        (here, {"grid": "own", "model": "flow"}, "cannot hold the local motion"),
        (here, {"grid": "own", "dtype": "uint8"}, "keeps its pixels"),
        (here, {"parameters": {"spacing": 8}}, "no such parameter"),
    ]:
        with pytest.raises(geofuse.GeofuseError, match=words):
            geofuse.register(here, moving, **options)


def test_an_option_for_a_file_is_refused_without_one():
    with pytest.raises(geofuse.OptionError, match="for a file"):
        geofuse.register(GROUND, GROUND, cog=True)


def test_a_shift_that_leaves_a_fifth_of_overlap_is_found():
    wide = landscape((150, 720), 1)[0]
    np.testing.assert_allclose(geofuse.register(wide[:140, :400], wide[7:, 316:])["shift"], (7, 316), atol=0.02)


def test_footprints_that_miss_each_other_are_searched_and_refused_if_the_ground_differs(tmp_path):
    here = write(tmp_path / "here.tif", SMALL)
    there = write(tmp_path / "there.tif", GROUND[30:126, 20:132], transform=placed(1, 500))
    np.testing.assert_allclose(geofuse.register(here, there)["shift_xy"], (-480, -30), atol=0.02)
    with pytest.raises(geofuse.InputError, match="does not overlap"):
        geofuse.register(here, write(tmp_path / "other.tif", GROUND[-96:, -112:], transform=placed(1, 500)))


@pytest.mark.parametrize("coarse", ["moving", "reference"])
def test_pixels_may_differ_32_times_and_the_finer_image_is_read_in_parts(tmp_path, out, monkeypatch, coarse):
    truth = ndimage.zoom(GROUND[:96, :96], 16, order=1)
    rough = write(tmp_path / "rough.tif", degrade(truth[None], 32, 0.3, (9, -13)), transform=placed(32, 200))
    fine, sizes, read_into = write(tmp_path / "fine.tif", truth), [], Raster.read_into
    monkeypatch.setattr("geofuse.io.sources.reduced._STRIP_VALUES", 2**18)
    monkeypatch.setattr(Raster, "read_into", lambda self, box, to: sizes.append(box.size) or read_into(self, box, to))
    if coarse == "moving":
        np.testing.assert_allclose(geofuse.register(fine, rough)["shift_xy"], (-213, -9), atol=1)
    else:
        np.testing.assert_allclose(geofuse.register(rough, fine, out)["shift_xy"], (213, 9), atol=1)
        assert rmse(read(out)[0, 3:-3, 3:-3], read(rough)[0, 3:-3, 3:-3]) < 0.05 * truth.std()
    assert max(sizes) <= 2**18


@pytest.mark.parametrize("where", ["between bands", "between places"])
def test_opposite_contrast_does_not_cancel(where):
    rng, moved = np.random.default_rng(0), ndimage.shift(SMALL, (2.3, -1.6), mode="reflect")
    if where == "between bands":
        fixed, moving = (np.array([one, 3000 - one]) + rng.normal(0, 5, (2, *one.shape)) for one in (SMALL, moved))
    else:
        fixed, moving = SMALL, (moved - moved.mean()) * np.where(np.arange(112) < 56, 1, -1)
    found = geofuse.register(fixed, moving)
    np.testing.assert_allclose(found["shift"], (-2.3, 1.6), atol=0.05)
    assert found["confidence"] > 0.5


def test_a_pattern_that_repeats_is_refused_unless_some_ground_shows_through(out):
    pattern, noise = np.tile(GROUND[:24, :20], (6, 7)), np.random.default_rng(0).normal(0, 3, (96, 112))
    with pytest.raises(geofuse.InputError, match="as well at several shifts"):
        geofuse.register(pattern[:96, :112], pattern[31:127, 25:137] + noise, out)
    pattern += 0.4 * GROUND[-144:, -140:]
    found = geofuse.register(pattern[:96, :112], pattern[31:127, 25:137] + noise)
    np.testing.assert_allclose(found["shift"], (31, 25), atol=0.05)


def test_a_rotation_is_not_passed_off_as_a_shift(out):
    slightly, much = (ndimage.rotate(SMALL, angle, reshape=False, mode="reflect") for angle in (1.2, 5))
    found = geofuse.register(SMALL, slightly)
    assert "Pass `model='rigid'`" in found["warnings"][0] and np.abs(found["shift"]).max() < 0.05
    with pytest.raises(geofuse.InputError, match=r"is rotated against.*`model='rigid'`"):
        geofuse.register(SMALL, much, out)


def test_a_shift_that_fits_only_the_plain_warns_of_the_hill():
    rows, cols = np.indices((144, 192))
    hill = 7 * (np.abs(cols - 96) < 40)
    moving = ndimage.map_coordinates(GROUND, [rows + hill, cols])
    assert "stay about 7 pixels off" in geofuse.register(GROUND[:144, :192], moving)["warnings"][0]


@pytest.mark.parametrize(
    ("name", "codes", "dtype"),
    [
        (None, np.array([0, 1, 9, 65535]), "uint16"),
        (None, 64 * np.arange(40), "uint16"),
        ("QA_PIXEL", 2**30 + np.arange(500), "uint32"),
    ],
)
def test_codes_come_from_the_nearest_pixel_and_do_not_steer_the_match(tmp_path, out, name, codes, dtype):
    flags = np.random.default_rng(0).choice(codes, (24, 28)).repeat(4, 0).repeat(4, 1)
    moved = ndimage.shift(SMALL, (1.4, -2.7), mode="reflect")
    paths = [write(tmp_path / f"{n}.tif", np.array([one, flags]), dtype=dtype) for n, one in enumerate((SMALL, moved))]
    for path in paths:
        with rasterio.open(path, "r+") as dataset:
            dataset.descriptions = None, name
    found = geofuse.register(*paths, out, tile_size=40)
    np.testing.assert_allclose(found["shift"], (-1.4, 2.7), atol=0.03)
    assert found["code_bands"] == [2] and valid_of(out)[:, :-1, 3:].all()
    np.testing.assert_array_equal(read(out)[1, :-1, 3:], flags[1:, :-3])
    assert rmse(read(out)[0][INNER], SMALL[INNER]) < 0.02 * SMALL.std()


def test_a_map_of_classes_keeps_its_zeros_and_its_overviews_make_up_no_class(tmp_path, out):
    classes = 50 * np.digitize(SMALL, np.quantile(SMALL, [0.4, 0.7]))
    paths = write(tmp_path / "a.tif", SMALL), write(tmp_path / "b.tif", classes, dtype="uint8", transform=placed(1, 2))
    geofuse.register(*paths, out, cog=True, creation_options={"OVERVIEW_COUNT": 1})
    assert (read(out)[0] == classes).all() and valid_of(out).all()
    with rasterio.open(out, overview_level=0) as overview:
        assert set(overview.read().ravel()) == {0, 50, 100}


def test_a_dim_band_is_not_taken_for_codes():
    dim = np.rint(30 * SMALL / np.ptp(SMALL)).astype("uint8")
    assert geofuse.register(SMALL, dim)["code_bands"] == []


@pytest.mark.parametrize(("dtype", "nodata"), [("float64", -9999), ("int64", None), ("uint8", None)])
def test_own_grid_keeps_every_bit_and_all_the_ground(tmp_path, out, dtype, nodata):
    pixels = (GROUND[10:110, 60:200] * {"float64": 1, "int64": 2**40, "uint8": 0.1}[dtype]).astype(dtype)
    pixels[:, -20:] = pixels[50, 30] = nodata or 0
    if dtype == "float64":
        pixels[20, 20] = np.nan
    moving = write(tmp_path / "moving.tif", pixels, dtype=dtype, nodata=nodata, transform=placed(1, 55.5, 13))
    run("register", write(tmp_path / "fixed.tif", SMALL), moving, "-o", out, "--grid", "own", "--tile-size", 64)
    with rasterio.open(out) as result, rasterio.open(moving) as given:
        assert result.read().tobytes() == given.read().tobytes() and result.nodata == nodata
        assert result.transform.almost_equals(placed(1, 60, 10), 0.02) and result.res == (1, 1)


def test_own_grid_stays_in_its_crs(tmp_path, out):
    fixed, (height, width) = write(tmp_path / "fixed.tif", SMALL), SMALL.shape
    with rasterio.open(fixed) as source:
        true, width, height = calculate_default_transform(source.crs, "EPSG:32724", width, height, *source.bounds)
        pixels = np.zeros((height, width))
        reproject(
            rasterio.band(source, 1), pixels, dst_transform=true, dst_crs="EPSG:32724", resampling=Resampling.cubic
        )
    wrong = true @ Affine.translation(7.3, -4.6)
    geofuse.register(
        fixed, write(tmp_path / "b.tif", pixels, crs="EPSG:32724", transform=wrong, nodata=0), out, grid="own"
    )
    with rasterio.open(out) as result:
        assert result.crs == "EPSG:32724" and result.transform.almost_equals(true, 0.05) and result.transform.b == 0


def rpcs_of(lean=0.0):
    """A view of 100 m a side, whose rows move with the height above 800 m."""

    def terms(given):
        return [given.get(at, 0.0) for at in range(20)]

    return RPC(
        height_off=500, height_scale=500, lat_off=-21, lat_scale=0.0005, long_off=55, long_scale=0.0005,
        line_off=47.5, line_scale=48, samp_off=55.5, samp_scale=56,
        line_num_coeff=terms({0: -0.6 * lean, 2: -1, 3: lean}), line_den_coeff=terms({0: 1, 1: 0.002}),
        samp_num_coeff=terms({1: 1, 4: 0.01}), samp_den_coeff=terms({0: 1, 2: -0.003}),
    )  # fmt: skip


@pytest.mark.parametrize("kind", ["transform", "rpcs", "gcps", "none"])
def test_own_grid_puts_a_rotation_into_any_georeferencing(tmp_path, out, kind):
    points = [GroundControlPoint(row, col, 500 + col, 900 - row) for row in (0, 96) for col in (0, 112)]
    place = {"rpcs": BARE | {"rpcs": rpcs_of()}, "gcps": {"transform": None, "gcps": points}}.get(kind, {})
    turn = Affine.translation(3.2, -2.5) @ Affine.rotation(3, (56, 48))  # from the moving pixels to the reference's
    cols, rows = turn @ tuple(np.indices(SMALL.shape)[::-1] + 0.5)
    pixels = ndimage.map_coordinates(SMALL, [rows - 0.5, cols - 0.5], mode="reflect")
    paths = (
        write(tmp_path / "a.tif", SMALL, **place),
        write(tmp_path / "b.tif", pixels, **BARE if kind == "none" else place),
    )
    geofuse.register(*paths, out, model="rigid", grid="own")

    def pixels_of(path, x, y):
        with rasterio.open(path) as dataset:
            if not place:
                return ~dataset.transform @ (x, y)
            with RPCTransformer(dataset.rpcs) if dataset.rpcs else GCPTransformer(dataset.gcps[0]) as transformer:
                return np.array(transformer.rowcol(x, y, [500] * 3, op=np.positive))[::-1]

    middle, size = {"rpcs": ((55, -21), 4e-4), "gcps": ((556, 852), 40)}.get(kind, (placed(1) @ (56, 48), 40))
    ground = np.array(middle)[:, None] + size * np.array([[-1, 1, 1], [-1, -1, 1]])
    np.testing.assert_allclose(turn @ tuple(pixels_of(out, *ground)), pixels_of(paths[0], *ground), atol=0.05)


def test_own_grid_needs_a_reference_with_georeferencing(out):
    with pytest.raises(geofuse.InputError, match="nothing to correct by"):
        geofuse.register(SMALL, SMALL, out, grid="own")


@pytest.mark.parametrize("lean", [1.5, 60], ids=["overlapping", "far apart at the mean height"])
def test_parallax_between_rpc_views_is_put_down_to_height_and_not_to_their_models(tmp_path, out, lean):
    fixed = write(tmp_path / "a.tif", SMALL, **BARE, rpcs=rpcs_of())
    moving = write(tmp_path / "b.tif", GROUND[:96, 3:115], **BARE, rpcs=rpcs_of(lean))
    found = geofuse.register(fixed, moving, out)
    assert found["height"] == pytest.approx(800, abs=1)
    np.testing.assert_allclose(found["shift"], (0, 3), atol=0.05)
    assert rmse(read(out)[0][INNER], SMALL[INNER]) < 0.02 * SMALL.std()
