"""STAC items, on a disk and on tests/support/server.py."""

import json
import pickle
import re
import shutil

import numpy as np
import pystac
import pytest
import rasterio
import rasterio.shutil

import geofuse
from benchmarks.scenes import read, write
from geofuse import InputError, limits
from geofuse.inputs.find import Location, read_layers
from geofuse.jobs.pansharpen import PansharpenJob
from geofuse.sensors.sensor_file import load_catalogue
from tests.support import products
from tests.support.batches import QUICK, statuses
from tests.support.cli import run
from tests.support.items import WPM, asset, collection, item, save, wpm_item
from tests.support.remote import confine_to, serving
from tests.support.scenes import landscape, valid_of

S2 = [*products.OLI[:4], "rededge1", "rededge2", "rededge3", "nir", "nir08", "nir09", "cirrus", "swir1", "swir2"]
S2_CODES = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12"]
S2_COMMON = [*S2[:4], *["rededge"] * 3, *S2[7:11], "swir16", "swir22"]
S2_METRES = [60, 10, 10, 10, 20, 20, 20, 10, 20, 60, 60, 20, 20]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    products.wpm((root := tmp_path_factory.mktemp("served")) / "wpm")
    (root / "wpm" / f"{WPM}_BAND2.xml").write_text("<prdf><gain>2</gain></prdf>")
    for name in ("item.json", "item"):
        save(root / "wpm" / name, wpm_item())
    with serving(root) as started:
        yield started


@pytest.fixture(autouse=True)
def nothing_but_the_server(server, monkeypatch):
    confine_to(server, monkeypatch)
    monkeypatch.setattr(pystac.StacIO, "default", lambda: pytest.fail("pystac follows a link"))


@pytest.fixture(scope="module")
def from_folder(server, tmp_path_factory):
    return read(geofuse.pansharpen(server.root / "wpm", out=tmp_path_factory.mktemp("folder") / "f.tif", **QUICK).path)


def layers_of(given, warn=pytest.fail):
    return read_layers([Location.of(given)], load_catalogue(None), warn)


def by_band(given, warn=pytest.fail):
    layers = layers_of(given, warn)
    found = {layer.name.bands[0]: layer for layer in layers}
    assert len(found) == len(layers)
    return found


def served(server, mode="open"):
    return lambda name: server.url(mode, f"wpm/{name}")


def published(server, name, document, mode="api"):
    save(server.root / name, document)
    return server.url(mode, name)


def with_alternates(server):
    document = wpm_item(lambda name: f"s3://bucket/gone/{name}")
    for fields in document["assets"].values():
        fields["alternate"] = {"https": {"href": served(server)(fields["href"].rpartition("/")[2])}}
    return document


def under_one_name(server):
    def address(name):
        if (path := server.root / "wpm" / name).exists():
            (folder := server.root / "nodes" / path.name).mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / "$value")
        return server.url("open", f"nodes/{path.name}/$value")

    return wpm_item(address)


