"""The zip, in real QGIS. Run by `make test-qgis`, which needs qgis_process and gdalinfo on the PATH."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import rasterio
import shapely
from pyogrio import raw
from rasterio.enums import ColorInterp
from rasterio.warp import transform_bounds

import geofuse
from benchmarks.scenes import DATA, degrade, read, write
from geofuse.methods import registry
from plugins.qgis.build import build
from tests.support import items, products
from tests.support.project import EXAMPLE, pip_install
from tests.support.remote import serving
from tests.support.scenes import corner, landscape, make_pair

PROGRAM = shutil.which("geofuse", path=Path(sys.executable).parent)
NAMES = "blue", "green", "red", "nir"


class Qgis:
    """A fresh profile with the zip unpacked in it. `desktop` installs it through the plugin manager."""

    def __init__(self, folder, archive, program):
        self.archive, self.program, self.profile = archive, program, folder / "profiles" / "default"
        self.process = shutil.which("qgis_process") or pytest.fail("qgis_process is not on the PATH; see docs/qgis.md")
        with ZipFile(archive) as opened:
            opened.extractall(self.profile / "python" / "plugins")
        (self.profile / "QGIS").mkdir()
        settings = f"[PythonPlugins]\ngeofuse_provider=true\n[Processing]\nConfiguration\\GEOFUSE_PATH={program}\n"
        (self.profile / "QGIS" / "QGIS3.ini").write_text(settings)
        self.variables = os.environ | {"QT_QPA_PLATFORM": "offscreen", "QGIS_CUSTOM_CONFIG_PATH": str(folder)}
        self.variables["GDAL_PAM_ENABLED"] = "NO"  # or QGIS saves statistics beside every file that it opens

    def call(self, *command, text=None):
        options = {"env": self.variables, "capture_output": True, "text": True, "timeout": 600}
        return subprocess.run(list(map(str, command)), input=text, **options)

    def attempt(self, job, **inputs):
        return self.call(self.process, "run", f"geofuse:{job}", "-", text=json.dumps({"inputs": inputs}, default=str))

    def run(self, job, **inputs):
        done = self.attempt(job, **inputs)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["results"]

    def desktop(self, function, *arguments):
        python, script = Path(self.process).with_name("python3"), Path(__file__).with_name("in_qgis.py")
        installing = self.archive, self.profile / "installed", self.program
        done = self.call(python, script, *installing, function, json.dumps(arguments, default=str))
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return build(tmp_path_factory.mktemp("dist") / "plugin.zip", {})


@pytest.fixture
def qgis(archive, tmp_path):
    return Qgis(tmp_path / "qgis", archive, PROGRAM)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Blue first, with a collar, under a name that a shell would misread."""
    folder = tmp_path_factory.mktemp("scene") / "São José $(a) & 'b'"
    folder.mkdir()
    scene = make_pair(folder, shift=(2.6, -1.7), nodata=0)
    with rasterio.open(scene.ms, "r+") as ms:
        ms.write(ms.read() * ~corner(ms.shape))
        ms.descriptions = NAMES
        ms.colorinterp = ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.undefined
    return scene


@pytest.fixture
def out(tmp_path):
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / "out.tif"


def sample(name):
    if not (DATA / name).is_dir():
        pytest.skip("the sample scenes are absent; set GEOFUSE_DATA to their folder")
    return DATA / name


def save_polygons(path, layer, *outlines):
    shapes = np.array([outline.wkb for outline in outlines], object)
    raw.write(path, shapes, [], [], layer=layer, crs="EPSG:32723", geometry_type="Polygon")
    return path


def test_the_plugin_manager_takes_it_from_3_34_to_the_last_4(qgis):
    taken = [("3.34.0", "5.15.2"), ("3.44.7", "6.8.0"), ("4.0.0", "6.8.0"), ("4.20.3", "6.11.0")]
    refused = [("3.32.3", "5.15.2"), ("5.0.0", "6.11.0")]
    assert qgis.desktop("verdicts", taken + refused) == [""] * 4 + ["incompatible"] * 2


