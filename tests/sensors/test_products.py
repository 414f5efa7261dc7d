"""Product folders and archives, and --bands."""

import shutil
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio

import geofuse
from benchmarks.scenes import read, write
from geofuse import limits
from tests.support import products
from tests.support.cli import run
from tests.support.products import BGRN, GROUND, LEVELS, PRODUCTS, put
from tests.support.scenes import rmse, valid_of


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "download (1) ç"


def assert_holds(path, names):
    with rasterio.open(path) as fused:
        assert list(fused.descriptions) == names
        colours = [colour.name for colour in fused.colorinterp]
    assert [c if c in BGRN else None for c in colours] == [name if name in BGRN[:3] else None for name in names]
    assert "alpha" not in colours
    for band, name in zip(read(path), names, strict=True):
        assert rmse(band, LEVELS[name] * GROUND) < 2


@pytest.mark.parametrize("form", ["as it came", "lower", "upper", "zip", "tar", "gztar"])
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_product_is_found_in_any_letter_case_and_in_its_archive(folder, out, product, form):
    make, sensor, names = PRODUCTS[product]
    make(folder / "order")
    if form in ("lower", "upper"):
        for path in sorted(folder.rglob("*"), reverse=True):
            path.rename(path.with_name(getattr(path.name, form)()))
    elif form != "as it came":
        folder = shutil.make_archive(folder.with_name("order"), form, folder)
    before = set(out.parent.parent.iterdir())
    result = geofuse.pansharpen(folder, out=out)
    assert (result.inputs["sensor"], result.warnings) == (sensor, [])
    assert_holds(out, names)
    assert set(out.parent.parent.iterdir()) == before
    assert {path.name for path in out.parent.iterdir()} <= {"out.tif", "out.qml"}


def test_a_folder_gives_the_pixels_of_its_files_given_by_hand(folder, tmp_path, out):
    products.wpm(folder)
    pan, *bands = sorted(folder.glob("*BAND?.tif"))
    by_hand = geofuse.pansharpen(pan, bands, tmp_path / "by hand.tif").path
    assert run("pansharpen", folder, "-o", out).exit_code == 0
    np.testing.assert_array_equal(read(out), read(by_hand))
    assert_holds(by_hand, BGRN)


def test_one_zip_a_band_beside_its_unpacked_copy_and_macos_litter_is_one_product(folder, out):
    products.wpm(folder / "unpacked")
    for path in sorted(folder.glob("unpacked/*BAND?.tif")):
        with zipfile.ZipFile(folder / f"{path.name}.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(path, path.name)
            archive.writestr(f"__MACOSX/._{path.name}", "litter")
    (folder / "partial.zip").write_text("cut short")
    assert "partial.zip" in geofuse.pansharpen(folder, out=out).warnings[0]
    shutil.rmtree(folder / "unpacked")
    assert_holds(geofuse.pansharpen(folder, out=out, overwrite=True).path, BGRN)


def test_the_pan_and_the_bands_may_come_in_two_downloads(folder, out):
    products.cbers2b(folder)
    assert_holds(geofuse.pansharpen(folder / "hrc", shutil.make_archive(folder, "zip", folder / "ccd"), out).path, BGRN)


def test_an_ambiguous_folder_gets_a_list_of_what_it_holds(folder, out):
    products.wpm(folder)
    products.wpm(folder, "20210101")
    result = run("pansharpen", folder, "-o", out)
    assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1)
    assert all(f"{day}_209_139_L4_BAND{n}" in result.stderr for day in ("20200730", "20210101") for n in (0, 1))
    assert not out.exists()


def test_one_name_in_two_subfolders_with_other_content_is_ambiguous(folder, out):
    products.wpm(folder / "whole")
    products.wpm(folder / "cut")
    write(next(folder.glob("cut/*BAND0.tif")), 90 * GROUND[:64])
    with pytest.raises(geofuse.InputError, match="2 pan images"):
        geofuse.pansharpen(folder, out=out)


