"""Sidecars, as agencies write them, editors save them and downloads break them."""

import json

import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

import geofuse
from geofuse import limits
from geofuse.sensors import facts, sensor_file, sidecars
from tests.support import products
from tests.support.products import BGRN

words = st.text("abcdefXYZ_", min_size=1, max_size=6).map("k".__add__)
values = st.text("abc 0123456789.:-é", min_size=1, max_size=9).map(lambda text: " ".join(f"v{text}".split()))


def tables(inner):
    return st.lists(st.tuples(words, inner), min_size=1, max_size=4, unique_by=lambda item: item[0].lower()).map(dict)


trees = tables(st.recursive(values, tables, max_leaves=6))
savings = st.tuples(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str, str.upper, str.lower]),
)


def as_odl(tree):
    return "".join(
        f"BEGIN_GROUP = {key}\n{as_odl(inner)}END_GROUP = {key}\n"
        if isinstance(inner, dict)
        else f'\t{key} = "{inner}";\n'
        for key, inner in tree.items()
    )


def as_xml(tree):
    return "".join(f"<{k}>{as_xml(inner) if isinstance(inner, dict) else inner}</{k}>\n" for k, inner in tree.items())


SYNTAXES = as_odl, json.dumps, lambda tree: f'<?xml version="1.0" encoding="UTF-8"?>\n<root>\n{as_xml(tree)}</root>'


def flat(tree, prefix=""):
    for key, inner in tree.items():
        yield from flat(inner, f"{prefix}{key}.") if isinstance(inner, dict) else [(prefix + key, inner)]


@given(trees, st.sampled_from([SYNTAXES[0], SYNTAXES[2]]), savings)
def test_fields_survive_any_encoding_line_end_and_letter_case(tree, syntax, saving):
    encoding, line_end, case = saving
    fields = sidecars.parse(case(syntax(tree)).replace("\n", line_end).encode(encoding))
    assert {key: value.strip('"') for key, value in fields.items()} == {case(k): case(v) for k, v in flat(tree)}


@given(trees, st.sampled_from(SYNTAXES), st.integers(0, 400), st.binary(max_size=8), st.integers(0, 50))
def test_damage_raises_nothing_but_a_value_error(tree, syntax, at, junk, lost):
    content = syntax(tree).encode()
    at %= len(content)
    for parse in (sidecars.parse, lambda damaged: sensor_file.parse(sidecars.decode(damaged))):
        try:
            found = parse(content[:at] + junk + content[at + lost :])
        except ValueError:
            continue
        assert found


BROKEN = {
    "empty": b"",
    "binary": bytes(range(256)) * 9,
    "prose": "Not found: a página não existe".encode("latin-1"),
    "cut short": products.imd("QB02", "BGRN")[:60].encode(),
    "open list": b"a = (1,\n2,\n",
    "laughs": b'<!DOCTYPE a [<!ENTITY b "QB02"><!ENTITY c "&b;&b;">]><a><SATID>&c;</SATID></a>',
    "outside entity": b'<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]><a><SATID>&b;</SATID></a>',
    "deep": b"<a>" * 5000,
    "deep json": b'{"a":' * 5000,
    "too large": b"a = 1;\n" * 20_000,
}


@pytest.mark.parametrize("suffix", [".IMD", ".XML", ".RPB", ".TIL"])
@pytest.mark.parametrize("how", BROKEN)
def test_a_broken_sidecar_gets_one_warning_and_the_job_goes_on(tmp_path, out, monkeypatch, how, suffix):
    monkeypatch.setattr(limits, "MAX_SIDECAR_BYTES", 100_000)
    products.maxar(tmp_path / "in")
    (imd,) = tmp_path.glob("in/*MUL/*.IMD")
    imd.unlink()
    imd.with_suffix(suffix).write_bytes(BROKEN[how])
    result = geofuse.pansharpen(tmp_path / "in", out=out, method="interpolate")
    (warning,) = result.warnings
    assert imd.with_suffix(suffix).name in warning
    assert result.inputs["bands"] == BGRN


@pytest.mark.parametrize(
    ("pattern", "satellite", "acquired"),
    [
        ("cbers/*WPM*", "cbers4a-wpm", "2020-07-30 13:51:24"),
        ("cbers/*4A_WFI*", "cbers4-wfi", "2020-08-01"),
        ("cbers/*PAN10M*", "cbers4-pan", "2019-02-01"),
        ("cbers/*4_MUX*", "cbers4-mux", "2017-05-28"),
        ("digitalglobe/*.IMD", "worldview3", "2010-04-01 12:00:00"),
        ("digitalglobe/*.XML", "worldview3", "2011-05-01 13:00:00"),
        ("landsat/*RT_MTL.txt", "landsat8", "2017-08-13 15:54:15"),
        ("landsat/*T2_MTL.*", "landsat8", "2020-10-31 14:31:47"),
    ],
)
def test_real_sidecars_give_the_satellite_and_the_time(data, pattern, satellite, acquired):
    paths = list((data / "sidecars").glob(pattern))
    assert paths
    for path in paths:
        known = facts.Facts.of(sidecars.parse(path.read_bytes()))
        assert sensor_file.load_catalogue(None).named(known.satellite).name == satellite
        assert known.imagery["ACQUISITIONDATETIME"].startswith(acquired)


@pytest.mark.parametrize(("image", "imd", "rpb"), [("md_dg", "IMD", "RPB"), ("md_dg_2", "XML", "XML")])
def test_real_sidecars_read_as_gdal_reads_them(data, image, imd, rpb):
    stem = data / "sidecars/digitalglobe" / image
    imd, rpb = (sidecars.parse(stem.with_suffix(f".{suffix}").read_bytes()) for suffix in (imd, rpb))
    with rasterio.open(stem.with_suffix(".tif")) as dataset:
        assert rasterio.rpc.RPC.from_gdal(facts.rpcs(rpb)).to_dict() == dataset.rpcs.to_dict()
        assert facts.Facts.of(imd).imagery == dataset.tags(ns="IMAGERY") != {}
        gdals = {(key, value) for key, value in dataset.tags(ns="IMD").items() if "List" not in key}
        assert facts.Facts.of(imd).imd.items() >= gdals != set()