def test_the_help_has_every_method_and_its_parameters(qgis):
    shown = json.loads(qgis.call(qgis.process, "help", "geofuse:pansharpen", "--json").stdout)
    assert set(shown["parameters"]["METHOD"]["available_options"].values()) == set(registry.names("pansharpen"))
    assert "clahe=none" in qgis.call(qgis.process, "help", "geofuse:pansharpen").stdout


def test_pansharpen_gives_the_result_of_the_library(qgis, scene, tmp_path, out):
    out.write_text("an earlier result")
    options = {"METHOD": "brovey", "PARAMETERS": "weights=1, 2, 3 match=none", "BANDS": "red,green,blue"}
    results = qgis.run("pansharpen", PAN=scene.pan, MS=[scene.ms], OUTPUT=out, ALIGN=False, DTYPE="float32", **options)
    options = {"method": "brovey", "parameters": {"weights": "1,2,3", "match": "none"}, "bands": "3,2,1"}
    direct = geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "direct.tif", align="none", dtype="float32", **options)
    np.testing.assert_array_equal(read(results["OUTPUT"]), read(direct.path))


@pytest.mark.parametrize("as_folder", [False, True])
def test_an_area_in_another_crs_is_cut_on_the_pans_grid(qgis, scene, out, as_folder):
    bounds = 500_100, 7_999_800, 500_200, 7_999_900
    west, south, east, north = transform_bounds("EPSG:32723", "EPSG:4326", *bounds)
    inputs = {"PRODUCT": scene.pan.parent} if as_folder else {"PAN": scene.pan, "MS": [scene.ms]}
    qgis.run("pansharpen", EXTENT=f"{west},{east},{south},{north} [EPSG:4326]", OUTPUT=out, **inputs)
    with rasterio.open(out) as result:
        np.testing.assert_allclose(result.bounds, bounds, rtol=0, atol=1)


def test_an_area_of_an_image_without_georeferencing_is_where_qgis_draws_it(qgis, tmp_path, out):
    pixels, image = landscape(count=1).astype("uint16"), tmp_path / "plain.tif"
    with rasterio.open(image, "w", "GTiff", *pixels.shape[::-1], dtype="uint16") as plain:
        plain.write(pixels)
    qgis.run("register", REFERENCE=image, MOVING=image, MODEL="none", EXTENT="10,200,-90,-20 [EPSG:4326]", OUTPUT=out)
    np.testing.assert_array_equal(read(out), pixels[:, 20:90, 10:200])


def test_a_flag_in_a_refusal_is_matched_with_its_field(qgis, scene, out):
    done = qgis.attempt("restore", IMAGE=scene.pan, RESOLUTION="fine", OUTPUT=out)
    assert re.search(r'--resolution is the field "Its pixel size', done.stderr) and "--crs is" not in done.stderr


def test_a_picture_is_cut_to_one_layer_of_a_geopackage(qgis, scene, tmp_path, out):
    polygons = tmp_path / "areas.gpkg"
    for name, left in {"other": 500_010, "town": 500_100}.items():
        save_polygons(polygons, name, shapely.box(left, 7_999_800, left + 60, 7_999_900))
    inputs = {"PAN": scene.pan, "MS": [scene.ms], "CLIP": f"{polygons}|layername=town"}
    qgis.run("pansharpen", VISUAL=True, STRETCH="200 1800", OUTPUT=out, **inputs)
    bounds = 500_100, 7_999_800, 500_160, 7_999_900
    direct = geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "direct.tif", stretch=(200, 1800), bounds=bounds)
    np.testing.assert_array_equal(read(out), read(direct.path))