@pytest.mark.parametrize(("gone", "words"), [("*BAND0*", "no pan"), ("*BAND[1-4]*", "no multi"), ("*", "no image")])
def test_half_a_product_is_refused(folder, out, gone, words):
    products.wpm(folder)
    for path in folder.glob(gone):
        path.unlink()
    with pytest.raises(geofuse.InputError, match=words):
        geofuse.pansharpen(folder, out=out)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, BGRN[1:]),
        ({"sensor": "mux"}, BGRN),
        ({"bands": "B7"}, ["red"]),
        ({"bands": "red,green,blue"}, ["red", "green", "blue"]),
    ],
)
def test_of_two_cameras_the_pans_own_is_taken_unless_the_other_is_needed(folder, out, options, names):
    products.cbers4(folder, ["PAN10M", "MUX"])
    assert "Left out" in geofuse.pansharpen(folder, out=out, **options).warnings[0]
    assert_holds(out, names)


@pytest.mark.parametrize("told_by", ["tag", "folder", "option"])
def test_renamed_inpe_files_are_recognised(folder, out, told_by):
    folder /= "CBERS4A/WPM/209/139" if told_by == "folder" else ""
    for number, name in enumerate([None, *BGRN]):
        with rasterio.open(put(folder / f"BAND{number}.tif", name and [name], 4 if name else 1), "r+") as band:
            band.update_tags(TIFFTAG_IMAGEDESCRIPTION=f"Band {number} Level 4 P209 R139" * (told_by == "tag"))
    assert_holds(geofuse.pansharpen(folder, out=out, sensor="wpm" if told_by == "option" else None).path, BGRN)


@pytest.mark.parametrize("product", ["CBERS-4A", "WorldView-2", "Pleiades", "Landsat 9"])
@pytest.mark.parametrize("bands", ["red,green,blue", " NIR, Red ,g"])
def test_bands_are_chosen_by_name(folder, out, product, bands):
    PRODUCTS[product][0](folder)
    assert run("pansharpen", folder, "-o", out, "--bands", bands).exit_code == 0
    assert_holds(out, ["red", "green", "blue"] if "blue" in bands else ["nir", "red", "green"])
    assert list(out.parent.iterdir()) == [out]


def test_numbers_are_positions_and_the_agencys_numbers_take_a_b(folder, out):
    products.cbers4(folder)
    assert "B3,B2" in geofuse.pansharpen(folder, out=out, bands=[3, 2]).warnings[0]
    assert_holds(out, ["nir", "red"])
    assert not geofuse.pansharpen(folder, out=out, bands="B3,b2", overwrite=True).warnings
    assert_holds(out, ["red", "green"])
    with pytest.raises(geofuse.InputError, match=r"blue.*1 green \(B2\), 2 red \(B3\), 3 nir \(B4\)"):
        geofuse.pansharpen(folder, out=out, bands="blue", overwrite=True)


def test_bands_are_chosen_across_files_and_the_others_do_not_matter(pair, tmp_path, out):
    bands = read(pair.ms)
    bands[1] = 7  # all nodata
    files = write(tmp_path / "a.tif", bands[:3], 4, nodata=7), write(tmp_path / "b.tif", bands[3], 4)
    geofuse.pansharpen(pair.pan, files, out, bands="3,4,1")
    chosen = write(tmp_path / "chosen.tif", bands[[2, 3, 0]], 4)
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(pair.pan, chosen, tmp_path / "c.tif").path))


def test_a_damaged_band_that_is_not_asked_for_does_no_harm(folder, out):
    products.wpm(folder)
    next(folder.glob("*BAND4.tif")).write_text("cut short")
    assert_holds(geofuse.pansharpen(folder, out=out, bands="red,green,blue").path, ["red", "green", "blue"])


def test_landsats_undeclared_gaps_are_nodata(folder, out):
    PRODUCTS["Landsat 7"][0](folder)
    pan = 90 * GROUND
    pan[40:44, 30:90] = 0
    write(next(folder.glob("*T1_B8.TIF")), pan)
    assert (valid_of(geofuse.pansharpen(folder, out=out).path) == (pan > 0)).all()


