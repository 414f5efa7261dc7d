"""The wheel's contents and entry points. `make check-install` runs it in fresh environments."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import geofuse
from benchmarks.scenes import read
from tests.support.project import ROOT, pip_install


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return pip_install(ROOT, tmp_path_factory.mktemp("site"))


def rio(site, *arguments):
    # The entry point is the wheel's; the code is the checkout's, whose kernels are compiled already.
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, site)))}
    command = [sys.executable, "-c", "from rasterio.rio.main import main_group; main_group(prog_name='rio')"]
    return subprocess.run([*command, *map(str, arguments)], env=variables, capture_output=True, text=True)


def test_the_wheel_holds_every_file_of_the_package_and_its_type_marker(site):
    def files(folder):
        return {
            path.relative_to(folder) for path in folder.rglob("*.*") if not {"__pycache__", ".DS_Store"} & {*path.parts}
        }

    assert files(site / "geofuse") == files(ROOT / "geofuse")
    assert (site / "geofuse" / "py.typed").is_file()


def test_rio_runs_the_same_job_and_adds_nothing_to_standard_error(site, pair, tmp_path, out):
    result = rio(site, "geofuse", "pansharpen", pair.pan, pair.ms, "-o", out, "--method", "brovey", "--json")
    assert (json.loads(result.stdout)["method"], result.stderr) == ("brovey", "")
    direct = geofuse.pansharpen(pair.pan, pair.ms, tmp_path / "direct.tif", method="brovey")
    np.testing.assert_array_equal(read(out), read(direct.path))


def test_rio_keeps_the_exit_status_of_wrong_usage(site):
    result = rio(site, "geofuse", "restore", "image.tif")
    assert result.returncode == 2
    assert "rio geofuse restore" in result.stderr
