"""The report of a comparison, in a real browser."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import ndimage

import geofuse
from benchmarks.scenes import read, write
from tests.support.markup import NAMES
from tests.support.scenes import landscape

DESKTOP, PHONE = {"width": 1200, "height": 1000}, {"width": 390, "height": 800}


@pytest.fixture(scope="module")
def tab():
    """One for all, offline, and what went wrong in it: dialogs, errors, and requests beyond a report."""
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        browser, events = playwright.chromium.launch(executable_path=program, args=quiet), []
        page = browser.new_page(offline=True, viewport=DESKTOP, permissions=["clipboard-read", "clipboard-write"])
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: events.append(error))
        page.on("console", lambda message: events.append(message.text))
        page.on("request", lambda request: request.url.endswith("report.html") or events.append(request.url))
        yield page, events


@pytest.fixture
def page(tab, compared):
    """The report of a pansharpening, as first opened."""
    page, events = tab
    address = (compared[0].pan.parents[1] / "report.html").as_uri()
    if page.url != address:
        page.goto(address)
    page.evaluate("change(firstState())")  # quicker than loading it again
    yield drawn(page)
    page.set_viewport_size(DESKTOP)
    seen, events[:] = events[:], []
    assert not seen


def drawn(page):
    page.wait_for_selector("#inspect[aria-busy=false]")
    return page


def choose(page, **labels):
    for menu, label in labels.items():
        page.select_option(f"#{menu}", label=label)
        drawn(page)


def texts(page, selector):
    return drawn(page).locator(selector).all_text_contents()


def painted(page, selector="#picture"):
    """Return the green of a canvas's middle row."""
    script = """(canvas) => {
        const row = new OffscreenCanvas(canvas.width, 1).getContext("2d");
        row.drawImage(canvas, 0, -(canvas.height >> 1));
        return [...row.getImageData(0, 0, canvas.width, 1).data];
    }"""
    return np.array(drawn(page).locator(selector).evaluate(script))[1::4]


def unpacked(page, name, band):
    """Return the values that the page holds of a layer of the open window, and how far it says they may be off."""
    script = """async ([name, band]) => {
        const [pixels] = await openPanels(state.panel, truthPanel());
        const layer = pixels.layers.find((one) => one.name === name);
        return [pixels.values(layer, band).join(), pixels.recipe(layer, band).error, pixels.width, pixels.corner];
    }"""
    values, error, width, corner = page.evaluate(script, [name, band])
    values = np.array(values.split(","), float).reshape(-1, width)
    return values, error, np.s_[corner[0] : corner[0] + len(values), corner[1] : corner[1] + width]


def line_of(page, chart, index):
    path = drawn(page).locator(f"#{chart} .series").nth(index).get_attribute("d")
    return np.array(re.findall(r"[ML](\S+) ([^ML]+)", path), float)


def test_names_with_markup_are_shown_as_text(page, compared):
    assert texts(page, "#band option") == texts(page, "#optics tbody th") == list(NAMES)
    assert str(compared[0].ms) in texts(page, "dd")
    choose(page, band=NAMES[1], mode="NDVI")
    assert f"{NAMES[1]}, DN" in texts(page, "#profile text")
    assert page.locator("b, script").count() == 2
    first_band = list(map(float, texts(page, "#optics tbody tr:first-child td")))
    np.testing.assert_allclose(first_band, [2.6, -1.7, 2.6, -1.7, 1.98, 1.98, 0.3, 0.3], atol=0.1)


def test_the_table_sorts_by_any_column_both_ways_and_marks_failures(page, compared):
    def order_after(label):
        page.locator("#headings button").filter(has_text=label).click()
        return texts(page, "#ranking tbody button")

    rows = compared[1]["methods"]
    by_psnr = [row["method"] for row in sorted(rows, key=lambda row: -row["psnr"])]
    assert order_after("PSNR") == by_psnr
    assert order_after("PSNR") == by_psnr[::-1]
    assert order_after("Method") == sorted(by_psnr)
    assert order_after("#") == [row["method"] for row in rows]
    assert texts(page, "tr:has(.failed) button") == [row["method"] for row in rows if not row["passed"]] != []


