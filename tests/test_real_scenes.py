"""The sample scenes. These tests skip where they are absent."""

import sys
from functools import cache, partial

import numpy as np
import pytest
import rasterio
from rasterio.rpc import RPC
from scipy import ndimage

import geofuse
from benchmarks import restoration, wald
from benchmarks.scenes import DRIFTS, SHARP_IMAGES, WALD_SCENES, degrade, degrade_with_drift, read, write
from tests.support.scenes import rmse, valid_of


def detail_correlation(fused_path, pan_path):
    """Each band's band-pass correlation with the pan, away from nodata."""
    with rasterio.open(fused_path) as fused, rasterio.open(pan_path) as pan:
        col, row = np.rint(~pan.transform @ (fused.transform.c, fused.transform.f)).astype(int)
        images = [pan.read(1)[row : row + fused.height, col : col + fused.width], *fused.read()]
    inner = ndimage.minimum_filter(valid_of(fused_path)[0], 33)
    passed = [(ndimage.gaussian_filter(z * 1.0, 2) - ndimage.gaussian_filter(z * 1.0, 4))[inner] for z in images]
    return np.corrcoef(passed)[0, 1:]


def test_cbers2b_is_aligned_and_sharp_and_its_wedge_is_nodata(data, out):
    pan, ms = (data / "cbers2b-hrc-ccd" / f"cbers2b_{name}_crop.tif" for name in ("hrc", "rgb342"))
    measured = geofuse.pansharpen(pan, ms, out).measured
    red, _, green = (band["shift"] for band in measured["bands"])  # the two that the pan shows
    np.testing.assert_allclose(np.mean([red, green], axis=0), (-11, -1.5), atol=1)
    # Papa (2005) gives 25.3 m for the CCD's whole blur. What is measured is the part beyond the HRC's own.
    assert 0.85 * 25.3 < 2.5 * measured["blur_sigma"][1] < 25.3
    assert 4 < max(measured["drift"]) < 12  # about 4 either way
    red, _nir, green = detail_correlation(out, pan)
    assert min(red, green) >= 0.9
    assert 1 - valid_of(out).mean() == pytest.approx((read(pan) == 0).mean(), abs=1e-3)


PAIRS = [
    ("cbers4a-wpm", "BAND0.tif", "MULTISPECTRAL.tif", False),
    ("wv2-rotterdam", "pan1.tif", "ms1.tif", False),
    ("wv2-rotterdam", "pan2.tif", "ms2.tif", False),
    ("qb-toulouse", "*PAN.tif", "*XS.tif", True),
    ("landsat8-momotombo", "*B8.TIF", "*B[234].TIF", True),
]


@pytest.fixture
def compare(tmp_path, monkeypatch, shared_realignment):
    """These tests read only the scores, so the report's pixels are not packed."""
    monkeypatch.setattr(sys.modules[geofuse.compare.__module__], "render", lambda report: "")
    return partial(geofuse.compare, out=tmp_path / "r.html")


@pytest.mark.parametrize(("folder", "pan", "ms", "same_extent"), PAIRS)
def test_the_default_ranks_first_on_sample_pairs(data, compare, folder, pan, ms, same_extent):
    (pan,), ms = (data / folder).glob(pan), sorted((data / folder).glob(ms))
    assert compare(pan, ms, same_extent=same_extent)["winner"] == "calibrated"


def test_on_cbers2b_the_default_ranks_first_and_every_method_is_sharper_than_interpolation(data, compare):
    pan, ms = (data / "cbers2b-hrc-ccd" / f"cbers2b_{name}_crop.tif" for name in ("hrc", "rgb342"))
    document = compare(pan, ms)
    sharpness = {row["method"]: row["spatial_cc"] for row in document["methods"]}
    assert document["winner"] == "calibrated"
    assert sharpness.pop("interpolate") < 0.5 < 0.9 < min(sharpness.values())


