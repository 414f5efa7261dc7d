"""The report of a comparison, in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import geofuse
from benchmarks.scenes import read, write
from tests.support.markup import NAMES
from tests.support.scenes import landscape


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
    assert page.evaluate("document.images.length") >= len(compared[1]["methods"])
    assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 50)")
    page.select_option("#view", "Wald's protocol, against the truth")
    page.select_option("#left", "gsa")
    for chart, count in ("profile", 3), ("histogram", 3), ("mtf", 2):
        lines = page.locator(f"#{chart} .series").evaluate_all("paths => paths.map(path => path.getTotalLength())")
        assert [length > 400 for length in lines] == [True] * count
    first_band = list(map(float, page.locator("#optics tbody tr").first.locator("td").all_text_contents()))
    np.testing.assert_allclose(first_band, [2.6, -1.7, 1.98, 1.98, 0.3, 0.3], atol=0.1)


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
