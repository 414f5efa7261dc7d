"""Methods from other packages: the example, installed by pip, and faulty ones."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import geofuse
from benchmarks.scenes import read
from geofuse.methods import installed, registry
from geofuse.plugin import Fusion, Pansharpener
from geofuse.testing import check_nodata_edge, check_tiling
from tests.support.cli import run
from tests.support.project import EXAMPLE, pip_install
from tests.support.scenes import rmse

INSIDE = np.s_[..., 24:-24, 24:-24]


@pytest.fixture(scope="module")
def example_folder(tmp_path_factory):
    return pip_install(EXAMPLE, tmp_path_factory.mktemp("site"))


@pytest.fixture
def example(example_folder, monkeypatch):
    monkeypatch.syspath_prepend(example_folder)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install the package `trial`, whose method is a `fit` or the text of its module."""

    def install(method, name="trial"):
        info = tmp_path / "site" / "trial-2.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: trial\nVersion: 2.0\n")
        target = "trial_method:METHOD" if isinstance(method, str) else f"{__name__}:METHOD"
        (info / "entry_points.txt").write_text(f"[geofuse.pansharpen]\n{name} = {target}\n")
        if isinstance(method, str):
            (info.parent / "trial_method.py").write_text(f"from geofuse.plugin import *\n{method}")
        else:
            monkeypatch.setitem(globals(), "METHOD", Pansharpener(method, summary="A trial"))
        monkeypatch.syspath_prepend(info.parent)
        return info

    yield install
    sys.modules.pop("trial_method", None)


def test_the_example_is_listed_with_its_parameter_and_its_package(example):
    listed = {method["name"]: method for method in json.loads(run("methods", "--json").stdout)["methods"]}
    assert listed["hpf"]["parameters"]["strength"]["default"] == 1
    assert (listed["hpf"]["source"], listed["hpf"]["default"]) == ("geofuse-hpf 1.0", False)
    assert run("methods").stdout.count("geofuse pansharpen --method") == 1
    assert "hpf" in run("pansharpen", "a", "b", "-o", "c.tif", "--method", "typo").stderr


def test_the_example_sharpens_aligned_bands_from_the_command_line(example, pair, tmp_path, out):
    def fused(*options):
        assert run("pansharpen", pair.pan, pair.ms, "-o", out, "--overwrite", *options).exit_code == 0
        return read(out)

    plain = fused("--method", "interpolate")
    np.testing.assert_allclose(fused("--method", "hpf", "-p", "strength=0"), plain, atol=1)
    error = rmse(fused("--method", "HPF"), pair.truth)
    assert error < 0.8 * rmse(plain, pair.truth)
    assert error < 0.8 * rmse(fused("--method", "hpf", "--align", "none"), pair.truth)


@pytest.mark.usefixtures("shared_realignment")
def test_the_example_conforms(example):
    check_tiling("hpf")
    check_nodata_edge("hpf")


@pytest.mark.parametrize("broken", ["import absent_library", lambda sample: 1 / 0], ids=["on import", "in its fit"])
def test_compare_ranks_the_example_and_warns_once_of_a_broken_plugin(example, install, pair, out, monkeypatch, broken):
    install(broken)
    monkeypatch.setattr(registry, "METHODS", [registry.find("pansharpen", "interpolate")])  # the rest take long
    document = geofuse.compare(pair.pan, pair.ms, out.with_suffix(".html"))
    assert [row["method"] for row in document["methods"]] == ["hpf", "interpolate"]
    (warning,) = document["warnings"]
    assert "trial 2.0" in warning


def test_the_low_pan_is_what_the_bands_would_be_without_the_pans_detail(install, pair, out):
    samples = []

    def fit(sample):
        samples.append(sample)
        return Fusion(lambda tile: tile.ms + tile.pan - tile.low_pan)

    install(fit)
    result = geofuse.pansharpen(pair.pan, pair.ms, out, method="trial")
    # This scene's pan is the mean of its bands.
    assert rmse(read(out).mean(axis=0)[INSIDE], read(pair.pan)[0][INSIDE]) < 1
    assert result.measured["package"] == "trial 2.0"
    (sample,) = samples
    assert (sample.ratio, sample.ms.shape) == (4, (4, len(sample.pan)))
    np.testing.assert_allclose(sample.ms.mean(axis=1), pair.truth.mean(axis=(1, 2)), rtol=0.01)


