"""The checks at full resolution, on faults of a known size."""

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.real_pairs import REAL_PAIRS, for_peers
from benchmarks.scenes import degrade, read, write
from tests.support.cli import run
from tests.support.scenes import landscape

TRUTH = ndimage.gaussian_filter(landscape((192, 224)), (0, 1, 1)) + 300
MS = degrade(TRUTH, 4, 0.3)
SPECKS = np.s_[4::8, 4::8]  # one pixel in 64


def assess(image, ms=MS, pan=None, **options):
    pan = TRUTH.mean(axis=0)[: image.shape[1], : image.shape[2]] if pan is None else pan
    return geofuse.assess(image, pan=pan, ms=ms, ratio=4, **{"sensor": "quickbird", "align": "none"} | options)


def shares(*images, **options):
    return [check["share"] for check in assess(*images, **options)["checks"].values()]


def specked(value=0.0):
    image = TRUTH.copy()
    image[2][SPECKS] = value
    return image


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-4, 0), (1, 5000), (1e-4, -0.1)])
def test_the_truth_passes_and_specks_are_counted_in_any_units(gain, offset):
    ms = gain * MS + offset
    assert assess(gain * TRUTH + offset, ms)["passed"]
    scores = assess(gain * specked(-1000) + offset, ms)
    assert (scores["passed"], scores["checks"]["under_dark"]["share"]) == (False, 1 / 64)


def test_a_nodata_value_of_zero_does_not_hide_specks(tmp_path):
    pan, ms = write(tmp_path / "pan.tif", TRUTH.mean(axis=0)), write(tmp_path / "ms.tif", MS, 4)
    image = specked()
    image[:, :64] = 0
    lines = run("assess", write(tmp_path / "a.tif", image, nodata=0), "--pan", pan, "--ms", ms).stdout.splitlines()
    assert lines[-3].startswith("FAIL  Values under the dark level: 1.56% of the pixels")
    assert "Not checked: it needs bands named red and nir" in lines[-2]


def test_a_lake_as_dark_in_the_ms_is_no_fault():
    truth = TRUTH.copy()
    truth[:, 64:128, 64:128] = 0
    assert shares(truth, degrade(truth, 4, 0.3).round(), truth.mean(axis=0))[0] <= 0.002


def test_a_wild_ndvi_is_found_by_the_names_of_the_bands():
    image = TRUTH.copy()
    image[3][SPECKS] *= 30
    assert shares(image)[:2] == [0, pytest.approx(1 / 64, rel=0.05)]
    assert shares(image[[3, 0, 2]], bands="nir,blue,red")[1] == shares(image)[1]
    assert shares(image[:3], bands="blue,green,red") == [0, None, 0]


@pytest.mark.parametrize(("gain", "share"), [(1.02, 0), (1.15, 1), (0.85, 1)])
def test_a_level_may_be_three_percent_off(gain, share):
    assert shares(TRUTH * np.reshape([1, gain, 1, 1], (4, 1, 1)))[2] == share


def test_a_check_that_cannot_be_made_fails_nothing():
    scores = assess(TRUTH[:, :64, :64], MS[:, :16, :16])
    assert (scores["passed"], scores["checks"]["broad_levels"]["passed"]) == (True, None)


def test_the_shares_do_not_depend_on_the_tiles():
    image, ms = specked(), MS.copy()
    image[1, 60:110] *= 1.2
    image[:, 150:, 170:], ms[:, :9, :12] = np.nan, np.nan
    whole = shares(image, ms)
    assert all(0 < share < 1 for share in whole)
    assert shares(image, ms, tile_size=64) == whole


def test_on_a_real_town_the_default_passes_and_added_detail_and_a_plain_brovey_fail(data, tmp_path, out):
    pan, ms = for_peers(REAL_PAIRS["WorldView-2 town"], tmp_path)
    area = {"pan": pan, "ms": ms, "align": "none"}

    def failed(image):
        checks = geofuse.assess(write(tmp_path / "a.tif", image, dtype="float32"), **area)["checks"]
        return {key for key, check in checks.items() if not check["passed"]}

    assert not failed(read(geofuse.pansharpen(pan, ms, out, align="none").path))
    plain, sharp = (
        read(geofuse.pansharpen(pan, ms, out, method="interpolate", align="none", overwrite=True).path),
        read(pan),
    )
    assert "broad_levels" in failed(plain * sharp / plain.mean(axis=0).clip(1))
    assert failed((plain + sharp - ndimage.gaussian_filter(sharp, (0, 3, 3))).clip(0)) >= {"under_dark", "wild_ndvi"}