@pytest.mark.parametrize(("folder", "pan", "ms", "same_extent"), PAIRS)
def test_sample_pairs_take_the_pans_detail_and_keep_their_colours(data, out, folder, pan, ms, same_extent):
    (pan,), ms = (data / folder).glob(pan), sorted((data / folder).glob(ms))
    if same_extent:
        with pytest.raises(geofuse.InputError, match="`same_extent=True`"):
            geofuse.pansharpen(pan, ms, out)
    assert geofuse.pansharpen(pan, ms, out, same_extent=same_extent).measured["calibrated"]
    plain = geofuse.pansharpen(pan, ms, out.with_name("plain.tif"), method="interpolate", same_extent=same_extent)
    assert (detail_correlation(out, pan) > detail_correlation(plain.path, pan)).all()
    bands = np.concatenate([read(path) for path in ms])
    means = read(out).mean(axis=(1, 2), where=valid_of(out))
    np.testing.assert_allclose(means, bands.mean(axis=(1, 2), where=bands > 0), rtol=0.02)


def test_wpm_bands_of_another_area_are_refused(data, out):
    with pytest.raises(geofuse.InputError, match="does not overlap"):
        geofuse.pansharpen(data / "cbers4a-wpm/BAND0.tif", sorted(data.glob("cbers4a-wpm/BAND[123].tif")), out)


@cache
def wald_scene(name):
    """Shared: do not change its arrays."""
    return WALD_SCENES[name]()


# The most ERGAS and SAM that Wald's protocol may give under `align="global"`, at each of wald.GAINS.
WALD_LIMITS = {
    "WorldView-2 town": [(8.0348, 9.0074), (7.9586, 8.8483), (7.9077, 8.7056)],
    "WorldView-2 harbour": [(7.1451, 5.4773), (7.0748, 5.4193), (7.0325, 5.4107)],
    "QuickBird": [(1.6359, 1.5605), (1.6061, 1.5056), (1.589, 1.4656)],
    "CBERS-2B": [(1.6468, 1.9941), (1.6347, 1.9622), (1.6285, 1.9499)],
    "CBERS-4A (small)": [(0.7964, 1.0082), (0.7632, 0.9442), (0.7403, 0.9007)],
    "Landsat 8": [(0.8058, 1.1414), (0.8018, 1.1265), (0.8114, 1.1296)],
    "Landsat 8, 8 bands": [(3.0375, 5.2234), (3.0244, 5.2203), (3.0084, 5.2349)],
}


@pytest.mark.parametrize("gain", wald.GAINS)
@pytest.mark.parametrize("scene", WALD_SCENES)
def test_walds_protocol_is_within_its_limits_and_survives_a_shift(data, tmp_path, scene, gain):
    pan, truth = wald_scene(scene)
    ms = degrade(truth, 4, gain)
    fused, shifted = (wald.fuse(tmp_path, pan, bands) for bands in (ms, degrade(truth, 4, gain, (-12, 10.6))))
    # The limits are for one scene-wide shift, as Landsat's real clouds lie a little apart in the pan and in the truth.
    scene_wide = wald.fuse(tmp_path, pan, ms, align="global")
    assert (wald.scores(scene_wide, truth) <= WALD_LIMITS[scene][wald.GAINS.index(gain)]).all()
    assert wald.scores(fused, truth)[0] < 1.03 * wald.scores(scene_wide, truth)[0]
    assert wald.scores(shifted, truth, wald.RIM)[0] < 1.1 * wald.scores(fused, truth, wald.RIM)[0]


@pytest.mark.parametrize("decibels", restoration.DECIBELS)
def test_restoration_beats_the_best_wiener_filter(data, tmp_path, decibels):
    ours, theirs, noise = np.transpose(
        [restoration.compare(tmp_path, load(), decibels) for load in SHARP_IMAGES.values()]
    )
    assert np.mean(ours - theirs) >= 0.4
    np.testing.assert_allclose(noise, 1, atol=0.05)


def test_a_real_ccd_band_gets_sharper_while_its_striped_water_gets_no_rougher(data, out):
    source = data / "cbers-ccd-singles/cbers_b2_crop.tif"
    before, after = read(source)[0], read(geofuse.restore(source, out, sensor="cbers-ccd").path)[0]

    def steps(image):
        return np.diff(image, axis=1).std()

    land, water = np.s_[300:, :], np.s_[55:90, 340:440]
    assert 1.2 < steps(after[land]) / steps(before[land]) < 2
    assert steps(after[water]) < steps(before[water])


def test_a_level_1b_band_keeps_its_rpcs(data, out):
    source = data / "qb-basic1b-rpc/qb2_basic1b.tif"
    with rasterio.open(source) as before, rasterio.open(geofuse.restore(source, out, sensor="quickbird").path) as after:
        assert after.rpcs.to_dict() == before.rpcs.to_dict()
    assert list(out.parent.iterdir()) == [out]