def test_til_files_stand_for_their_parts_even_without_transforms(folder, out):
    products.maxar(folder, parts=True, transform=None, crs=None)
    assert_holds(
        geofuse.pansharpen(*folder.glob("*PAN/*.TIL"), *folder.glob("*MUL/*.TIL"), out, same_extent=True).path, BGRN
    )
    for til in folder.rglob("*.TIL"):
        til.write_text("BEGIN_GROUP = TILE_1\n")
    assert "cut short" in geofuse.pansharpen(folder, out=out, same_extent=True, overwrite=True).warnings[0]
    assert_holds(out, BGRN)


def test_a_part_that_the_til_lists_must_be_there_but_parts_may_be_given_by_name(folder, out):
    products.maxar(folder, parts=True)
    next(folder.glob("*PAN/*R2C2*")).unlink()
    with pytest.raises(geofuse.InputError, match=r"TIL: lists .*R2C2"):
        geofuse.pansharpen(folder, out=out)
    first, *others = sorted(folder.glob("*PAN/*.TIF"))
    geofuse.pansharpen(first, [*others, *folder.glob("*MUL/*.TIF")], out)
    rows, cols = np.indices(GROUND.shape)
    assert (valid_of(out) == ((rows < 80) | (cols < 100))).all()


def test_no_file_of_the_product_is_overwritten(folder):
    products.wpm(folder)
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.pansharpen(folder, out=next(folder.glob("*BAND4.tif")), bands="red", overwrite=True)
    for _ in range(2):  # nor is an output among them taken for a band
        assert_holds(geofuse.pansharpen(folder, out=folder / "wpm_pan_rgb.tif", overwrite=True).path, BGRN)


def test_the_sidecars_facts_and_the_wavelengths_reach_the_output(folder, out):
    products.maxar(folder)
    with (
        rasterio.open(geofuse.pansharpen(folder, out=out).path) as fused,
        rasterio.open(*folder.glob("*MUL/*.TIF")) as ms,
    ):
        assert fused.tags(ns="IMD") == ms.tags(ns="IMD") != {}
        assert fused.tags(ns="IMAGERY") == ms.tags(ns="IMAGERY") != {}
        assert fused.tags(3, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.66", "FWHM_UM": "0.06"}


def test_qgis_is_told_the_colours_only_where_it_needs_to_be_and_a_users_style_stays(folder, out):
    products.wpm(folder)
    style = geofuse.pansharpen(folder, out=out).path.with_suffix(".qml")
    renderer = ElementTree.parse(style).find("pipe/rasterrenderer")
    assert [renderer.get(f"{colour}Band") for colour in ("red", "green", "blue")] == ["3", "2", "1"]
    low, high = (float(renderer.findtext(f"redContrastEnhancement/{end}Value")) for end in ("min", "max"))
    assert low < LEVELS["red"] < high < 2 * LEVELS["red"]
    geofuse.pansharpen(folder, out=out, bands="red,green,blue", overwrite=True)
    assert not style.exists()
    style.write_text("<qgis>mine</qgis>")
    geofuse.pansharpen(folder, out=out, overwrite=True)
    assert style.read_text() == "<qgis>mine</qgis>"


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_an_archive_that_is_cut_short_is_refused(folder, out, form):
    products.wpm(folder)
    archive = folder.with_name("x").with_name(shutil.make_archive(folder, form, folder).rpartition("/")[2])
    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 2])
    with pytest.raises(geofuse.InputError, match="damaged or incomplete"):
        geofuse.pansharpen(archive, out=out)


@pytest.mark.parametrize(("limit", "value"), [("MAX_ENTRIES", 3), ("MAX_ARCHIVE_BYTES", 9999)])
def test_an_archive_beyond_the_limits_is_refused(folder, out, monkeypatch, limit, value):
    products.wpm(folder)
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(geofuse.InputError, match="limit"):
        geofuse.pansharpen(shutil.make_archive(folder, "zip", folder), out=out)


