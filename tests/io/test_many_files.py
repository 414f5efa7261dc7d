"""A job of many files on many threads, under the system's limit on open files."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

import geofuse
from benchmarks.scenes import read, write
from geofuse.inputs.open import opening
from geofuse.io.files import handles
from geofuse.options import Options
from geofuse.sensors.layers import Layer
from geofuse.sensors.listing import Entry
from tests.support.scenes import landscape

resource = pytest.importorskip("resource", reason="Windows has no such limit")
THREADS = 6


def descriptors():
    return len(os.listdir("/dev/fd"))  # noqa: PTH208


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "in.tif", landscape((32, 32), 1), nodata=0, tiled=True, blockxsize=16, blockysize=16)


@pytest.fixture
def low_limit():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors() + 80, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


def opened_to_read(image, files):
    """Return how many descriptors it takes for every thread to read every file."""
    before, together = descriptors(), threading.Barrier(THREADS)
    with opening(Options(), pytest.fail) as opener, ThreadPoolExecutor(THREADS) as pool:
        sources = [opener.open([Layer([Entry(str(image))])]) for _ in range(files)]

        def read_all(_):
            together.wait()
            return all((source.read(source.grid.box).pixels == expected).all() for source in sources)

        expected = read(image)
        assert all(pool.map(read_all, range(THREADS)))
        return descriptors() - before


def test_threads_have_a_dataset_each_of_a_few_files_and_share_those_of_many(image):
    assert opened_to_read(image, 2) >= 2 * THREADS
    assert opened_to_read(image, 20) < 2 * 20


def test_a_low_soft_limit_is_raised(image, low_limit, monkeypatch):
    monkeypatch.setattr(handles, "_openings", count())
    assert opened_to_read(image, 100) >= 100


def test_a_limit_that_cannot_be_raised_is_named(image, low_limit, monkeypatch):
    monkeypatch.setattr(handles, "_WANTED_FILES", ())
    with pytest.raises(geofuse.InputError, match="ulimit -n"):
        opened_to_read(image, 100)
