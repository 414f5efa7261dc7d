"""The classic fusion methods, against their long forms: colour spaces, wavelet transforms and dense matrices."""

import colorsys

import numpy as np
import pytest
import pywt
from scipy import ndimage, sparse, stats
from scipy.sparse.linalg import gmres
from skimage import color

import geofuse
from benchmarks.scenes import degrade, read, write
from tests.support.scenes import landscape, make_pair, rmse

CORE = np.s_[..., 64:-64, 64:-64]


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return make_pair(tmp_path_factory.mktemp("classic"), landscape((256, 288), 3), dtype="float32")


@pytest.fixture(autouse=True)
def plain(monkeypatch):
    """Each method alone. The floor that follows it has its own tests."""
    monkeypatch.setattr("geofuse.methods.method.Method.is_plain", lambda method, settings: True)


@pytest.fixture
def fuse(scene, out):
    def run(method, **parameters):
        result = geofuse.pansharpen(
            scene.pan, scene.ms, out, method=method, parameters=parameters, align="none", overwrite=True
        )
        run.measured = result.measured
        return read(out)

    return run


def matched_pan(scene, fuse):
    return fuse.measured["pan_scale"] * read(scene.pan)[0] + fuse.measured["pan_offset"]


def through(matrix, bands, first):
    """Go to a linear colour space, replace the first component by a function of it, and come back."""
    components = np.tensordot(matrix, bands, 1)
    components[0] = first(components[0])
    return np.tensordot(np.linalg.inv(matrix), components, 1)


LINEAR_IHS = np.array([[1 / 3, 1 / 3, 1 / 3], [-(2**0.5) / 6, -(2**0.5) / 6, 2**0.5 / 3], [0.5**0.5, -(0.5**0.5), 0]])


@pytest.mark.parametrize(("method", "matrix"), [("ihs", LINEAR_IHS), ("yuv", color.rgb2yuv(np.eye(3)).T)])
def test_substitution_is_a_round_trip_through_the_colour_space(scene, fuse, method, matrix):
    expected = through(matrix, fuse("interpolate"), lambda _: read(scene.pan)[0])
    np.testing.assert_allclose(fuse(method, match="none"), expected, atol=0.01)


def test_hexcone_is_a_round_trip_through_hsv(scene, fuse):
    bands, pan = fuse("interpolate")[:, 100].T, read(scene.pan)[0, 100]
    expected = [colorsys.hsv_to_rgb(*colorsys.rgb_to_hsv(*rgb)[:2], v) for rgb, v in zip(bands, pan, strict=True)]
    np.testing.assert_allclose(fuse("ihs", model="hexcone", match="none")[:, 100].T, expected, atol=0.01)


def test_triangle_takes_the_pans_intensity_and_keeps_hue_and_saturation(scene, fuse):
    def hue_and_saturation(bands):
        _, first, second = np.tensordot(LINEAR_IHS, bands, 1)
        return np.exp(1j * np.arctan2(second, first)) * (1 - bands.min(axis=0) / bands.mean(axis=0))

    fused = fuse("ihs", model="triangle", match="none")
    np.testing.assert_allclose(fused.mean(axis=0), read(scene.pan)[0], atol=0.01)
    np.testing.assert_allclose(hue_and_saturation(fused), hue_and_saturation(fuse("interpolate")), atol=1e-5)


def test_pca_is_a_round_trip_through_the_principal_components(scene, fuse):
    ms = read(scene.ms).reshape(3, -1)
    axes = np.linalg.svd(ms.T - ms.mean(axis=1), full_matrices=False)[2]
    axes *= np.sign(axes[0].sum())
    low, first = degrade(read(scene.pan), 4, 0.3), axes[0] @ ms
    pan = (read(scene.pan)[0] - low.mean()) * first.std() / low.std() + first.mean()
    np.testing.assert_allclose(fuse("pca"), through(axes, fuse("interpolate"), lambda _: pan).clip(min=0), atol=0.3)


def test_gsa_and_mtf_glp_follow_their_formulas(scene, fuse):
    pan, ms, upsampled = read(scene.pan)[0], read(scene.ms).reshape(3, -1), fuse("interpolate")
    low = degrade(pan, 4, 0.3)
    gains = (np.cov(ms, low.ravel())[-1, :-1] / low.var(ddof=1))[:, None, None]
    # The pan is the mean of the bands, so that is the intensity, and the upsampled low-pass too.
    intensity = upsampled.mean(axis=0)
    for method in ("gsa", "mtf-glp"):
        assert rmse(fuse(method)[CORE], (upsampled + gains * (pan - intensity))[CORE]) < 0.5
    scale = (ms.std(axis=1) / low.std())[:, None, None]
    offset = ms.mean(axis=1)[:, None, None] - scale * low.mean()
    floor = np.minimum(0.8 * np.minimum(upsampled, scale * intensity), 0.35 * ms.mean(axis=1)[:, None, None])
    assert np.mean(scale * intensity + offset < floor) < 0.02
    modulated = upsampled * (1 + scale * (pan - intensity) / np.maximum(scale * intensity + offset, floor))
    assert rmse(fuse("mtf-glp-hpm")[CORE], modulated[CORE]) < 0.5


