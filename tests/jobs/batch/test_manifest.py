import pytest

import geofuse
from benchmarks.scenes import read, write
from geofuse import InputError
from geofuse.jobs.batch.manifest import read_manifest
from tests.support.batches import QUICK, record, scene, statuses

CLEAN = "name,pan,ms\nSão Paulo,a/pan.tif,a/ms.tif\n"


@pytest.fixture
def manifest(tmp_path):
    scene(tmp_path / "a")
    return tmp_path / "scenes.csv"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", ";").replace("/", "\\").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("sep=|\r" + CLEAN.replace(",", "|").replace("\n", "\r")).encode(),
        f"Scenes of 2020,,\n,,\n{CLEAN},,\nTotal: 1,,\n\n".encode(),
        'Notes, MS file ,PAN_Path,Scene\n"cloudy, a little",  A/MS.TIF ,"""a/pan.tif""",São Paulo'.encode(),
    ],
    ids=["clean", "Excel UTF-8", "Excel in Brazil", "Unicode text", "sep line", "title", "typed"],
)
def test_a_manifest_reads_alike_however_it_is_saved(manifest, content):
    manifest.write_bytes(content)
    (row,) = read_manifest(manifest, lambda _: None)
    assert row.name == "São Paulo"
    assert all(
        map((lambda path, name: (manifest.parent / "a" / name).samefile(path)), row.paths, ["pan.tif", "ms.tif"])
    )
    assert len(row.paths) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "lists no scene"),
        (b"pan,ms\n", "lists no scene"),
        (b"first,second\nx,y\n", "no header"),
        (b'pan,ms\na/pan.tif,"a/ms.tif\nb,c\n', "line 2 is never closed"),
        (b"PK\3\4", "workbook"),
        (b"II*\0\10\0\0\0\21", "not text"),
    ],
)
def test_what_is_no_manifest_is_refused(manifest, content, cause):
    manifest.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        geofuse.batch(manifest, manifest.parent / "out")
    assert not (manifest.parent / "out").exists()


def test_a_plain_list_needs_no_header(manifest):
    manifest.write_text("# to do\na\n")
    assert statuses(geofuse.batch(manifest, manifest.parent / "out", dry_run=True)) == {"a": "planned"}


def test_rows_have_their_own_files_options_and_safe_names(manifest):
    root, out = manifest.parent, manifest.parent / "out"
    for number, band in enumerate(read(root / "a" / "ms.tif")[:2]):
        write(root / f"{number}.tif", band, 4)
    rows = ["a,,../up,", 'a/pan.tif,"1.tif; 0.tif",two.tif,', 'a,,TWO,"3,2,1"', "a,,NUL,1", ",0.tif,empty,", "a,,NUL,1"]
    manifest.write_text("\n".join(["input,ms,name,bands", *rows]))
    document = geofuse.batch(manifest, out, **QUICK)
    names = list(statuses(document))
    assert (names[:2], names[2][:4], names[3:]) == (["_up", "two"], "TWO-", ["_NUL", "empty"])
    assert [len(read(out / f"{name}.tif")) for name in names[:4]] == [4, 2, 3, 1]
    assert record(out, "two")["inputs"]["ms"] == [str(root / "1.tif"), str(root / "0.tif")]
    assert "line 6" in document["scenes"][4]["error"]

    manifest.write_text("input,ms,name\na/pan.tif,0.tif,two\n")
    assert statuses(geofuse.batch(manifest, out, resume=True, **QUICK)) == {"two": "done"}
    assert len(read(out / "two.tif")) == 1


@pytest.mark.parametrize("text", ["input,bands\na,3,2,1\n", "pan,ms\na/pan.tif,a/ms.tif,a/more.tif\n"])
def test_a_list_without_quotes_fails_its_row_and_loses_no_band_silently(manifest, text):
    manifest.write_text(text)
    (failed,) = geofuse.batch(manifest, manifest.parent / "out", **QUICK)["scenes"]
    assert "line 2: has more cells" in failed["error"]


def test_a_column_without_a_title_is_reported_if_it_holds_anything(manifest):
    manifest.write_text("pan,ms,,\na/pan.tif,a/ms.tif,a/more.tif,\n")
    read_manifest(manifest, (warnings := []).append)
    assert warnings == [f"{manifest}: these columns are not used: number 3."]
