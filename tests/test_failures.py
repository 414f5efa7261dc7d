"""Bad input and bad luck: a short error, the right exit status, and nothing lost."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner

import geofuse
from benchmarks.scenes import read, write
from geofuse.cli import main
from tests.scenes import landscape, placed

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def fails(arguments, out, status, *words):
    out.write_bytes(b"the old output")
    result = CliRunner().invoke(main, [*map(str, arguments), "-o", str(out), "--overwrite"], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (status, "")
    assert len(result.stderr.splitlines()) == 1
    assert all(word in result.stderr for word in words), result.stderr
    assert_untouched(out)


def assert_untouched(out):
    assert list(out.parent.iterdir()) == [out]
    assert out.read_bytes() == b"the old output"


def spoil(path, image, how):
    if how == "folder":
        path.mkdir()
    elif how in ("text", "empty"):
        path.write_text("" if how == "empty" else "not an image\n")
    elif how != "missing":
        profile = {"png": {"driver": "PNG"}, "plain": {}}.get(how, {"tiled": True, "compress": "deflate"})
        content = write(path, image, **profile).read_bytes()
        half = len(content) // 2
        block = content.find(b"\x78\x9c")  # where the first deflated block starts
        damaged = content[:block] + bytes(100) + content[block + 100 :]
        path.write_bytes({"header": content[:40], "end": content[:-10], "middle": damaged}.get(how, content[:half]))
    return path


@pytest.mark.parametrize(
    "how", ["missing", "folder", "text", "empty", "header", "plain", "tiled", "end", "middle", "png"]
)
def test_an_unreadable_input_is_named(pair, tmp_path, out, how):
    bad = spoil(tmp_path / "bad.tif", read(pair.pan), how)
    fails(["pansharpen", bad, pair.ms], out, 1, "bad.tif")
    fails(["pansharpen", pair.pan, bad], out, 1, "bad.tif")
    fails(["restore", bad, "--psf-sigma", 1, 1], out, 1, "bad.tif")


def test_swapped_inputs_are_refused(pair, tmp_path, out):
    fails(["pansharpen", pair.ms, pair.pan], out, 1, "ms.tif", "swapped")
    fails(["pansharpen", write(tmp_path / "red.tif", read(pair.ms)[0], 4), pair.pan], out, 1, "red.tif", "swapped")


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"transform": placed(4, east=100_000)}, ["does not overlap"]),
        ({"transform": placed(4, east=288)}, ["does not overlap"]),
        ({"transform": placed(4), "crs": "EPSG:32724"}, ["32724", "32723"]),
        ({"transform": placed(4) @ Affine.rotation(5)}, ["turned"]),
        ({"transform": placed(400)}, ["limit is 32"]),
        ({"transform": None, "crs": None}, ["--same-extent"]),
    ],
)
def test_an_ms_that_cannot_be_laid_on_the_pan_is_refused(pair, tmp_path, out, profile, words):
    fails(["pansharpen", pair.pan, write(tmp_path / "far.tif", read(pair.ms), **profile)], out, 1, "far.tif", *words)


def test_bands_on_different_grids_are_refused(pair, tmp_path, out):
    off = write(tmp_path / "off.tif", read(pair.ms)[0], transform=placed(4, east=2))
    fails(["pansharpen", pair.pan, pair.ms, off], out, 1, "off.tif", "same pixel grid")


def test_a_tiny_file_that_declares_a_huge_raster_is_refused(tmp_path, out):
    huge = tmp_path / "huge.vrt"
    huge.write_text('<VRTDataset rasterXSize="900000" rasterYSize="9"><VRTRasterBand dataType="Byte"/></VRTDataset>')
    fails(["restore", huge], out, 1, "huge.vrt", "limit")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("--method nope", "calibrated"),
        ("-p nope=1", "nope"),
        ("--method brovey -p weights=1,1", "4 bands"),
        ("--method brovey -p weights=a", "weights"),
        ("--align maybe", "auto"),
        ("--dtype complex64", "uint16"),
        ("--nodata zero", "number"),
        ("--tile-size 0", "--tile-size"),
        ("--threads 0", "--threads"),
        ("--sensor hubble", "quickbird"),
        ("--psf-sigma 1 1", "--restore"),
        ("--restore pocs --psf-sigma -1 1", "--psf-sigma"),
        ("--restore pocs --noise nan", "--noise"),
        ("--co COMPRESS=NOPE", "COMPRESS"),
        ("--co NOPE=1", "NOPE"),
        ("--co BLOCKXSIZE=100", "BLOCKXSIZE"),
        ("--co MODE=R", "MODE"),
        ("--co NBITS=11", "NBITS"),
    ],
)
def test_a_bad_option_is_wrong_usage(pair, out, options, word):
    fails(["pansharpen", pair.pan, pair.ms, *options.split()], out, 2, word)


def test_an_output_is_replaced_only_on_request_and_an_input_never(pair, tmp_path, out):
    out.write_bytes(b"the old output")
    with pytest.raises(geofuse.OutputError, match="--overwrite"):
        geofuse.restore(pair.pan, out)
    assert_untouched(out)
    source = write(tmp_path / "in.tif", read(pair.pan))
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.restore(source, tmp_path / "results" / ".." / "in.tif", overwrite=True)
    with pytest.raises(geofuse.OutputError, match="folder does not exist"):
        geofuse.restore(source, tmp_path / "nowhere" / "out.tif")


def test_a_file_behind_nested_vrts_is_an_input(pair, tmp_path):
    inner = source = write(tmp_path / "in.tif", read(pair.pan))
    for name in ("inner.vrt", "outer.vrt"):
        (tmp_path / name).write_text(
            '<VRTDataset rasterXSize="288" rasterYSize="256"><VRTRasterBand dataType="UInt16"><SimpleSource>'
            f"<SourceFilename>{inner}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
        inner = tmp_path / name
    with pytest.raises(geofuse.OutputError, match="one of the inputs"):
        geofuse.restore(inner, source, overwrite=True)


def test_a_colour_table_is_refused_unless_it_is_the_grey_ramp(tmp_path, out):
    def with_table(colour):
        with rasterio.open(write(tmp_path / "map.tif", landscape()[0] / 12, dtype="uint8"), "r+") as dataset:
            dataset.write_colormap(1, {index: colour(index) for index in range(256)})
        return dataset.name

    fails(["restore", with_table(lambda index: (index, 0, 0))], out, 1, "map.tif", "colour table")
    assert read(geofuse.restore(with_table(lambda index: (index,) * 3), out, overwrite=True).path).std() > 1


@pytest.mark.parametrize("name", ["picture.PNG", "folder/"])
def test_an_output_named_as_something_else_is_refused(pair, tmp_path, name):
    with pytest.raises(geofuse.OptionError, match="GeoTIFF"):
        geofuse.restore(pair.pan, f"{tmp_path}/{name}")


def test_an_exception_from_progress_cancels_the_job_and_its_threads(pair, out):
    def cancel(done, total):
        if done == 3:
            raise KeyboardInterrupt

    out.write_bytes(b"the old output")
    with pytest.raises(KeyboardInterrupt):
        geofuse.pansharpen(pair.pan, pair.ms, out, tile_size=32, threads=2, overwrite=True, progress=cancel)
    assert_untouched(out)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("geofuse")]


def command(*arguments):
    return [sys.executable, "-m", "geofuse", *map(str, arguments), "--overwrite", "--quiet"]


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupt_leaves_no_debris(tmp_path, out, name):
    slow = write(tmp_path / "slow.tif", np.tile(landscape(count=1), (8, 8)))
    out.write_bytes(b"the old output")
    process = subprocess.Popen(
        command("restore", slow, "-o", out, "--tile-size", 16, "--psf-sigma", 2, 2),
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits ignored signals.
        preexec_fn=lambda: signal.signal(getattr(signal, name), signal.SIG_DFL),
    )
    while len(list(out.parent.iterdir())) == 1 and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(getattr(signal, name))
    assert process.communicate()[1] == "Error: Interrupted; the output was not written.\n"
    assert process.returncode == 130
    assert_untouched(out)


@posix
@pytest.mark.parametrize("compress", ["NONE", "DEFLATE"])
@pytest.mark.parametrize("missing", [200_000, 100])
def test_a_write_that_is_cut_short_fails(pair, tmp_path, out, compress, missing):
    import resource

    whole = geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "whole.tif", creation_options={"COMPRESS": compress})
    limit = whole.path.stat().st_size - missing
    out.write_bytes(b"the old output")
    result = subprocess.run(
        command("pansharpen", pair.pan, pair.ms, "-o", out, "--co", f"COMPRESS={compress}"),
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert result.returncode == 1
    assert "out.tif: could not be written" in result.stderr
    assert "Traceback" not in result.stderr
    assert_untouched(out)