def test_awlp_adds_the_a_trous_planes_in_proportion(scene, fuse):
    upsampled, fused = fuse("interpolate"), fuse("awlp")
    smooth = pan = matched_pan(scene, fuse)
    for taps in ([1, 4, 6, 4, 1], [1, 0, 4, 0, 6, 0, 4, 0, 1]):
        smooth = ndimage.convolve(smooth, np.outer(taps, taps) / 256)
    np.testing.assert_allclose(fused, upsampled * (1 + (pan - smooth) / upsampled.mean(axis=0)), atol=0.2)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "bior4.4"])
def test_the_wavelet_hybrid_has_the_pans_details(scene, fuse, wavelet):
    def transform(image):
        return pywt.wavedec2(image, wavelet, "periodization", 2)

    pan = read(scene.pan)[0]
    intensity = fuse("ihs-wt", wavelet=wavelet, match="none").mean(axis=0)
    for own, pans in zip(transform(intensity)[1:], transform(pan)[1:], strict=True):
        np.testing.assert_allclose(np.array(own)[:, 16:-16, 16:-16], np.array(pans)[:, 16:-16, 16:-16], atol=0.02)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "bior4.4"])
@pytest.mark.parametrize("method", ["ihs-wt", "r-ihs-wt"])
def test_a_wavelets_lag_moves_no_colour(tmp_path, out, method, wavelet):
    rows, cols = np.indices((256, 256))
    truth = np.stack([900 + 5 * rows, 2900 - 3 * cols, 900 + 2 * (rows + cols)]).astype(float)
    scene = make_pair(tmp_path, truth, dtype="float32")
    # The hybrid takes the level from the bands, and the reiterated method takes it from the pan.
    pan = write(tmp_path / "brighter.tif", read(scene.pan) + 50, dtype="float32")
    geofuse.pansharpen(
        pan, scene.ms, out, method=method, align="none", parameters={"wavelet": wavelet, "match": "none"}
    )
    np.testing.assert_allclose(read(out)[CORE], truth[CORE] + 50 * (method == "r-ihs-wt"), atol=0.05)


def test_the_undecimated_hybrid_adds_the_stationary_transforms_details(scene, fuse):
    approximation, *details = pywt.swt2(read(scene.pan)[0], "db3", 2, trim_approx=True)
    detail = pywt.iswt2([0 * approximation, *details], "db3")
    fused = fuse("yuv-wt", wavelet="db3", decimated=False, match="none")
    np.testing.assert_allclose(fused[CORE], (fuse("interpolate") + detail)[CORE], atol=0.02)


@pytest.mark.parametrize(("method", "weights"), [("r-ihs-wt", [1 / 3] * 3), ("r-yuv-wt", [0.299, 0.587, 0.114])])
def test_the_reiterated_methods_keep_the_whole_pan(scene, fuse, method, weights):
    np.testing.assert_allclose(np.tensordot(weights, fuse(method, match="none"), 1), read(scene.pan)[0], atol=0.02)