def test_an_area_of_an_orthoimage_is_that_of_the_library(qgis, tmp_path, out):
    folder = sample("pleiades-ventoux")
    pan, ms, dem, geoid = (folder / f"{name}.tif" for name in ("pan", "ms", "srtm", "egm96"))
    options = {"dem": dem, "geoid": geoid, "crs": "EPSG:2154", "resolution": 0.8}
    with rasterio.open(geofuse.pansharpen(pan, ms, tmp_path / "whole.tif", **options).path) as whole:
        west, south, east, north = transform_bounds(
            whole.crs, "EPSG:4326", *whole.window_bounds(((90, 200), (80, 220)))
        )
    options |= {"bounds": (west, south, east, north), "bounds_crs": "EPSG:4326"}
    inputs = {"PAN": pan, "MS": [ms], "DEM": dem, "GEOID": geoid, "CRS": "EPSG:2154", "RESOLUTION": "0.8"}
    qgis.run("pansharpen", EXTENT=f"{west},{east},{south},{north} [EPSG:4326]", OUTPUT=out, **inputs)
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pan, ms, tmp_path / "part.tif", **options).path))
    assert "either a DEM" in qgis.attempt("pansharpen", HEIGHT="700", OUTPUT=out, **inputs).stderr


def test_a_picture_of_the_selected_polygon_is_shown_as_it_is_and_its_log_repeats_it(qgis, scene, tmp_path, out):
    # The selected one crosses itself, as outlines that were drawn by hand often do.
    bow = shapely.Polygon([(500_100, 7_999_800), (500_160, 7_999_900), (500_160, 7_999_800), (500_100, 7_999_900)])
    polygons = save_polygons(tmp_path / "areas.gpkg", "areas", shapely.box(500_010, 7_999_800, 500_070, 7_999_900), bow)
    values, first = {"PAN": scene.pan, "MS": [scene.ms], "VISUAL": True}, tmp_path / "first.tif"
    report = qgis.desktop("run_in_project", "geofuse:pansharpen", values | {"OUTPUT": first}, scene.ms, polygons, [2])
    assert report["succeeded"], report["log"]
    (layer,) = report["layers"]
    assert (layer["bounds"], layer["stretch"]) == ([500_100, 7_999_800, 500_160, 7_999_900], None)
    (stretch,) = re.findall(r"stretch: (.*)", report["log"])
    qgis.run("pansharpen", CLIP=save_polygons(tmp_path / "bow.gpkg", "bow", bow), STRETCH=stretch, OUTPUT=out, **values)
    np.testing.assert_array_equal(read(out), read(layer["source"]))


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_gives_the_result_of_its_folder(qgis, tmp_path, out, kind):
    products.wpm(folder := tmp_path / "product")
    file = shutil.make_archive(tmp_path / "download", kind, folder)
    report = qgis.desktop("run_dialog", "geofuse:pansharpen", {"PRODUCT_FILE": file, "OUTPUT": out})
    assert report["succeeded"], report["log"]
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(folder, out=tmp_path / "direct.tif").path))


def test_a_stac_item_is_taken_from_an_address_that_names_no_file(qgis, tmp_path, out):
    products.wpm(folder := tmp_path / "product")
    qgis.variables["no_proxy"] = "127.0.0.1"
    with serving(folder) as server:
        items.save(folder / "scene", items.wpm_item(lambda name: server.url("open", name)))
        values = {"PRODUCT_FILE": server.url("api", "scene"), "OUTPUT": out}
        report = qgis.desktop("run_dialog", "geofuse:pansharpen", values)
    assert report["succeeded"], report["log"]
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(folder, out=tmp_path / "direct.tif").path))


def test_sentinel2_is_sharpened_from_its_folder_or_its_layers_and_shown_in_true_colour(qgis, tmp_path, out):
    products.sentinel2(folder := tmp_path / "S2A_MSIL1C.SAFE", landscape())
    direct = read(geofuse.pansharpen(folder, out=tmp_path / "direct.tif").path)
    (layer,) = qgis.desktop("run_dialog", "geofuse:pansharpen", {"PRODUCT": folder, "OUTPUT": out})["layers"]
    assert layer["shown"] == [4, 3, 2]
    np.testing.assert_array_equal(read(layer["source"]), direct)
    # In the product's own order. In another, the survey's sums round differently.
    bands = sorted(folder.iterdir(), key=lambda path: path.name.replace("B8A", "B08a"))
    assert "B02" in qgis.attempt("pansharpen", MS=bands, OUTPUT=out).stderr
    qgis.run("pansharpen", PAN=bands[1], MS=[bands[0], *bands[2:]], OUTPUT=out)
    np.testing.assert_array_equal(read(out)[[1, 0, *range(2, 12)]], direct)


