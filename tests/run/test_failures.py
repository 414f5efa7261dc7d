"""Bad options and bad luck: a short error, the right exit status, and nothing lost."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import geofuse
from benchmarks.scenes import read, write
from tests.support.failures import assert_untouched, fails
from tests.support.scenes import landscape

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("--method nope", "calibrated"),
        ("-p nope=1", "nope"),
        ("--method brovey -p weights=1,1", "4 bands"),
        ("--method brovey -p weights=a", "weights"),
        ("--bands 0,1", "--bands"),
        ("--bands red,,blue", "--bands"),
        ("--bounds 1 2 3", "--bounds"),
        ("--bounds 1,2,1,4", "--bounds"),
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
        ("--dtype float32 --co COMPRESS=LERC --co ENDIANNESS=INVERTED", "ENDIANNESS"),
        ("--co compress=lerc_zstd --co max_z_error=2 --co endianness=big", "ENDIANNESS"),
    ],
)
def test_a_bad_option_is_wrong_usage(pair, out, options, word):
    fails(["pansharpen", pair.pan, pair.ms, *options.split()], out, 2, word)


def test_an_output_is_replaced_only_on_request_and_an_input_never(pair, tmp_path, out):
    out.write_bytes(b"the old output")
    with pytest.raises(geofuse.OutputError, match="`overwrite=True`"):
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


@pytest.mark.parametrize("name", ["picture.PNG", "folder/", "a.IMD", "a.tif.ovr", "a_MTL.txt", "a.zip"])
def test_an_output_named_as_something_else_is_refused(pair, tmp_path, name):
    with pytest.raises(geofuse.OptionError, match="GeoTIFF"):
        geofuse.restore(pair.pan, f"{tmp_path}/{name}")


def test_an_exception_from_progress_cancels_the_job_and_its_threads(pair, out):
    def threads():
        return [thread for thread in threading.enumerate() if thread.name.startswith("geofuse")]

    def cancel(done, total):
        if done == 3:
            assert threads()
            raise KeyboardInterrupt

    out.write_bytes(b"the old output")
    with pytest.raises(KeyboardInterrupt):
        geofuse.pansharpen(pair.pan, pair.ms, out, tile_size=32, threads=2, overwrite=True, progress=cancel)
    assert_untouched(out)
    assert not threads()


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
    assert process.returncode == 1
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


@posix
def test_the_checkpoint_of_a_killed_run_is_cleared_by_the_next_but_that_of_a_live_run_is_not(pair, tmp_path, out):
    slow = write(tmp_path / "slow.tif", np.tile(landscape(count=1), (12, 12)))
    out.write_bytes(b"the old output")
    with subprocess.Popen(command("restore", slow, "-o", out, "--tile-size", 16, "--psf-sigma", 2, 2)) as process:
        while not list(out.parent.glob(".*/state.json")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGSTOP)
        try:
            assert out.read_bytes() == b"the old output"
            geofuse.restore(pair.pan, out, overwrite=True)
            assert len(list(out.parent.iterdir())) == 2
        finally:
            process.kill()
    geofuse.restore(pair.pan, out, overwrite=True)
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize(("compress", "free"), [("NONE", 500_000), ("DEFLATE", 20_000)])
def test_a_disk_without_room_is_refused_in_the_plan(pair, out, monkeypatch, compress, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    fails(["pansharpen", pair.pan, pair.ms, "--co", f"COMPRESS={compress}"], out, 1, "out.tif", "590 kB", "free")


def test_a_disk_that_may_have_room_gets_a_warning(pair, out, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=500_000))
    assert "may not fit" in geofuse.pansharpen(pair.pan, pair.ms, out).warnings[0]


def test_an_input_that_fails_halfway_through_the_tiles_loses_nothing(tmp_path, out):
    source = write(tmp_path / "in.tif", np.tile(landscape(count=1), (5, 5)), tiled=True, compress="deflate", nodata=0)

    def cut_short(done, total):
        if done == 1:
            os.truncate(source, 2000)

    out.write_bytes(b"the old output")
    with pytest.raises(geofuse.InputError, match=r"in\.tif"):
        geofuse.restore(source, out, tile_size=256, threads=1, overwrite=True, progress=cut_short)
    assert_untouched(out)


def test_an_input_named_as_the_outputs_sidecar_is_not_removed(pair, out):
    source = write(out.with_name("out.tif.ovr"), read(pair.pan))
    with pytest.raises(geofuse.OutputError, match="sidecar"):
        geofuse.restore(source, out)
    assert source.exists()