def test_a_pair_derived_from_the_level_1b_band_is_fused_by_its_rpcs(data, tmp_path, out):
    source = data / "qb-basic1b-rpc/qb2_basic1b.tif"
    truth = read(source)[:, :1448, :848] * np.array([0.8, 1, 1.3])[:, None, None]
    with rasterio.open(source) as pan:
        model = pan.rpcs.to_dict()
    coarse = {f"{axis}_off": (model[f"{axis}_off"] + 0.5) / 4 - 0.5 for axis in ("line", "samp")}
    coarse |= {f"{axis}_scale": model[f"{axis}_scale"] / 4 for axis in ("line", "samp")}
    ms = write(tmp_path / "ms.tif", degrade(truth, 4, 0.3), transform=None, crs=None, rpcs=RPC(**model | coarse))
    np.testing.assert_allclose(geofuse.pansharpen(source, ms, out).measured["shift"], 0, atol=0.02)
    assert rmse(read(out), truth) < 1
    with rasterio.open(out) as fused:
        assert (fused.rpcs.to_dict(), len(fused.gcps[0])) == (model, 5)


@pytest.mark.parametrize("scene", [scene for scene in WALD_SCENES if "small" not in scene])
def test_a_drift_costs_real_scenes_under_15_percent(data, tmp_path, scene):
    pan, truth = wald_scene(scene)
    still = wald.scores(wald.fuse(tmp_path, pan, degrade(truth, 4, 0.3)), truth)[0]
    for drift in (DRIFTS[name] for name in ("shear", "stretch", "rotation")):  # a bend takes more cells than some have
        assert wald.scores(wald.fuse(tmp_path, pan, degrade_with_drift(truth, 4, 0.3, drift)), truth)[0] < 1.15 * still


def test_the_landsat_folder_is_fused_as_it_lies(data, out):
    result = geofuse.pansharpen(data / "landsat8-decimated", out=out)
    assert result.inputs["bands"] == ["coastal", "blue", "green", "red", "nir", "swir1", "swir2"]
    with rasterio.open(out) as fused, rasterio.open(result.inputs["ms"][0]) as band:
        assert fused.tags(ns="IMD") == band.tags(ns="IMD") != {}
        assert fused.tags(ns="IMAGERY")["ACQUISITIONDATETIME"] == "2017-08-13 15:54:15"
    assert sorted(path.name for path in out.parent.iterdir()) == ["out.qml", "out.tif"]


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("cbers-decimated", "does not overlap"),
        ("cbers4a-wpm", "does not overlap"),
        ("landsat8-twodates", "no pan"),
        ("wv2-rotterdam", "2 pan images"),
        ("cbers2b-hrc-ccd", "more than one set of bands"),
    ],
)
def test_sample_folders_that_are_not_one_product_say_why(data, out, folder, words):
    with pytest.raises(geofuse.InputError, match=words):
        geofuse.pansharpen(data / folder, out=out)


def test_modulation_does_not_speckle_the_shadows(data, out):
    def fused(method):
        folder = data / "wv2-rotterdam"
        return read(
            geofuse.pansharpen(folder / "pan1.tif", folder / "ms1.tif", out, method=method, overwrite=True).path
        )

    smooth = fused("interpolate")
    shadow = smooth < 0.3 * smooth.mean(axis=(1, 2), keepdims=True)
    added, modulated = (np.abs(fused(method) - smooth)[:3][shadow[:3]] for method in ("mtf-glp", "mtf-glp-hpm"))
    assert np.percentile(modulated, 99) < 2 * np.percentile(added, 99)


def test_a_pan_that_the_vendor_sharpened_does_not_mottle_the_colours(data, tmp_path):
    """Against such a pan the bands seem far softer than they are, and undoing that would magnify their noise."""

    def mottle(method):
        pair = (data / "pleiades-ventoux" / name for name in ("pan.tif", "ms.tif"))
        red, green, blue, _ = read(geofuse.pansharpen(*pair, tmp_path / f"{method}.tif", method=method).path)
        magenta = ((red + blue) / 2 - green)[20:-20, 20:-20]
        return np.std(magenta - ndimage.gaussian_filter(magenta, 2))

    assert mottle("calibrated") < 2.5 * mottle("mtf-glp")  # which undoes no blur