def test_a_layer_without_polygons_is_refused_by_its_own_name(qgis, scene, tmp_path, out):
    done = qgis.attempt("restore", IMAGE=scene.pan, CLIP=save_polygons(tmp_path / "town.gpkg", "town"), OUTPUT=out)
    assert "town: has no polygon" in done.stderr and not out.exists()


def test_layers_and_a_product_are_not_taken_together(qgis, scene, out):
    done = qgis.attempt("pansharpen", PAN=scene.pan, MS=[scene.ms], PRODUCT=scene.pan.parent, OUTPUT=out)
    assert "Choose one of these" in done.stderr and not out.exists()


def test_reflectance_is_that_of_the_library(qgis, tmp_path, out):
    (red,) = sample("landsat8-momotombo").glob("*_B4.TIF")
    qgis.run("restore", IMAGE=red, UNITS="reflectance", DTYPE="float32", OUTPUT=out)
    direct = geofuse.restore(red, tmp_path / "direct.tif", units="reflectance", dtype="float32")
    np.testing.assert_array_equal(read(out), read(direct.path))
    assert 0.01 < np.nanmedian(read(out)) < 0.3


@pytest.fixture
def misplaced(tmp_path):
    """A reference, and a part of it that is placed 3 pixels of 2 m too far north and 5 too far west."""
    truth = landscape(count=1)
    return {
        "REFERENCE": write(tmp_path / "reference.tif", truth, 2),
        "MOVING": write(tmp_path / "moving.tif", truth[:, 3:, 5:], 2),
    }


def test_register_measures_without_an_output(qgis, misplaced):
    found = qgis.run("register", **misplaced)
    assert found.pop("CONFIDENCE") > 0.5
    expected = {"SHIFT_X": 10, "SHIFT_Y": -6, "SHIFT_ROWS": 3, "SHIFT_COLUMNS": 5, "ROTATION": 0}
    assert found == pytest.approx(expected, abs=0.05)


def test_register_resamples_the_image_or_moves_its_corner(qgis, misplaced, out):
    (layer,) = qgis.desktop("run_dialog", "geofuse:register", misplaced | {"MODEL": "rigid", "OUTPUT": out})["layers"]
    inner = np.s_[:, 10:-10, 10:-10]
    np.testing.assert_allclose(read(layer["source"])[inner], read(misplaced["REFERENCE"])[inner], rtol=0.01)
    qgis.run("register", KEEP_PIXELS=True, OUTPUT=out, **misplaced)
    np.testing.assert_array_equal(read(out), read(misplaced["MOVING"]))
    with rasterio.open(out) as result:
        assert (result.bounds.left, result.bounds.top) == pytest.approx((500_010, 7_999_994), abs=0.1, rel=0)


def test_restore_gives_the_result_of_the_library(qgis, scene, tmp_path, out):
    qgis.run("restore", IMAGE=scene.pan, PSF_SIGMA="0.6 1.1", NOISE=2.5, OUTPUT=out)
    direct = geofuse.restore(scene.pan, tmp_path / "direct.tif", psf_sigma=(0.6, 1.1), noise=2.5)
    np.testing.assert_array_equal(read(out), read(direct.path))


