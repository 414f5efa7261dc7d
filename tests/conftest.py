import os

# Before numpy loads: a pool of BLAS threads in each test process would only spin against the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from benchmarks.scenes import DATA
from tests.scenes import make_pair

# No deadline: the first example waits for the compiler.
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the sample scenes are absent; set GEOFUSE_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """A textured, misaligned scene. Shared: do not change its files."""
    return make_pair(tmp_path_factory.mktemp("pair"), shift=(2.6, -1.7))


@pytest.fixture
def out(tmp_path):
    """An output path, in a folder of its own so that debris shows."""
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / "out.tif"