WAYS = {
    "a file": lambda server, _: server.root / "wpm" / "item.json",
    "a file with no ending": lambda server, _: server.root / "wpm" / "item",
    "UTF-16, with file URLs": lambda server, own: save(
        own / "a.JSON", wpm_item(lambda name: (server.root / "wpm" / name).as_uri()), "utf-16"
    ),
    "saved without its assets": lambda server, own: save(
        own / "a.json", wpm_item(links={"self": served(server)("item.json")})
    ),
    "a URL": lambda server, _: server.url("login", "wpm/item.json"),
    "a signed URL with no ending": lambda server, _: server.url("signed", "wpm/item"),
    "a bad connection": lambda server, _: server.url("cut-1-item", "wpm/item.json"),
    "a bucket": lambda server, _: server.url("bucket", "wpm/item.json"),
    "an API, with signed assets": lambda server, _: published(
        server, "collections/c/items/id.tif", wpm_item(served(server, "signed"), links={"root": "../../.."})
    ),
    "a search with one result": lambda server, _: published(server, "search", collection(wpm_item(served(server)))),
    "alternates": lambda server, own: save(own / "a.json", with_alternates(server)),
    "one name for all assets": lambda server, _: under_one_name(server),
    "told apart by the query": lambda server, _: wpm_item(lambda name: f"{server.url('open', 'get')}?file=wpm/{name}"),
    "pystac": lambda server, _: pystac.Item.from_dict(wpm_item(served(server), links={"root": served(server)("x")})),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_item_gives_what_its_folder_gives(server, from_folder, tmp_path, out, way):
    result = geofuse.pansharpen(WAYS[way](server, tmp_path), out=out, **QUICK)
    np.testing.assert_array_equal(read(out), from_folder)
    assert (result.inputs["sensor"], result.inputs["bands"]) == ("cbers4a-wpm", products.BGRN)
    assert b"secret" not in repr(result).encode() + out.read_bytes()


def test_only_the_bands_that_are_used_are_asked_for_and_a_sidecar_when_it_is_read(server, out):
    url = server.url("open-few", "wpm/item.json")
    geofuse.pansharpen(url, out=out, bands="red", **QUICK)
    asked = {name.removeprefix(f"/wpm/{WPM}_") for name in server.counts("open-few") if name.startswith("/")}
    assert asked == {"/wpm/item.json", "BAND0.tif", "BAND3.tif"}
    layers = pickle.loads(pickle.dumps(layers_of(url)))
    assert {layer.sidecars[0].read() for layer in layers} == {b"<prdf><gain>2</gain></prdf>"}
    assert server.counts("open-few")[f"/wpm/{WPM}_BAND2.xml"] == 1


def test_the_other_jobs_take_items(server, tmp_path, out):
    url = server.url("open", "wpm/item")
    described = json.loads(run("info", url, "--json").stdout)
    assert (len(described["images"]), described["plan"]["bands"]) == (5, products.BGRN)
    assert described["images"][0]["acquired"] == "2020-07-30 13:51:24"
    geofuse.pansharpen(url, out=out, **QUICK)
    assert geofuse.assess(out, pan=url)["qnr"] == geofuse.assess(out, pan=server.root / "wpm")["qnr"]
    assert geofuse.compare(url, out=tmp_path / "a.html", methods="brovey")["inputs"]["bands"] == products.BGRN
    merged = geofuse.superres([url, url], tmp_path / "fine.tif", scale=2, bands="nir", psf_sigma=0.5)
    assert read(merged.path).mean() == pytest.approx(products.LEVELS["nir"], rel=0.02)


@pytest.mark.parametrize(
    "fields",
    [
        {"eo:bands": [{"common_name": "nir"}], "raster:bands": [{"scale": 0.5, "offset": -3, "nodata": 7}]},
        {"bands": [{"eo:common_name": "nir", "raster:scale": 0.5, "raster:offset": -3, "nodata": 7}]},
        {"bands": [{"name": "4", "eo:common_name": "nir"}], "raster:scale": 0.5, "raster:offset": -3, "nodata": 7},
        {"eo:bands": [{"name": "BAND4", "common_name": "nir", "scale": 0.5, "scale_add": -3, "nodata": 7}]},
    ],
)
def test_the_name_scale_offset_and_nodata_of_the_item_reach_the_output(tmp_path, out, fields):
    pixels = landscape((64, 64), 1)
    pixels[:, 20:30, 20:30] = 7
    write(tmp_path / "x.tif", pixels)
    others = {"qa": asset("x.tif"), "picture": {**asset("x.tif"), "roles": ["visual"]}}
    geofuse.restore(
        save(tmp_path / "a.json", item({"data": {"href": "./x.tif", **fields}, **others})), out, psf_sigma=0.5
    )
    with rasterio.open(out) as made:
        assert (made.descriptions, made.scales, made.offsets, made.nodata) == (("nir",), (0.5,), (-3,), 7)
    np.testing.assert_array_equal(valid_of(out), pixels != 7)


def test_a_stack_has_the_order_and_the_scales_that_the_item_gives(tmp_path, out):
    order = ["nir", "red", "blue"]
    products.put(tmp_path / "a.tif", None, 1), products.put(tmp_path / "b.tif", order, 4)
    bands = [{"eo:common_name": name, "raster:scale": at + 1} for at, name in enumerate(order)]
    assets = {"x": asset("a.tif", common="pan"), "y": {"href": "b.tif", "bands": bands}}
    geofuse.pansharpen(
        save(tmp_path / "a.json", item(assets, platform="WorldView-2")), out=out, bands="blue,nir", **QUICK
    )
    with rasterio.open(out) as made:
        assert made.scales == (3, 1)
        assert made.read().mean(axis=(1, 2)) == pytest.approx([55, 130], rel=0.03)


def test_the_bands_of_an_unknown_sensor_come_in_the_order_of_their_wavelengths(tmp_path):
    assets = {name: asset(f"{at}.tif", common=name) for at, name in enumerate(["swir16", "nir08", "pan", "red"])}
    for key, fields in assets.items():
        products.put(tmp_path / fields["href"], *([None, 1] if key == "pan" else [["red"], 4]))
    assert geofuse.info(save(tmp_path / "item.json", item(assets)))["plan"]["bands"] == ["red", "nir08", "swir1"]


def test_an_order_keeps_its_parts_and_the_band_order_of_its_sidecars(server, tmp_path, out):
    products.maxar(folder := server.root / "order", codes="N R G B", parts=True)
    assets = {path.name: {"href": path.relative_to(folder).as_posix()} for path in folder.rglob("*.*")}
    result = geofuse.pansharpen(published(server, "order/item.json", item(assets), "open"), out=out, **QUICK)
    assert result.inputs["bands"] == ["nir", "red", "green", "blue"]
    np.testing.assert_array_equal(read(out), read(geofuse.pansharpen(folder, out=tmp_path / "a.tif", **QUICK).path))


def test_sentinel_2_is_sharpened_as_its_folder_is_with_the_offset_of_its_metadata(server, tmp_path, out):
    products.sentinel2(folder := server.root / "s2", landscape((96, 96)))
    (folder / "MTD_MSIL2A.xml").write_text(
        '<A><QUANTIFICATION_VALUE>5000</QUANTIFICATION_VALUE><BOA_ADD_OFFSET band_id="4">-1000</BOA_ADD_OFFSET></A>'
    )
    url = published(
        server, "s2/a.json", item({path.stem[-3:]: {"href": path.name} for path in folder.iterdir()}), "open"
    )
    geofuse.pansharpen(url, out=out, bands="B05", **QUICK)
    with rasterio.open(out) as made:
        assert (made.scales, made.offsets) == ((2e-4,), (-0.2,))
    local = geofuse.pansharpen(folder, out=tmp_path / "a.tif", bands="B05", **QUICK)
    np.testing.assert_array_equal(read(out), read(local.path))


def sentinel(style, **properties):
    assets = {}
    for name, code, common, metres in zip(S2, S2_CODES, S2_COMMON, S2_METRES, strict=True):
        if style == "earth search":
            for key, ending, kind in ((f"{name}-jp2", "jp2", "image/jp2"), (name, "tif", "image/tiff")):
                assets[key] = asset(f"{code}.{ending}", name, common, scale=1e-4, offset=-0.1) | {"type": kind}
        elif style == "copernicus":
            for size in (size for size in (60, 20, 10) if size >= metres):
                fields = {"bands": [{"name": code}], "raster:scale": 1e-4, "raster:offset": -0.1}
                assets[f"{code}_{size}m"] = {"href": f"R{size}m/{code}_{size}m.jp2", **fields}
        else:
            assets[code] = asset(f"{code}.tif", code, common)
    assets["visual"] = {"href": "TCI.tif", "roles": ["data"], "eo:bands": [{"name": "B04"}, {"name": "B03"}]}
    return item(assets | {"SCL": asset("SCL.tif")}, platform="Sentinel-2B", **properties)


@pytest.mark.parametrize(
    ("style", "properties", "file", "offset"),
    [
        ("earth search", {"earthsearch:boa_offset_applied": True, "s2:processing_baseline": "05.09"}, "{}.tif", 0),
        ("earth search", {"s2:processing_baseline": "05.09"}, "{}.tif", -0.1),
        ("copernicus", {}, "{}_{}m.jp2", -0.1),
        ("no scales", {"s2:processing_baseline": "04.00"}, "{}.tif", -0.1),
        ("no scales", {"s2:processing_baseline": "03.01"}, "{}.tif", 0),
        ("no scales", {"sentinel:product_id": "S2B_MSIL2A_20220301T0_N0400_R1"}, "{}.tif", -0.1),
        ("no scales", {"sentinel:boa_offset_applied": True, "sentinel:processing_baseline": "04.00"}, "{}.tif", 0),
    ],
)
def test_each_band_of_sentinel_2_is_taken_once_with_its_true_offset(style, properties, file, offset):
    found = by_band(sentinel(style, **properties))
    files = dict(zip(S2, map(file.format, S2_CODES, S2_METRES), strict=True))
    assert {band: layer.parts[0].path.name for band, layer in found.items()} == files
    assert {(layer.declared[0].scale, layer.declared[0].offset) for layer in found.values()} == {(1e-4, offset)}


@pytest.mark.parametrize(
    ("start", "sensor", "bands", "scaling", "sidecar"),
    [
        ("CBERS_4A_WPM", "cbers4a-wpm", ["pan", *products.BGRN], (None, None), "BAND2.xml"),
        ("CBERS_4A_MUX", "cbers4-mux", products.BGRN, (None, None), "BAND6.xml"),
        ("LC08", "landsat8", [*products.OLI, "thermal1"], (2.75e-5, -0.2), "MTL.txt"),
        ("S2A_T01", "sentinel2", S2, (1e-4, 0), "MTD_MSIL1C.xml"),
        ("S2A_T07", "sentinel2", [name for name in S2 if name != "cirrus"], (1e-4, 0), "MTD_MSIL2A.xml"),
    ],
)
def test_real_items(data, server, start, sensor, bands, scaling, sidecar):
    text = next((data / "sidecars" / "stac").glob(f"{start}*")).read_text()
    document = json.loads(re.sub(r'"(\w+://|(\.\./)+)', f'"{server.url("open", "")}', text))
    found = by_band(published(server, "real.json", document))
    assert (set(found), {layer.sensor.name for layer in found.values()}) == (set(bands), {sensor})
    red = found["red"]
    assert (red.declared[0].scale, red.declared[0].offset) == scaling
    assert red.sidecars[0].shown.endswith(sidecar)
    assert not re.search("[26]0m", red.shown)


@pytest.mark.parametrize(
    "href", ["{}", "file://{}", "vrt://{}", "/vsisubfile/0,{}", "GTIFF_DIR:1:{}", "VRT", "alternate"]
)
def test_an_item_on_a_server_cannot_name_a_local_file(server, tmp_path, out, href):
    own = write(tmp_path / "own.tif", landscape((64, 64), 1))
    fields = asset(href.format(own), common="red")
    if href == "VRT":
        rasterio.shutil.copy(own, server.root / "disguised.tif", driver="VRT")
        assert read(f"/vsicurl/{server.url('open', 'disguised.tif')}").any()
        fields["href"] = server.url("open", "disguised.tif")
    elif href == "alternate":
        fields["alternate"] = {"local": {"href": own.as_uri()}}
    url = published(server, "prying.json", item({"red": fields}, links={"self": str(own)}))
    with pytest.raises(InputError, match=r"may name only|no such file on the server|is no GeoTIFF"):
        geofuse.restore(url, out, psf_sigma=0.5)


@pytest.mark.parametrize("mode", ["file", "api", "bucket"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Check the (path|address)"),
        ('{"type": "Feature", "ass', "cut short"),
        (" " * 5000 + "{}", "beyond the limit"),
        ({"type": "Collection"}, "is a STAC collection"),
        (collection({"type": "Feature"}), "no STAC item"),
        (collection(item({}), item({})), "holds 2 STAC items.*batch"),
        (item({"a": 1}), "not a valid STAC item"),
        (item({"a": asset("a.tif")}, datetime="soon"), "not a valid STAC item"),
        (item({"thumbnail": asset("a.tif")}), r"no bands among its assets \(thumbnail\)"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_document_that_is_no_item_is_refused(server, monkeypatch, out, mode, content, cause):
    monkeypatch.setattr(limits, "MAX_STAC_BYTES", 4096)
    (path := server.root / "bad.json").unlink(missing_ok=True)
    if content:
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(InputError, match=f"bad.json: .*{cause}"):
        geofuse.pansharpen(path if mode == "file" else server.url(mode, path.name), out=out)


def test_an_output_does_not_replace_its_item(server, tmp_path):
    path = save(tmp_path / "item", wpm_item(served(server)))
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.pansharpen(path, out=path, overwrite=True)


def test_a_batch_takes_a_page_of_a_search_and_resumes_from_another(server, from_folder, out):
    def search(token, *ids, **raster):
        items = [wpm_item(lambda name: f"{served(server)(name)}?secret={token}", id, **raster) for id in ids]
        page = collection(*items, item({}, "empty"), links=[{"rel": "next", "href": server.url("open-next", "2")}])
        url = f"{published(server, f'{token}/search', page)}?secret={token}"
        return geofuse.batch(url, out.parent, resume=True, **QUICK)

    first = search(1, "../a:b")
    assert statuses(first) == {"_a_b": "done", "empty": "failed"}
    assert "only its 2 items" in first["warnings"][0]
    assert not server.counts("open-next")
    np.testing.assert_array_equal(read(out.with_name("_a_b.tif")), from_folder)
    assert statuses(search(2, "new", "../a:b")) == {"new": "done", "_a_b": "skipped", "empty": "failed"}
    assert statuses(search(3, "new", scale=0.5))["new"] == "done"
    assert not [path for path in out.parent.rglob("*") if path.is_file() and b"secret" in path.read_bytes()]


@pytest.mark.parametrize("options", [{"dry_run": True}, {"threads": 1}, {"threads": 2, "tile_size": 40}])
def test_a_batch_plans_each_item_once(server, from_folder, out, monkeypatch, options):
    real, plans = PansharpenJob.plan, []
    monkeypatch.setattr(PansharpenJob, "plan", lambda *given: plans.append(given) or real(*given))
    items = [wpm_item(served(server), id) for id in ("one", "two")]
    assert geofuse.batch(items, out.parent, **QUICK, **options)["failed"] == 0
    assert len(plans) == 2
    if "threads" in options:
        np.testing.assert_allclose(read(out.with_name("two.tif")), from_folder, atol=1)


def test_a_batch_takes_objects_and_manifests_and_restores_each_band(server, tmp_path, out):
    items = pystac.ItemCollection([pystac.Item.from_dict(wpm_item(served(server), "one"))])
    planned = geofuse.batch(items, out.parent, job="restore", dry_run=True)
    assert statuses(planned) == {f"one_{band}": "planned" for band in ("pan", *products.BGRN)}
    pan, ms = wpm_item(served(server)), wpm_item(served(server))
    pan["assets"] = {"B0": ms["assets"].pop("B0")}
    save(tmp_path / "pan.json", pan), save(tmp_path / "ms.json", ms)
    (tmp_path / "a.csv").write_text(f"input,ms,name\npan.json,ms.json,two\n{served(server)('item')},,\ngone.json,,")
    made = geofuse.batch(tmp_path / "a.csv", out.parent, **QUICK)
    assert statuses(made) == {"two": "done", WPM: "done", "unread-gone": "failed"}