def test_the_values_shown_are_those_of_the_files_to_within_what_the_page_says(page, compared, tmp_path):
    scene = compared[0]
    fused = read(geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "f.tif", method="gsa", dtype="float32").path)
    blocks = np.kron(read(scene.ms), np.ones((4, 4)))
    for name, band, true in ("Pan", 0, read(scene.pan)[0]), ("MS as delivered", 2, blocks[2]), ("gsa", 3, fused[3]):
        values, error, window = unpacked(page, name, band)
        assert np.abs(values - true[window]).max() == pytest.approx(error, abs=0.01)
        assert error < 0.02 * np.ptp(true) if name == "gsa" else error == 0

    choose(page, right="gsa", mode="NDVI")
    page.locator("#picture").hover(position={"x": 100, "y": 150})
    row, col = map(int, re.findall(r"\d+", texts(page, "#place")[0])[:2])
    assert texts(page, "#place")[0].endswith(f"x {500_000.5 + col}, y {7_999_999.5 - row}")
    cells = np.reshape(texts(page, "#values tbody td")[:-1], (-1, 2))
    for column, image in zip(cells.T, (blocks, fused), strict=True):
        pixel = image[:, row, col]
        for cell, true in zip(column, [*pixel, (pixel[3] - pixel[2]) / (pixel[3] + pixel[2])], strict=True):
            value, _, within = cell.partition("±")
            assert abs(float(value) - true) <= float(within or 0.0005)


def test_the_swipe_and_the_zoom_uncover_single_pixels_of_either_image(page):
    def swiped(key):
        page.locator("#swipe").press(key)
        return painted(page)

    choose(page, left="interpolate")
    half, plain, sharp = painted(page), swiped("End"), swiped("Home")
    assert np.abs(np.diff(sharp)).mean() > 1.2 * np.abs(np.diff(plain)).mean()
    assert sharp.mean() == pytest.approx(plain.mean(), abs=4)
    np.testing.assert_array_equal(half, np.where(np.arange(len(half)) < len(half) / 2, plain, sharp))
    swiped("ArrowRight")
    assert page.get_attribute("#swipe", "aria-valuenow") == "5"

    for _ in range(6):
        page.locator("#picture").press("+")
    close = swiped("Home")
    assert set(np.diff(np.flatnonzero(np.diff(close))) % 64) == {0}
    assert texts(page, "#viewer .ruler") == ["2 m"]
    page.locator("#picture").hover()
    box = page.locator("#picture").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 - 128, box["y"] + box["height"] / 2)
    page.mouse.up()
    np.testing.assert_array_equal(painted(page)[:-128], close[128:])


def test_the_profile_follows_the_line_that_is_drawn(page, compared):
    def point_at(x, y):
        page.locator("#picture").hover(position={"x": x, "y": y})
        return np.array(re.findall(r"\d+", texts(page, "#place")[0])[:2], int)

    start, end = point_at(60, 80), point_at(60, 400)
    page.click("#draw")
    point_at(60, 80)
    page.mouse.down()
    point_at(60, 400)
    page.mouse.up()
    true = read(compared[0].pan)[0, start[0] : end[0] + 1, start[1]]
    assert texts(page, "#profile .legend span")[-1] == "Pan"
    assert np.corrcoef(line_of(page, "profile", 0)[:, 1], true)[0, 1] < -0.9999  # y runs down the page
    page.locator(".end").last.press("Shift+ArrowDown")
    assert len(line_of(page, "profile", 0)) == len(true) + 1


def test_a_histogram_of_whole_numbers_is_no_sawtooth(page):
    def shares(values):
        script = "([values, edges]) => sharesUnder(values, (value) => value, edges)"
        return np.diff(page.evaluate(script, [np.sort(values).tolist(), (5 + 1.4 * np.arange(40)).tolist()]))

    np.testing.assert_allclose(shares(np.arange(70).repeat(10)), 100 * 1.4 / 70)
    stretched, realigned = np.arange(0, 70, 5).repeat(40), np.linspace(0, 70, 140)
    np.testing.assert_allclose(shares([*stretched, *realigned]), 100 * 1.4 / 70, rtol=0.02)


