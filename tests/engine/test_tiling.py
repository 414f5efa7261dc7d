"""A tiled run equals a whole-image run, for every registered method."""

import inspect
import signal
import threading
import time

import pytest

import geofuse
from geofuse.engine.tiles import run_tiles
from geofuse.grid import Box
from geofuse.methods import registry
from geofuse.testing import check_tiling
from geofuse.testing.checks import check_runs_agree
from geofuse.testing.scenes import HARDEST, textured_pair

# Tile size and threads: tiles of whole blocks, of parts of blocks, smaller than a halo, and one for two threads.
RUNS = (128, 1), (500, 2), (53, 2), (100_000, 2)
KINDS = "clean", "far shift", *HARDEST


@pytest.fixture
def files(request, tmp_path):
    return textured_pair(tmp_path, request.param)


@pytest.mark.parametrize("method", registry.names("pansharpen"))
@pytest.mark.usefixtures("shared_realignment")
def test_every_method_gives_the_same_result_in_tiles(method):
    check_tiling(method)


@pytest.mark.parametrize("files", ["clean", "gaps"], indirect=True)
@pytest.mark.usefixtures("own_calibration")
def test_pansharpening_and_its_survey_do_not_depend_on_tiles_or_threads(files, out):
    check_runs_agree(geofuse.pansharpen, files, out, RUNS)


@pytest.mark.parametrize("files", ["drift"], indirect=True)
@pytest.mark.usefixtures("own_calibration")
def test_the_survey_of_a_drift_does_not_depend_on_tiles_or_threads(files, out):
    check_runs_agree(geofuse.pansharpen, files, out, [(128, 2)])


@pytest.mark.parametrize("files", ["far shift", "enlarged", "far drift"], indirect=True)
def test_an_ms_that_is_moved_or_enlarged_bears_large_and_small_tiles(files, out):
    check_runs_agree(geofuse.pansharpen, files, out, [(500, 1), (53, 2)])


@pytest.mark.parametrize(
    ("files", "method"),
    [(kind, "interpolate") for kind in KINDS] + [(kind, "brovey") for kind in ("clean", "gaps", "far drift")],
    indirect=["files"],
)
@pytest.mark.usefixtures("shared_realignment")
def test_methods_with_the_least_halo_bear_small_tiles(files, out, method):
    check_runs_agree(geofuse.pansharpen, files, out, [(53, 2)], method=method)


def test_the_hardest_scenes_take_the_paths_that_they_are_named_for(tmp_path, out):
    gaps, upsampled, drift = (
        geofuse.pansharpen(*textured_pair(tmp_path, kind), out, method="interpolate", overwrite=True).measured
        for kind in HARDEST
    )
    assert gaps["calibrated"] and gaps["ratio"] == [3.3, 3.3]
    assert min(upsampled["ms_enlarged_by"]) > 1
    assert min(drift["drift"]) > 5


@pytest.mark.parametrize("files", ["gaps"], indirect=True)
@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        ("ihs", {"model": "hexcone", "clahe": "rayleigh", "match": "histogram", "specify": True}),
        ("pca-wt", {"wavelet": "db4", "clahe": "uniform"}),
        ("ihs-wt", {"wavelet": "sym8", "decimated": False, "model": "triangle"}),
        ("r-ihs-wt", {"wavelet": "haar", "model": "hexcone", "specify": True}),
        ("wiener", {"prior": "laplacian", "iterations": 25}),
        ("pocs", {"rounds": 12, "noise": 20}),
    ],
)
@pytest.mark.usefixtures("shared_realignment")
def test_no_parameter_brings_in_a_dependence_on_tiles(files, out, method, parameters):
    check_runs_agree(geofuse.pansharpen, files, out, method=method, parameters=parameters)


@pytest.mark.parametrize("files", ["clean", "gaps", "drift"], indirect=True)  # the others have the same pans
def test_restoration_does_not_depend_on_tiles_or_threads(files, out):
    check_runs_agree(geofuse.restore, files[:1], out, [(128, 1), (500, 2), (100_000, 2)], psf_sigma=(0.66, 1.265))


@pytest.mark.parametrize("files", ["clean", "gaps", "far drift"], indirect=True)  # the others have the same pans
def test_pansharpening_a_restored_pan_does_not_depend_on_tiles(files, out):
    check_runs_agree(geofuse.pansharpen, files, out, [(128, 2)], restore="pocs", psf_sigma=0.7)


def test_tiles_run_row_by_row_and_report_progress():
    tiles, written, reports = list(Box(0, 0, 40, 30).tiles(3, 3)), [], []
    run_tiles(lambda box: box, written.append, tiles, 1, lambda *report: reports.append(report))
    assert written == tiles
    assert reports == [(done, len(tiles)) for done in range(len(tiles) + 1)]


def test_no_tile_is_left_running_however_often_ctrl_c_is_pressed():
    written = []

    def press(*_):
        if any(frame.function == "run_tiles" for frame in inspect.stack(0)):  # a late one would end the whole session
            raise KeyboardInterrupt

    def compute(tile):
        for _ in range(0 if tile else 4):
            time.sleep(0.03)  # for the main thread to be waiting again
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.1)
        return tile

    before = signal.signal(signal.SIGINT, press)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_tiles(compute, written.append, range(2), 2)
        assert 0 in written
    finally:
        while 0 not in written:
            time.sleep(0.01)
        signal.signal(signal.SIGINT, before)


def test_tiles_that_split_blocks_do_not_bloat_the_file(pair, tmp_path):
    def size(tile_size):
        return (
            geofuse.pansharpen(pair.pan, pair.ms, tmp_path / f"{tile_size}.tif", tile_size=tile_size)
            .path.stat()
            .st_size
        )

    assert size(50) < 1.01 * size(1024)