def test_a_file_given_beside_a_folder_is_used_as_given(folder, tmp_path, out):
    products.wpm(folder)
    pan, extra = put(tmp_path / "sharper.tif", None, 1), put(tmp_path / "more.tif", ["swir1"], 4)
    inputs = geofuse.pansharpen(pan, [folder, extra], out).inputs
    assert (inputs["pan"], inputs["bands"]) == ([str(pan)], [*BGRN, None])
    assert geofuse.pansharpen(folder, extra, out, overwrite=True).inputs["ms"] == [str(extra)]


def test_loose_copies_are_ambiguous_but_an_archive_gives_way_to_its_unpacked_files(folder, out):
    products.wpm(folder / "a")
    shutil.make_archive(folder / "a", "zip", folder / "a")
    with rasterio.open(next(folder.glob("a/*BAND2.tif")), "r+") as band:
        band.build_overviews([2])
    assert not any(".zip" in name for name in geofuse.pansharpen(folder, out=out).inputs["ms"])
    shutil.copytree(folder / "a", folder / "b", ignore=shutil.ignore_patterns("*BAND0*"))
    with pytest.raises(geofuse.InputError, match="more than one set"):
        geofuse.pansharpen(folder, out=out, overwrite=True)


@pytest.mark.parametrize(
    ("product", "gone", "words"), [("CBERS-4A", "*BAND3*", "no file for red"), ("Pleiades", "*MS*/*R2C2*", "parts")]
)
def test_an_incomplete_download_gets_a_warning(folder, out, product, gone, words):
    PRODUCTS[product][0](folder)
    next(folder.glob(gone)).unlink()
    assert words in geofuse.pansharpen(folder, out=out).warnings[0]


@pytest.mark.parametrize("name", ["CBERS_4A_WPM_20200730_209_139_L4_RGB.tif", "ms_sharp.tif", "site_pan.tiff"])
@pytest.mark.parametrize("product", ["CBERS-4A", "everyday names"])
def test_an_earlier_output_in_the_folder_is_passed_over(folder, product, name):
    PRODUCTS[product][0](folder)
    for _ in range(2):
        assert_holds(geofuse.pansharpen(folder, out=folder / name, overwrite=True).path, BGRN)


@pytest.mark.parametrize(
    ("pan", "files"),
    [
        ("red_river_pan", {"red_river_blue": ["blue"], "red_river_red": ["red"]}),
        ("po_1_pan_000", {"po_1_bgrn_000": BGRN}),
        ("po_1_pan_000", {"po_1_rgb_000": ["red", "green", "blue"], "po_1_nir_000": ["nir"]}),
        ("WV02_2014_14JAN01123456-P1BS-5001_01_P001", {"WV02_2014_14JAN01123456-M1BS-5001_01_P001": BGRN}),
        ("CBERS_4A_WPM_1_BAND0_clip", {f"CBERS_4A_WPM_1_BAND{n}_clip": [band] for n, band in enumerate(BGRN, 1)}),
    ],
)
def test_names_with_more_in_them_are_recognised(folder, out, pan, files):
    put(folder / f"{pan}.tif", None, 1)
    for name, bands in files.items():
        put(folder / f"{name}.tif", bands, 4)
    assert not geofuse.pansharpen(folder, out=out).warnings
    assert_holds(out, [band for bands in files.values() for band in bands])


@pytest.mark.parametrize("form", ["tar", "gztar"])
def test_a_tar_with_long_paths_is_read(folder, out, form):
    products.maxar(folder / ("a long name " * 9).strip(), parts=True)
    assert_holds(geofuse.pansharpen(shutil.make_archive(folder, form, folder), out=out).path, BGRN)


def test_gdals_default_colours_are_not_trusted_in_silence(folder, out):
    pan, ms = put(folder / "a.tif", None, 1), put(folder / "b.tif", BGRN, 4, dtype="uint8")
    assert "GDAL's default" in geofuse.pansharpen(pan, ms, out, bands="red").warnings[0]
    assert_holds(geofuse.pansharpen(pan, ms, out, bands="red", sensor="qb", overwrite=True).path, ["red"])