def test_the_error_maps_follow_the_chosen_methods_which_keep_their_colours(page, compared):
    page.click("#open-truth")
    choose(page, left="interpolate", right="gsa")
    ergas = {row["method"]: row["ergas"] for row in compared[1]["methods"]}
    for side, method in ("left", "interpolate"), ("right", "gsa"):
        assert texts(page, f"#{side}-error .caption") == [method]
        (share,) = re.findall(r"([\d.]+)%", texts(page, f"#{side}-error figcaption")[0])
        assert float(share) == pytest.approx(4 * ergas[method], rel=0.05)
    worse, better = (painted(page, f"#{side}-error canvas") for side in ("left", "right"))
    choose(page, left="gsa", right="interpolate")
    np.testing.assert_array_equal(painted(page, "#left-error canvas"), better)
    assert worse.mean() > better.mean()
    marks = page.locator(":is(#ranking button, .caption, .legend span):text-is('gsa') > i")
    colours = marks.evaluate_all("marks => marks.map((mark) => mark.style.color)")
    assert (len(colours), len(set(colours))) == (5, 1)


def test_back_returns_to_the_same_pictures_under_the_same_labels(page):
    def seen():
        return painted(page).tolist(), texts(page, "select option:checked, .caption, #shown, #place")

    first = seen()
    page.click("#open-truth")
    choose(page, left="Pan", right="brovey", mode="One band", band=NAMES[2])
    page.click("#zoom-in")
    left = seen()
    page.goto("about:blank")
    page.go_back()
    assert seen() == left != first
    assert texts(page, "#viewer .caption") == texts(page, ":is(#left, #right) option:checked") == ["Pan", "brovey"]


def test_tab_reaches_the_command_and_copy_copies_it(page, compared):
    page.focus("nav a:last-child")
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.textContent") == compared[1]["command"]
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.wait_for_selector("#copy:text('Copied')")
    assert page.evaluate("navigator.clipboard.readText()") == compared[1]["command"]


def test_on_a_phone_all_is_legible_and_only_the_tables_scroll_sideways(page):
    page.set_viewport_size(PHONE)
    page.evaluate("show()")
    assert drawn(page).evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    heights = "all => all.map((one) => one.getBoundingClientRect().height)"
    assert min(page.locator(".chart text:not([transform])").evaluate_all(heights)) >= 12
    assert max(page.locator("#optics tbody th").evaluate_all(heights)) < 30
    page.locator("#headings th").last.scroll_into_view_if_needed()
    assert 0 < page.locator("#ranking tbody th").first.bounding_box()["x"] < 40


def test_the_report_of_one_image_shows_what_its_command_gives_and_how_each_method_converges(tab, tmp_path):
    (page, events), pixels = tab, ndimage.gaussian_filter(landscape((130, 150), 2), (0, 1.2, 1.2))
    pixels[:, :9, :20] = 0
    image = write(tmp_path / "soft.tif", pixels, nodata=0)
    document = geofuse.compare(image, out=tmp_path / "report.html", methods="sirt,wiener")
    page.goto((tmp_path / "report.html").as_uri())
    restored = read(geofuse.restore(image, tmp_path / "out.tif", method="sirt", dtype="float32").path)[1]
    values, error, window = unpacked(drawn(page), "sirt", 1)
    np.testing.assert_allclose(values, np.where(pixels[1] > 0, restored, np.nan)[window], atol=error + 0.01)
    assert error < 0.1 * np.abs(restored - pixels[1]).max()
    choose(page, left="wiener", right="sirt")
    assert len(line_of(page, "convergence", 0)) == 1 + max(row["steps"] for row in document["methods"])
    assert {"Steps", "ISNR, dB"} <= set(texts(page, "#convergence text"))
    assert not events
