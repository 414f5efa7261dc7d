import os

# Before numpy loads: a pool of BLAS threads in each test process would only spin against the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import rasterio
from hypothesis import settings

import geofuse
from benchmarks.scenes import DATA
from tests.support.markup import FOLDER, NAMES
from tests.support.scenes import landscape, make_pair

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


@pytest.fixture(scope="session")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare") / FOLDER
    folder.mkdir()
    scene = make_pair(folder, landscape((400, 432)), shift=(2.6, -1.7))
    with rasterio.open(scene.ms, "r+") as dataset:
        dataset.descriptions = NAMES
    return scene, geofuse.compare(scene.pan, scene.ms, folder.parent / "report.html")


@pytest.fixture
def out(tmp_path):
    """An output path, in a folder of its own so that debris shows."""
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / "out.tif"
