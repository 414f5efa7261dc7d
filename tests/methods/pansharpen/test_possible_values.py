"""A fused image holds only what the sensor could have recorded, at the broad levels of the MS."""

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.real_pairs import REAL_PAIRS
from benchmarks.scenes import degrade, read
from tests.support.scenes import landscape

SHAPE = 320, 352
METHODS = "calibrated", "mtf-glp", "gsa", "awlp", "pca", "pocs"


def fuse(pan, ms, **options):
    return geofuse.pansharpen(pan.astype("float32"), ms.astype("float32"), ratio=4, nodata="none", **options)


def broad_error(fused, plain):
    off = ndimage.gaussian_filter(fused - plain, (0, 16, 16))[:, 48:-48, 48:-48]
    return np.abs(off / plain.mean(axis=(1, 2), keepdims=True)).max()


@pytest.fixture(scope="module")
def town():
    """Colours that change fast, a dark pond, and deep shadows that are smaller than an MS pixel."""
    shade = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=SHAPE), 1.2)
    scene = landscape(SHAPE) * np.where(shade > 1.3 * shade.std(), 0.04, 1)
    scene[:, :40, :40] /= 40
    return scene


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("black", [0, 5000, -900])
def test_shadows_stay_above_black_and_keep_their_hue(town, monkeypatch, method, black):
    def ndvi(image):
        return (image[3] - image[2]) / (image[3] + image[2]).clip(1e-6)

    ms = degrade(town, 4, 0.3)
    low, high = (f(ndvi(ms), 5).repeat(4, 0).repeat(4, 1) for f in (ndimage.minimum_filter, ndimage.maximum_filter))
    held = fuse(town.mean(axis=0) + black, ms + black, method=method) - black
    monkeypatch.setattr("geofuse.methods.method.Method.is_plain", lambda method, settings: True)
    plain = fuse(town.mean(axis=0) + black, ms + black, method=method) - black
    wild, otherwise = (np.mean((ndvi(z) < low - 0.25) | (ndvi(z) > high + 0.25)) for z in (held, plain))
    assert held.min() > 0 >= plain.min()
    assert wild < (0.2 if method == "calibrated" else 0.8) * otherwise


@pytest.mark.parametrize("method", ["calibrated", "mtf-glp"])
@pytest.mark.parametrize("bands", [[3], [0, 1, 2, 3]], ids=["hot spot", "glint"])
def test_a_peak_has_no_dark_ring(method, bands):
    ground = 7000 + landscape(SHAPE) / 4
    ground[:, :40, :40] = 5000 + landscape((40, 40)) / 100
    scene = ground.copy()
    scene[bands, 200:206, 200:206] = 65000
    fused = fuse(scene[:3].mean(axis=0), degrade(scene, 4, 0.3), method=method)
    share = ((fused - 5000) / (ground - 5000))[bands].mean(axis=0)
    distance = np.ceil(ndimage.distance_transform_edt(scene[3] < 65000))
    assert min(share[distance == ring].mean() for ring in range(1, 25)) > 0.85
    assert share[distance < 25].min() > 0.55


def test_broad_levels_hold_beside_saturation_so_two_cuts_agree():
    scene = 60 + landscape((512, 512)) / 7
    pan, ms = (1.3 * scene.mean(axis=0)).clip(max=255).astype("uint8"), degrade(scene, 4, 0.3).clip(max=255)
    assert 0.1 < np.mean(pan == 255) < 0.5
    ms = ms.astype("uint8")
    whole, plain = (geofuse.pansharpen(pan, ms, ratio=4, method=name) * 1.0 for name in ("calibrated", "interpolate"))
    assert broad_error(whole, plain) < 0.01
    cut = geofuse.pansharpen(pan[200:, 120:], ms[:, 50:, 30:], ratio=4)
    assert broad_error(cut, whole[:, 200:, 120:]) < 0.01


def test_the_floor_adds_no_light_to_broad_levels(town):
    pan, ms = town.mean(axis=0), degrade(town, 4, 0.3)
    sharpened = (pan + 1.5 * (pan - ndimage.gaussian_filter(pan, 1))).clip(1)  # as agencies deliver it
    assert broad_error(fuse(sharpened, ms), fuse(sharpened, ms, method="interpolate")) < 0.015


@pytest.mark.parametrize("damage", [np.s_[:, 20:26, 20:26], np.s_[0, 10:40, 10:40], np.s_[2, 30]])
def test_a_hole_or_a_dead_row_does_not_lower_black_for_the_rest(town, damage):
    ms = degrade(town, 4, 0.3) + 5000
    ms[damage] = 0
    assert fuse(town.mean(axis=0) + 5000, ms)[:, 220:].min() > 5000


@pytest.mark.parametrize("name", REAL_PAIRS)
def test_real_pairs_have_no_black_specks_no_wild_ndvi_and_the_levels_of_the_ms(data, out, name):
    black, wild, level = REAL_PAIRS[name].faults(out)
    assert black <= 0.002 and level <= (0.035 if name == "CBERS-2B" else 0.05)
    assert REAL_PAIRS[name].red_and_nir is None or wild <= 0.003


def test_real_lava_has_no_ring_under_landsats_black(data, out):
    geofuse.pansharpen(data / "landsat8-momotombo", out=out, same_extent=True, bands="swir1,swir2")
    assert read(out).min() >= 4900