@pytest.mark.parametrize("prior", ["markov", "laplacian"])
def test_wiener_takes_the_steps_of_its_matrices_toward_their_solution(tmp_path, out, prior):
    side, gamma, alpha, rho = 48, 0.15, 0.3, 0.89
    scene = make_pair(tmp_path, landscape((side, side), 2), ratio=2, dtype="float32")
    settings = {"prior": prior, "iterations": 50, "alpha": alpha}
    found = geofuse.pansharpen(scene.pan, scene.ms, out, method="wiener", align="none", parameters=settings).measured

    centres = (np.arange(side) + 0.5) / 2 - 0.5
    distance = np.abs(centres[:, None] - np.arange(-2, side // 2 + 2))
    keys = np.where(distance < 1, 1.5 * distance**3 - 2.5 * distance**2 + 1, 0.5 * (1 - distance) * (distance - 2) ** 2)
    upsample = (keys * (distance < 2)) @ np.eye(side // 2)[np.arange(-2, side // 2 + 2).clip(0, side // 2 - 1)]

    def round_trip(gain):
        observe = np.stack([degrade(np.outer(unit, [1, 1]), 2, gain)[:, 0] for unit in np.eye(side)], axis=1)
        return sparse.csr_array(upsample @ np.where(observe > 1e-6, observe, 0))

    def band(*taps):
        return sparse.csr_array(ndimage.convolve1d(np.eye(side), taps))

    if prior == "markov":
        roughness = sparse.kron(*[band(-rho, 1 + rho**2, -rho) / (1 + rho) ** 2] * 2)
    else:
        laplacian = sparse.kronsum(band(1, -2, 1), band(1, -2, 1))
        roughness = laplacian @ laplacian / 64
    ms, gains, weights = read(scene.ms), np.array(found["gains"]), np.array(found["weights"])
    each = [
        (1 - gamma) * sparse.kron(*map(round_trip, b["mtf_at_nyquist"])) + alpha * roughness for b in found["bands"]
    ]
    system = sparse.block_diag(each) + gamma * sparse.kron(np.outer(gains, weights), sparse.identity(side**2))
    known = [
        (1 - gamma) * (upsample @ m @ upsample.T).ravel()
        + alpha * roughness @ np.full(side**2, m.mean())
        + gamma * gain * read(scene.pan).ravel()
        for m, gain in zip(ms, gains, strict=True)
    ]
    start, known = upsample @ ms @ upsample.T, np.concatenate(known)
    start += gains[:, None, None] * (read(scene.pan)[0] - np.tensordot(weights, start, 1))
    stepped = start.ravel()
    for _ in range(50):
        stepped = stepped + known - system @ stepped
    assert rmse(read(out).ravel(), stepped) < 0.3
    solution, unfinished = gmres(system, known, start.ravel(), rtol=1e-10, restart=100)
    assert not unfinished
    assert rmse(stepped, solution) < 0.2 * rmse(start.ravel(), solution)


def test_pocs_degrades_to_the_ms_and_sums_to_the_pan_more_closely_than_its_start(scene, fuse):
    def distances(bands):
        return rmse(degrade(bands, 4, 0.3), read(scene.ms)), rmse(bands.mean(axis=0), read(scene.pan)[0])

    start, end = distances(fuse("mtf-glp")), distances(fuse("pocs"))
    assert end[0] < 0.5 * start[0]
    assert end[1] < start[1] + 0.5
    np.testing.assert_allclose(fuse("pocs", rounds=0), fuse("mtf-glp"), atol=0.01)
    assert distances(fuse("pocs", noise=10))[0] > 1.5 * end[0]


def test_histogram_matching_undoes_a_bent_pan_and_specification_gives_the_ms_histograms(scene, tmp_path, out):
    bent = write(tmp_path / "bent.tif", read(scene.pan) ** 3 / 1e6, dtype="float32")

    def run(**parameters):
        return read(geofuse.pansharpen(bent, scene.ms, out, method="ihs", parameters=parameters, overwrite=True).path)

    straight = [rmse(run(match=match).mean(axis=0), read(scene.pan)[0]) for match in ("histogram", "moments")]
    assert straight[0] < 0.8 * straight[1]
    for own, wanted in zip(run(specify=True), read(scene.ms), strict=True):
        assert stats.ks_2samp(own.ravel(), wanted.ravel()).statistic < 0.005


def test_more_bands_than_three_take_the_same_detail_and_unknown_colours_are_warned_of(pair, tmp_path, out):
    plain = read(geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "plain.tif", method="interpolate").path)
    assert "1, 2 and 3 are taken as red" in geofuse.pansharpen(pair.pan, pair.ms, out, method="yuv").warnings[0]
    settings = {"rgb": "3,2,1", "match": "none"}
    assert not geofuse.pansharpen(pair.pan, pair.ms, out, method="yuv", parameters=settings, overwrite=True).warnings
    change = read(pair.pan)[0] - np.tensordot([0.114, 0.587, 0.299, 0], plain, 1)
    np.testing.assert_allclose(read(out), plain + change, atol=1.6)


@pytest.mark.parametrize("given", ["wavelet=morl", "wavelet=db20", "rgb=1,1,2", "rgb=1,2,9", "model=hsl", "specify=2"])
def test_a_bad_parameter_is_named(pair, out, given):
    key, value = given.split("=")
    with pytest.raises(geofuse.OptionError, match=f"`parameters=.'{key}'"):
        geofuse.pansharpen(pair.pan, pair.ms, out, method="ihs-wt", parameters={key: value})
