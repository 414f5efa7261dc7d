"""The sample scenes. These tests skip where they are absent."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import geofuse
from benchmarks import restoration, wald
from benchmarks.scenes import SHARP_IMAGES, WALD_SCENES, degrade, read
from tests.scenes import valid_of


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
    np.testing.assert_allclose(measured["shift"], (-11, -1.5), atol=1)
    assert 2.5 * measured["blur_sigma"][1] == pytest.approx(25.3, rel=0.1)  # metres; Papa (2005)
    red, _nir, green = detail_correlation(out, pan)
    assert min(red, green) >= 0.9
    assert 1 - valid_of(out).mean() == pytest.approx((read(pan) == 0).mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("folder", "pan", "ms", "same_extent"),
    [
        ("cbers4a-wpm", "BAND0.tif", "MULTISPECTRAL.tif", False),
        ("wv2-rotterdam", "pan1.tif", "ms1.tif", False),
        ("wv2-rotterdam", "pan2.tif", "ms2.tif", False),
        ("qb-toulouse", "*PAN.tif", "*XS.tif", True),
        ("landsat8-momotombo", "*B8.TIF", "*B[234].TIF", True),
    ],
)
def test_sample_pairs_take_the_pans_detail_and_keep_their_colours(data, out, folder, pan, ms, same_extent):
    (pan,), ms = (data / folder).glob(pan), sorted((data / folder).glob(ms))
    if same_extent:
        with pytest.raises(geofuse.InputError, match="--same-extent"):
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


@pytest.mark.parametrize("gain", wald.GAINS)
@pytest.mark.parametrize("scene", WALD_SCENES)
def test_walds_protocol_is_level_with_the_sketch_and_survives_a_shift(data, tmp_path, scene, gain):
    if not wald.SKETCH.exists():
        pytest.skip("the reference sketch is not beside the sample scenes")
    pan, truth = WALD_SCENES[scene]()
    ms = degrade(truth, 4, gain)
    fused, shifted = (wald.fuse(tmp_path, pan, bands) for bands in (ms, degrade(truth, 4, gain, (-12, 10.6))))
    assert (wald.scores(fused, truth) <= wald.scores(wald.fuse_by_sketch(pan, ms), truth)).all()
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
