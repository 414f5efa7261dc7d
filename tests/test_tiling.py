"""A tiled run equals a whole-image run, for every registered method."""

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import degrade, degrade_with_drift, read, write
from geofuse.engine.tiles import run_tiles
from geofuse.grid import Box
from geofuse.methods import registry
from tests.scenes import corner, landscape, placed

RUNS = (128, 1), (128, 2), (500, 1), (500, 2), (100_000, 2)


def with_gaps(image, slope):
    holes = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=image.shape[-2:]), len(image[0]) / 60)
    return np.where(corner(holes.shape, slope) | (holes > 2.3 * holes.std()), 0, image)


@pytest.fixture(scope="module", params=["clean", "gaps", "far shift", "enlarged", "drift", "far drift"])
def files(request, tmp_path_factory):
    # Large counts, so that one count is a strict bound.
    folder, truth = tmp_path_factory.mktemp("tiling"), 20 * landscape((560, 610), 3)
    ratio, shift = {"gaps": (3.3, (-7, 9)), "far shift": (4, (-37, 29))}.get(request.param, (4, (2.5, -1.5)))
    pan = truth.mean(axis=0, keepdims=True) + np.random.default_rng(0).normal(0, 30, truth.shape[1:])
    ms = np.stack([degrade(band, ratio, 0.25, np.add(shift, 0.6 * index)) for index, band in enumerate(truth)])
    if "drift" in request.param:
        far = 22 * (request.param == "far drift")
        pan, truth = pan.clip(max=26_000), truth.clip(max=26_000)  # saturated, too
        ms = degrade_with_drift(truth, 4, 0.25, lambda y, x: (9 * x + 20 * y * y - far, 5 * x - (8 + far) * y))
    if request.param == "enlarged":
        ms, ratio = ndimage.zoom(ms, (1, 4, 4), grid_mode=True, mode="reflect"), 1
    if request.param != "clean":
        pan, ms = with_gaps(pan, 0.6), with_gaps(ms, 1.7)
    return write(folder / "pan.tif", pan, nodata=0), write(
        folder / "ms.tif", ms, transform=placed(ratio, 1.3, 2.4), nodata=0
    )


def assert_runs_agree(job, inputs, out, runs=RUNS, **options):
    def run(tile_size, threads):
        return read(job(*inputs, out, tile_size=tile_size, threads=threads, overwrite=True, **options).path)

    whole = run(100_000, 1)
    assert whole.std() > 1000
    for tile_size, threads in runs:
        assert np.abs(run(tile_size, threads) - whole).max() <= 1


@pytest.mark.parametrize("method", ["calibrated", "interpolate", "brovey"])
def test_pansharpening_does_not_depend_on_tiles_or_threads(files, out, method):
    assert_runs_agree(geofuse.pansharpen, files, out, (*RUNS, (53, 2)), method=method)


@pytest.mark.parametrize("files", ["gaps", "enlarged", "far drift"], indirect=True)
@pytest.mark.parametrize("method", registry.names("pansharpen"))
def test_every_method_gives_the_same_result_in_tiles(files, out, method):
    # An odd size puts the seams on every phase of the MS's and the wavelets' lattices.
    assert_runs_agree(geofuse.pansharpen, files, out, [(131, 2)], method=method)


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
def test_no_parameter_brings_in_a_dependence_on_tiles(files, out, method, parameters):
    assert_runs_agree(geofuse.pansharpen, files, out, [(131, 2)], method=method, parameters=parameters)


@pytest.mark.parametrize("method", registry.names("restore"))
def test_restoration_does_not_depend_on_tiles_or_threads(files, out, method):
    assert_runs_agree(geofuse.restore, files[:1], out, method=method, psf_sigma=(0.66, 1.265))


def test_pansharpening_a_restored_pan_does_not_depend_on_tiles(files, out):
    assert_runs_agree(geofuse.pansharpen, files, out, [(128, 2)], restore="pocs", psf_sigma=0.7)


def test_tiles_run_row_by_row_and_report_progress():
    tiles, written, reports = list(Box(0, 0, 40, 30).tiles(3, 3)), [], []
    run_tiles(lambda box: box, written.append, tiles, 1, lambda *report: reports.append(report))
    assert written == tiles
    assert reports == [(done, len(tiles)) for done in range(len(tiles) + 1)]


def test_tiles_that_split_blocks_do_not_bloat_the_file(pair, tmp_path):
    def size(tile_size):
        return (
            geofuse.pansharpen(pair.pan, pair.ms, tmp_path / f"{tile_size}.tif", tile_size=tile_size)
            .path.stat()
            .st_size
        )

    assert size(50) < 1.01 * size(1024)
