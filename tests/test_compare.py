"""The comparison of methods, and its report in a real browser."""

import json
import os
import shlex
import shutil

import numpy as np
import pytest
import rasterio
from playwright.sync_api import sync_playwright

import geofuse
from benchmarks.scenes import degrade, read, write
from geofuse.methods import registry
from tests.scenes import corner, landscape, make_pair
from tests.test_cli import run

NAMES = "<img src=x onerror=alert(1)>", "</script><script>alert(2)</script>", "{{ 7*7 }} &amp; \"'", "próximo <!--"
FOLDER = "a'b &lt; c" if os.name == "nt" else '<b onload=alert(3)>a\'b "c" $HOME'


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare") / FOLDER
    folder.mkdir()
    scene = make_pair(folder, landscape((400, 432)), shift=(2.6, -1.7))
    with rasterio.open(scene.ms, "r+") as dataset:
        dataset.descriptions = NAMES
    return scene, geofuse.compare(scene.pan, scene.ms, folder.parent / "report.html")


@pytest.fixture(scope="module")
def browser():
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def page(browser, compared):
    """The report, offline. Any dialog, error or request beyond the file fails the test."""
    page, events = browser.new_page(offline=True), []
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: events.append(error))
    page.on("console", lambda message: events.append(message.text))
    page.on("request", lambda request: request.url.endswith("report.html") or events.append(request.url))
    page.goto((compared[0].pan.parents[1] / "report.html").as_uri())
    yield page
    page.close()
    assert not events


def test_every_method_is_ranked_by_ergas(compared):
    rows = compared[1]["methods"]
    assert sorted(row["method"] for row in rows) == sorted(registry.names("pansharpen"))
    assert [row["ergas"] for row in rows] == sorted(row["ergas"] for row in rows)
    assert (rows[0]["method"], rows[-1]["method"]) == (compared[1]["winner"], "interpolate")
    # This pan is exactly the bands' mean, which is the model of `wiener`. On real scenes the default must win.
    assert "calibrated" in (rows[0]["method"], rows[1]["method"])


def test_its_scores_are_those_of_walds_protocol_and_of_assess_done_by_hand(tmp_path):
    (tmp_path / "reduced").mkdir()
    scene = make_pair(tmp_path, landscape((320, 320)))
    (row,) = geofuse.compare(scene.pan, scene.ms, tmp_path / "r.html", methods="gsa")["methods"]
    pan = write(tmp_path / "reduced" / "pan.tif", degrade(read(scene.pan), 4, 0.3), 4, "float32")
    ms = write(tmp_path / "reduced" / "ms.tif", degrade(read(scene.ms), 4, 0.3), 16, "float32")
    wald = geofuse.assess(geofuse.pansharpen(pan, ms, tmp_path / "wald.tif", method="gsa").path, scene.ms)
    fused = geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "full.tif", method="gsa").path
    expected = {key: wald[key] for key in ("ergas", "sam", "q2n")}
    expected |= {key: geofuse.assess(fused, pan=scene.pan, ms=scene.ms)[key] for key in ("hqnr", "consistency")}
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.02)


