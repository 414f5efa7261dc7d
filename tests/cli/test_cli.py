import json
import os
import subprocess
import sys

import numpy as np

from geofuse.methods import registry
from tests.support.cli import run


def test_json_is_all_of_standard_output_and_warnings_go_to_standard_error(pair, out):
    result = run("pansharpen", pair.pan, pair.ms, "-o", out, "--dtype", "uint8", "--json")
    report = json.loads(result.stdout)
    np.testing.assert_allclose(report["measured"]["shift"], (2.6, -1.7), atol=0.05)
    assert report["path"] == str(out)
    said = [line for line in result.stderr.splitlines() if not line.startswith("Compiling")]  # on a first run
    assert said == [f"Warning: {report['warnings'][0]}"]


def test_a_failure_under_json_is_a_json_document(out):
    result = run("restore", "absent.tif", "-o", out, "--json")
    assert result.exit_code == 1
    assert "absent.tif" in json.loads(result.stdout)["error"]


def test_quiet_prints_nothing_and_the_default_a_summary(pair, out):
    assert run("pansharpen", pair.pan, pair.ms, "-o", out, "--quiet").output == ""
    summary = run("restore", pair.pan, "-o", out, "--overwrite", "--psf-sigma", 0.6, 0.9, "-p", "rounds=1").stdout
    assert "0.60 rows, 0.90 columns" in summary


def test_a_terminal_gets_a_progress_bar_with_the_time_left(pair, out):
    terminal = {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm"}
    shown = run("pansharpen", pair.pan, pair.ms, "-o", out, "--tile-size", 128, env=terminal).stderr
    assert "Tiles 6/6" in shown
    assert "0:00:00" in shown


def test_methods_lists_every_method_with_its_source_and_usable_defaults():
    text, listed = run("methods").stdout, json.loads(run("methods", "--json").stdout)["methods"]
    assert [entry["name"] for entry in listed] == [method.name for method in registry.METHODS] != []
    for entry, method in zip(listed, registry.METHODS, strict=True):
        assert all(word in text for word in (entry["name"], entry["source"], *entry["parameters"]))
        typed = {key: str(one["default"]) for key, one in entry["parameters"].items() if one["default"] is not None}
        assert method.settings(typed) == method.settings(None)


def test_a_warm_run_of_several_tiles_loads_no_library_that_it_does_not_use(pair, out):
    arguments = ["pansharpen", str(pair.pan), str(pair.ms), "-o", str(out), "--tile-size", "256", "--overwrite"]
    script = f"import sys, geofuse.cli; geofuse.cli.main({arguments}, standalone_mode=False); print(*sys.modules)"
    plain = {name: value for name, value in os.environ.items() if name not in ("FORCE_COLOR", "TTY_COMPATIBLE")}
    for _ in range(2):  # the first may have to compile
        loaded = set(subprocess.check_output([sys.executable, "-c", script], env=plain, text=True).split())
        if "numba" not in loaded:
            break
    assert "geofuse.methods.pansharpen.calibrated" in loaded
    assert not loaded & {"dask", "jinja2", "numba", "pyproj", "pystac", "rich", "scipy", "shapely", "urllib.request"}


def test_help_loads_no_heavy_library():
    code = "import sys, geofuse.cli; sys.exit(bool({'numpy', 'numba', 'rasterio', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