@pytest.mark.parametrize(("field", "value"), [("PSF_EIFOV", 2.5), ("PSF_MTF", 0.2)])
def test_restore_takes_the_blur_in_other_forms(qgis, scene, tmp_path, out, field, value):
    qgis.run("restore", IMAGE=scene.pan, OUTPUT=out, COG=True, **{field: value})
    direct = geofuse.restore(scene.pan, tmp_path / "direct.tif", **{field.lower(): value})
    np.testing.assert_array_equal(read(out), read(direct.path))
    with rasterio.open(out) as result:
        assert result.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_superres_gives_the_result_of_the_library(qgis, tmp_path, out):
    truth, shifts = landscape(count=1), [(0, 0), (1, 0.2), (0.3, 1), (1.1, 0.9)]
    frames = [write(tmp_path / f"{i}.tif", degrade(truth, 2, 0.4, shift), 2) for i, shift in enumerate(shifts)]
    masks = [write(tmp_path / f"mask{i}.tif", 1.0 * ~corner((128, 144), size=i / 5), 2, "uint8") for i in range(4)]
    qgis.run("superres", FRAMES=frames, MASKS=masks, SCALE=2, MODEL="shift", PSF_MTF=0.35, OUTPUT=out)
    direct = geofuse.superres(frames, tmp_path / "direct.tif", scale=2, masks=masks, model="shift", psf_mtf=0.35)
    np.testing.assert_array_equal(read(out), read(direct.path))


def test_assess_gives_the_scores_of_the_library(qgis, scene, tmp_path, out):
    geofuse.pansharpen(scene.pan, scene.ms, out)
    truth = write(tmp_path / "truth.tif", scene.truth)
    scores = qgis.run("assess", IMAGE=out, REFERENCE=truth, RATIO=4)
    assert scores["ERGAS"] == pytest.approx(geofuse.assess(out, reference=truth, ratio=4)["ergas"])
    scores = qgis.run("assess", IMAGE=out, PAN=scene.pan, MS=[scene.ms])
    assert scores["HQNR"] == pytest.approx(geofuse.assess(out, pan=scene.pan, ms=scene.ms)["hqnr"])
    assert scores["PASSED"] is True


def test_assess_offers_the_toolboxs_protocol(qgis, scene, out):
    geofuse.pansharpen(scene.pan, scene.ms, out)
    own, toolbox = (geofuse.assess(out, pan=scene.pan, ms=scene.ms, protocol=one) for one in ("geofuse", "toolbox"))
    scores = qgis.run("assess", IMAGE=out, PAN=scene.pan, MS=[scene.ms], PROTOCOL="toolbox")
    assert scores["HQNR"] == toolbox["hqnr"] != own["hqnr"]


def test_assess_says_which_check_failed(qgis, scene, tmp_path):
    too_bright = write(tmp_path / "bright.tif", 1.2 * scene.truth)
    done = qgis.attempt("assess", IMAGE=too_bright, PAN=scene.pan, MS=[scene.ms])
    report = json.loads(done.stdout)
    assert report["results"]["PASSED"] is False
    assert "broad_levels: " in " ".join(report["log"]["warning"])


def test_compare_writes_a_report_and_names_the_winner(qgis, scene, tmp_path):
    report = tmp_path / "report.html"
    done = qgis.attempt("compare", PAN=scene.pan, MS=[scene.ms], METHODS=["interpolate", "gsa"], OUTPUT=report)
    answer = json.loads(done.stdout)
    assert answer["results"] == {"OUTPUT": str(report), "WINNER": "gsa", "TRUST": "fair"}
    assert "gsa ranks first. Use its result with care." in answer["log"]["warning"]
    assert "<html" in report.read_text("utf-8")


def test_compare_ranks_the_restorations_of_one_image(qgis, scene, tmp_path):
    assert qgis.run("compare", PAN=scene.pan, OUTPUT=tmp_path / "report.html")["WINNER"] in registry.names("restore")


def test_another_packages_method_can_be_chosen(archive, scene, tmp_path, out):
    # PYTHONPATH does not reach the program, so this one finds the package by itself.
    site, program = pip_install(EXAMPLE, tmp_path / "site"), tmp_path / "geofuse"
    program.write_text(f"#!/bin/sh\nPYTHONPATH='{site}' exec '{PROGRAM}' \"$@\"\n")
    program.chmod(0o755)
    Qgis(tmp_path / "qgis", archive, program).run("pansharpen", PAN=scene.pan, MS=[scene.ms], METHOD="hpf", OUTPUT=out)
    with rasterio.open(out) as result:
        assert result.tags()["GEOFUSE_METHOD"] == "hpf"