@pytest.mark.skipif(os.name == "nt", reason="the command is quoted for another shell")
def test_the_printed_command_runs_as_it_is_with_the_options_given(compared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene, options = compared[0], ["--bands", "3,1", "--bounds", 500_000, 7_999_700, 500_300, 8_000_000]
    printed = run("compare", scene.pan, scene.ms, "-o", "r.html", "--methods", "Interpolate, gsa", *options).stdout
    program, *arguments = shlex.split(printed.splitlines()[-1])
    result = json.loads(run(*arguments, "--json").stdout)
    assert (program, result["method"], read(result["path"]).shape) == ("geofuse", "gsa", (2, 300, 300))


@pytest.mark.parametrize("kind", ["gaps", "flat", "one band", "tiny", "signed"])
def test_odd_scenes_are_compared(tmp_path, kind):
    truth = landscape((40, 200) if kind == "tiny" else (200, 200), 1 if kind == "one band" else 3)
    pan, ms = truth.mean(axis=0), degrade(truth, 4, 0.3)
    if kind == "gaps":
        pan[corner(pan.shape, size=0.9)], ms[0, 40:43] = np.nan, np.nan
    elif kind == "flat":
        pan[:], ms[:] = 5, 7
    elif kind == "signed":
        ms -= ms.mean(axis=(1, 2), keepdims=True)
    files = write(tmp_path / "pan.tif", pan, dtype="float32"), write(tmp_path / "ms.tif", ms, 4, "float32")
    text = run("compare", *files, "-o", tmp_path / "r.html", "--json").stdout
    best, *_, worst = json.loads(text, parse_constant=pytest.fail)["methods"]
    assert best["rmse"] < 0.01 if kind == "flat" else best["rmse"] < 0.8 * worst["rmse"]


def test_refusals_leave_the_old_report(pair, tmp_path):
    report, speck = tmp_path / "r.html", make_pair(tmp_path, landscape((16, 16)))
    report.write_text("old")
    for arguments, status, words in [
        ([pair.pan, pair.ms, "-o", report], 1, "--overwrite"),
        ([pair.pan, pair.ms, "-o", pair.ms, "--overwrite"], 2, ".html"),
        ([pair.pan, pair.ms, "-o", report, "--overwrite", "--methods", "gsa,best"], 2, "best: there is no such"),
        ([speck.pan, speck.ms, "-o", report, "--overwrite"], 1, "too few valid pixels"),
    ]:
        result = run("compare", *arguments)
        assert (result.exit_code, words in result.stderr, report.read_text()) == (status, True, "old"), result.stderr


def test_names_with_markup_are_shown_as_text(page, compared):
    assert page.locator("#band option").all_text_contents() == list(NAMES)
    assert page.locator("#optics tbody th").all_text_contents() == list(NAMES)
    assert page.text_content("#command") == compared[1]["command"]
    assert str(compared[0].ms) in page.locator("dd").all_text_contents()
    page.select_option("#band", index=1)
    assert NAMES[1] in page.locator("#profile text").all_text_contents()
    assert page.locator("b, script").count() == 2


def test_the_table_sorts_by_any_column_both_ways(page, compared):
    def order_after(label):
        page.locator("#headings button").filter(has_text=label).click()
        return page.locator("#ranking tbody th").all_text_contents()

    by_psnr = [row["method"] for row in sorted(compared[1]["methods"], key=lambda row: -row["psnr"])]
    assert order_after("PSNR") == by_psnr
    assert order_after("PSNR") == by_psnr[::-1]
    assert order_after("Method") == sorted(by_psnr)
    assert order_after("Rank") == [row["method"] for row in compared[1]["methods"]]


def test_the_swipe_uncovers_either_image_under_one_stretch(page, tmp_path):
    def seen(share):
        box = page.locator("#viewer").bounding_box()
        page.locator("#swipe").click(position={"x": 1 + share * (box["width"] - 2), "y": 20})
        page.locator("#viewer").screenshot(path=tmp_path / "seen.png")
        return read(tmp_path / "seen.png")[:3, 8:-8, 8:-8]

    plain, sharp, half = seen(1), seen(0), seen(0.5)
    assert np.abs(np.diff(sharp)).mean() > 1.2 * np.abs(np.diff(plain)).mean()
    np.testing.assert_allclose(sharp.mean(axis=(1, 2)), plain.mean(axis=(1, 2)), atol=4)
    np.testing.assert_array_equal(half[..., :100], plain[..., :100])
    np.testing.assert_array_equal(half[..., -100:], sharp[..., -100:])
    page.select_option("#right", "interpolate")
    np.testing.assert_array_equal(seen(0), plain)


def test_it_shows_error_maps_charts_and_the_measured_optics(page, compared):
    assert page.locator("#errors figcaption").all_text_contents() == [row["method"] for row in compared[1]["methods"]]
    assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 50)")
    page.select_option("#view", "Wald's protocol, against the truth")
    page.select_option("#left", "gsa")
    for chart, count in ("profile", 3), ("histogram", 3), ("mtf", 2):
        lines = page.locator(f"#{chart} .series").evaluate_all("paths => paths.map(path => path.getTotalLength())")
        assert [length > 400 for length in lines] == [True] * count
    first_band = list(map(float, page.locator("#optics tbody tr").first.locator("td").all_text_contents()))
    np.testing.assert_allclose(first_band, [2.6, -1.7, 1.98, 1.98, 0.3, 0.3], atol=0.1)


def test_lines_of_nodata_do_not_turn_the_default_into_plain_enlargement(tmp_path):
    scene = make_pair(tmp_path, landscape((512, 512)), ratio=8)
    ms = read(scene.ms)
    ms[:, ::16] = 0
    lined = write(tmp_path / "lined.tif", ms, 8, nodata=0)
    best, plain = geofuse.compare(scene.pan, lined, tmp_path / "r.html", methods="interpolate,calibrated")["methods"]
    assert best["method"] == "calibrated"
    assert best["ergas"] < 0.8 * plain["ergas"]


def test_the_report_of_one_image_charts_convergence_and_profiles(browser, tmp_path):
    image = write(tmp_path / "sharp.tif", landscape((80, 90), 3))
    document = geofuse.compare(image, out=tmp_path / "report.html", methods="sirt,wiener,rap")
    page, errors = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((tmp_path / "report.html").as_uri())
    page.select_option("#left", "rap")
    page.select_option("#right", "sirt")
    curves = [path.get_attribute("d").count("L") for path in page.locator("#convergence .series").all()]
    assert len(curves) >= 2 and curves[0] == max(row["steps"] for row in document["methods"])
    assert page.locator("#profile .series").count() == 3 and not page.locator("#optics").count() and not errors
    page.close()
