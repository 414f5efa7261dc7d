# ruff: noqa: E402
import gc
import os

# Before numpy loads: a pool of BLAS threads in each test process would only spin against the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import rasterio
from hypothesis import settings
from numba.core import event

pytest.register_assert_rewrite("tests.support")

import geofuse
from benchmarks.scenes import DATA
from geofuse.estimation import scene as estimation
from geofuse.estimation.realignment import Realigner
from geofuse.pipelines import motion
from geofuse.pipelines.multiframe import survey
from tests.support.calibration import once
from tests.support.compiler import Untraced
from tests.support.markup import FOLDER, NAMES
from tests.support.scenes import landscape, make_pair

# No deadline: the first example waits for the compiler.
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
event.register("numba:compile", Untraced())


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that was imported


def fail_if_skipped(report):
    """In CI everything is there, so a skip means that a check was lost."""
    if report.skipped and os.environ.get("GEOFUSE_FAIL_ON_SKIP") == "1":
        reason = vars(report).pop("wasxfail") if hasattr(report, "wasxfail") else report.longrepr[2]
        report.outcome, report.longrepr = "failed", f"No test may skip under GEOFUSE_FAIL_ON_SKIP. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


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


@pytest.fixture(scope="session", autouse=True)
def shared_calibration():
    """A pair's shift and blur are most of a small run's time, so each set of samples is measured once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimation, "measure_scene", once(measure := estimation.measure_scene))
        yield measure


@pytest.fixture
def own_calibration(monkeypatch, shared_calibration):
    """For a test that patches the estimation, or checks that it repeats."""
    monkeypatch.setattr(estimation, "measure_scene", shared_calibration)


@pytest.fixture
def shared_realignment(monkeypatch):
    """For many methods on the same tiles. Only those that read the same halo share their local shifts."""
    monkeypatch.setattr(Realigner, "apply", once(Realigner.apply))


@pytest.fixture
def shared_motion(monkeypatch):
    """For many methods on the same frames. A file is known by its path, so the test must change none."""
    for module, name in (motion, "measure_motion"), (motion, "measure_field"), (survey, "measure_evidence"):
        monkeypatch.setattr(module, name, once(getattr(module, name)))


@pytest.fixture
def out(tmp_path):
    """An output path, in a folder of its own so that debris shows."""
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / "out.tif"