def blurring(reach):
    def fuse(tile):
        return ndimage.uniform_filter(tile.ms + tile.pan - tile.low_pan, (1, 81, 81), mode="constant") / 2 + tile.ms / 2

    return lambda sample: Fusion(fuse, reach=reach)


@pytest.mark.usefixtures("shared_realignment")
def test_a_wide_filter_conforms_if_it_declares_its_reach(install):
    install(blurring(40))
    check_tiling("trial")
    check_nodata_edge("trial")


@pytest.mark.parametrize("check", [check_tiling, check_nodata_edge])
@pytest.mark.parametrize(
    ("fit", "complaint"),
    [
        (blurring(30), "reach too short"),
        (lambda sample: Fusion(lambda tile: tile.ms + tile.pan - tile.pan.mean()), "reach too short"),
        (lambda sample: Fusion(lambda tile: tile.ms / 0), "not finite"),
    ],
    ids=["short reach", "tile's mean", "infinite"],
)
def test_the_checks_catch_a_faulty_method(install, check, fit, complaint):
    install(fit)
    with pytest.raises(AssertionError, match=complaint):
        check("trial")


def test_values_that_are_not_finite_leave_the_bands_unsharpened(install, pair, tmp_path, out):
    install(lambda sample: Fusion(lambda tile: np.multiply(tile.ms, np.nan, out=tile.ms)))
    assert "not finite" in geofuse.pansharpen(pair.pan, pair.ms, out, method="trial").warnings[0]
    plain = geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "plain.tif", method="interpolate")
    np.testing.assert_allclose(read(out), read(plain.path), atol=1)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("import absent_library", "trial"),
        ("print('hello'); raise SystemExit(3)", "trial"),
        ("def (", "trial"),
        ("METHOD = print", "trial"),
        ("METHOD = Pansharpener(print, summary='', parameters={'size': 3})", "trial"),
        ("METHOD = Pansharpener(print, summary='')", "Brovey"),
        ("METHOD = Pansharpener(print, summary='')", "a,b"),
    ],
)
def test_a_broken_plugin_gives_one_warning_and_the_others_stay(example, install, module, name):
    install(module, name)
    result = run("methods", "--json")
    names = [method["name"] for method in json.loads(result.stdout)["methods"] if method["job"] == "pansharpen"]
    assert names == [*registry.names("pansharpen"), "hpf"]
    assert result.stderr.count("Warning:") == 1
    assert "trial 2.0" in result.stderr


def test_malformed_entry_points_give_one_warning(install):
    (install("") / "entry_points.txt").write_text("[geofuse.pansharpen]\nno equals sign\n")
    result = run("methods")
    assert (result.exit_code, result.stderr.count("Warning:")) == (0, 1)


def test_a_built_in_method_imports_no_plugin(install, pair, out):
    install("METHOD = None")
    assert run("pansharpen", pair.pan, pair.ms, "-o", out, "--method", "brovey", "--quiet").output == ""
    assert "trial_method" not in sys.modules


def test_help_does_not_search_for_plugins():
    code = f"import sys, geofuse.cli; sys.exit({installed.__name__!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("import absent_library", "absent_library"),
        (lambda sample: 1 / 0, "ZeroDivisionError"),
        (lambda sample: print, "did not return"),
        (lambda sample: Fusion(print, reach=10**9), "reach"),
        (lambda sample: Fusion(lambda tile: tile.pan), "shape"),
        (lambda sample: Fusion(lambda tile: tile.ms if len(tile.pan) > 128 else {}["late"]), "late"),
    ],
)
def test_a_failing_method_is_an_error_that_names_its_package(install, pair, out, method, cause):
    install(method)
    result = run("pansharpen", pair.pan, pair.ms, "-o", out, "--method", "trial", "--tile-size", 64)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert "trial 2.0" in result.stderr and cause in result.stderr
    assert not list(out.parent.iterdir())
