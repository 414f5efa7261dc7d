"""The toolbox's protocol: its filters, its numbers, and scenes that the toolbox itself would not take."""

import json

import numpy as np
import pytest
from affine import Affine

import geofuse
from benchmarks.scenes import write
from geofuse.quality import toolbox
from tests.support.cli import run
from tests.support.scenes import placed

KEYS = "hqnr", "d_lambda_khan", "d_s"


def scene(ratio, count=4, shape=(96, 160)):
    """Return a result, its pan and its MS, from a formula so that the scores below stay theirs."""
    band, y, x = np.indices((count, *shape))
    truth = 500 + 60 * band + 200 * np.sin(y * x / 310 + band / 3) + 90 * np.cos(y / 5 - x * (band + 1) / 17) + x
    ms = truth.reshape(count, -1, ratio, shape[1] // ratio, ratio).mean(axis=(2, 4))
    return np.rint(truth + 40 * np.sin(x / 9 + band)), np.rint(truth.mean(axis=0)), np.rint(ms)


def scores(image, pan, ms, **options):
    ratio = {} if not isinstance(pan, np.ndarray) else {"ratio": len(pan) / ms.shape[1]}
    return geofuse.assess(image, pan=pan, ms=ms, protocol="toolbox", **ratio, **{"sensor": "quickbird"} | options)


def numbers(document):
    return pytest.approx([document[key] for key in KEYS], abs=1e-9)


# From the toolbox's Python port in PanCollection 0.3.6, in double precision and with MATLAB's divisor of n - 1.
@pytest.mark.parametrize(
    ("ratio", "count", "sensor", "expected"),
    [
        (2, 8, "worldview3", (0.9636363, 0.0243912, 0.0122718)),
        (4, 4, "quickbird", (0.9344877, 0.0507983, 0.0155015)),
        (8, 4, None, (0.7769600, 0.1817475, 0.0504642)),
    ],
)
@pytest.mark.parametrize("tile_size", [32, 256])
def test_the_scores_are_the_toolboxs_at_any_tile_size(ratio, count, sensor, expected, tile_size):
    found = scores(*scene(ratio, count), sensor=sensor, tile_size=tile_size)
    assert [found[key] for key in KEYS] == pytest.approx(expected, abs=2e-6)
    assert ["default MTF of 0.3" in warning for warning in found["warnings"]] == [True] * (sensor is None)


def test_the_interpolator_has_the_published_taps():
    impulse = np.pad(np.ones((1, 1)), toolbox.EXPANSION_HALO + 6)
    taps = toolbox.expanded(impulse, 2)[13, 13:25] / 2
    assert taps[1::2] == pytest.approx([0.305334, -0.072699, 0.021810, -0.005193, 0.000808, -0.000060], abs=1e-6)
    assert (taps[0], taps[2::2].any()) == (0.5, False)


def test_an_area_is_scored_as_if_it_were_cut_out_first(tmp_path):
    image, pan, ms = scene(4)
    files = write(tmp_path / "a.tif", image[:, 6:, 9:], transform=placed(1) @ Affine.translation(9, 6))
    found = scores(files, write(tmp_path / "pan.tif", pan), write(tmp_path / "ms.tif", ms, 4))
    expected = scores(image[:, 8:72, 12:140], pan[8:72, 12:140], ms[:, 2:18, 3:35])
    assert [found[key] for key in KEYS] == numbers(expected)
    assert found["pixels"] == 64 * 128 and "128 x 64 of the 151 x 90" in found["warnings"][0]


def test_grids_that_share_a_centre_are_paired_where_the_toolbox_puts_the_ms(tmp_path):
    """As Landsat's are: the pan has one pixel less, and starts half a pixel in."""
    image, pan, ms = scene(2)
    inward = {"transform": placed(1) @ Affine.translation(0.5, 0.5)}
    files = write(tmp_path / "a.tif", image[:, 1:, 1:], **inward), write(tmp_path / "pan.tif", pan[1:, 1:], **inward)
    found = scores(*files, write(tmp_path / "ms.tif", ms, 2))
    assert [found[key] for key in KEYS] == numbers(scores(image[:, 2:66, 2:130], pan[2:66, 2:130], ms[:, 1:33, 1:65]))
    assert "0.50 pan pixels off" in found["warnings"][0]


def test_blocks_near_nodata_are_left_out_whatever_it_holds_and_whatever_the_tiles():
    image, pan, ms = scene(2)
    found = []
    for fill, tile_size in ((0, 32), (9999, 256)):
        image[:, 48, 80] = fill
        found.append(scores(image, pan, ms, nodata=fill, tile_size=tile_size))
    assert [found[0][key] for key in KEYS] == numbers(found[1])
    assert found[0]["pixels"] == 6 * 32**2 and "60.0% of the blocks" in found[0]["warnings"][0]


def test_reflectance_is_not_rounded_away():
    found = scores(*(image / 1e4 for image in scene(4)))
    assert found["hqnr"] == pytest.approx(scores(*scene(4))["hqnr"], abs=1e-3)
    assert "not rounded" in found["warnings"][0]


def test_against_a_reference_only_q2n_changes_and_is_of_whole_numbers():
    truth = np.rint(scene(4)[0] / 100)
    own, theirs = (geofuse.assess(truth + 0.4, truth, ratio=4, protocol=name) for name in ("geofuse", "toolbox"))
    assert own["q2n"] < 0.999 and theirs["q2n"] == pytest.approx(1)
    assert own | {"q2n": theirs["q2n"], "protocol": "toolbox"} == theirs


def test_the_command_warns_of_an_aligned_result_and_refuses_what_the_toolbox_cannot_score(tmp_path, out):
    image, pan, ms = scene(4)
    pan, nested = write(tmp_path / "pan.tif", pan), write(tmp_path / "ms.tif", np.roll(ms, 1, axis=2), 4)

    def assess(image, ms, *options):
        return run("assess", image, "--pan", pan, "--ms", ms, "--protocol", "toolbox", *options)

    document = json.loads(assess(geofuse.pansharpen(pan, nested, out).path, nested, "--json").stdout)
    assert document["protocol"] == "toolbox" and "without alignment" in document["warnings"][-1]
    assert "MTF at Nyquist" in assess(out, nested).stdout
    flipped = placed(4) @ Affine.translation(0, 24) @ Affine.scale(1, -1)
    for arguments, status, words in [
        ([out, write(tmp_path / "thirds.tif", ms, 3)], 1, "3 times"),
        ([out, write(tmp_path / "flipped.tif", ms, transform=flipped)], 1, "do not run along"),
        ([write(tmp_path / "small.tif", image[:, :20]), nested], 1, "no block"),
        ([write(tmp_path / "empty.tif", 0 * image, nodata=0), nested], 1, "near nodata"),
        ([out, nested, "--align", "global"], 2, "aligns nothing"),
        ([out, nested, "--protocol", "matlab"], 2, "toolbox"),
    ]:
        result = assess(*arguments)
        assert (result.exit_code, words in result.stderr) == (status, True), result.stderr