def test_a_refusal_is_shown_in_the_programs_words(qgis, scene, out):
    done = qgis.attempt("pansharpen", PAN=scene.ms, MS=[scene.pan], OUTPUT=out)
    assert done.returncode and "São José" in done.stderr and "Traceback" not in done.stderr
    assert not out.exists()


def test_a_band_that_cannot_be_opened_is_not_left_out(qgis, scene, tmp_path, out):
    assert qgis.attempt("pansharpen", PAN=scene.pan, MS=[scene.ms, tmp_path / "absent.tif"], OUTPUT=out).returncode
    assert not out.exists()


def test_without_geofuse_it_says_how_to_install_it(archive, scene, tmp_path, out):
    qgis = Qgis(tmp_path / "qgis", archive, "")
    qgis.variables |= {"PATH": str(Path(qgis.process).parent), "HOME": str(tmp_path)}
    done = qgis.attempt("restore", IMAGE=scene.pan, OUTPUT=out)
    assert done.returncode and "pip install" in done.stderr
    changed = qgis.desktop("change_setting", PROGRAM)
    assert changed == {"before": None, "after": registry.names("pansharpen"), "unloaded": True}


def test_the_untouched_dialog_runs_and_its_result_is_loaded_in_true_colour(qgis, scene):
    report = qgis.desktop("run_in_project", "geofuse:pansharpen", {"PAN": scene.pan, "MS": [scene.ms]}, scene.ms)
    assert report["succeeded"], report["log"]
    (layer,) = report["layers"]
    red = read(geofuse.pansharpen(scene.pan, scene.ms, qgis.profile / "direct.tif").path)[2]
    assert layer["source"] == report["results"]["OUTPUT"]
    assert (layer["crs"], layer["shown"]) == ("EPSG:32723", [3, 2, 1])
    np.testing.assert_allclose(layer["stretch"], np.percentile(red[red > 0], [2, 98]), rtol=0.03)


def test_the_bar_moves_and_a_cancel_leaves_the_earlier_output(qgis, tmp_path, out):
    image = write(tmp_path / "large.tif", np.tile(landscape(count=1), (24, 24)))
    out.write_text("an earlier result")
    values = {"IMAGE": image, "PSF_SIGMA": "1", "THREADS": 1, "OUTPUT": out}
    report = qgis.desktop("run_dialog", "geofuse:restore", values, 1)
    assert 0 < max(report["progress"]) < 100
    assert (report["succeeded"], report["layers"]) == (False, [])
    assert (list(out.parent.iterdir()), out.read_text()) == ([out], "an earlier result")


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_qgis_and_gdalinfo_read_the_crs_the_nodata_and_the_bands(qgis, scene, out, dtype):
    geofuse.pansharpen(scene.pan, scene.ms, out, dtype=dtype)
    layer, info = qgis.desktop("open_layer", out), json.loads(qgis.call("gdalinfo", "-json", "-stats", out).stdout)
    assert (layer["crs"], layer["bounds"]) == ("EPSG:32723", [500_000, 7_999_744, 500_288, 8_000_000])
    assert (info["stac"]["proj:epsg"], info["geoTransform"]) == (32723, [500_000, 1, 0, 8_000_000, 0, -1])
    assert layer["nodata"] == [band["noDataValue"] for band in info["bands"]] == [0] * 4
    assert all(name in shown for name, shown in zip(NAMES, layer["names"], strict=True))
    assert tuple(band["description"] for band in info["bands"]) == NAMES
    assert [band["colorInterpretation"] for band in info["bands"][:3]] == ["Blue", "Green", "Red"]
    valid_percent = float(info["bands"][0]["metadata"][""]["STATISTICS_VALID_PERCENT"])
    assert valid_percent == pytest.approx(100 * (1 - corner((64, 72)).mean()), abs=0.01)
