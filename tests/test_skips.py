"""In CI a skipped test fails, wherever the skip comes from."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from tests.support.project import ROOT

SKIPPING = """
import pytest

def test_passing(): pass
def test_in_a_fixture(data): pass
def test_in_the_body(): pytest.skip("here")
@pytest.mark.skipif(True, reason="marked")
def test_by_a_mark(): pass
@pytest.mark.xfail(run=False)
def test_never_run(): pass
"""


@pytest.mark.parametrize(("setting", "status", "outcomes"), [("1", 1, {"error", "failure"}), ("", 0, {"skipped"})])
def test_a_skip_fails_only_where_ci_asks_for_it(tmp_path, setting, status, outcomes):
    (tmp_path / "test_some.py").write_text(SKIPPING)
    (tmp_path / "test_all.py").write_text("import pytest\npytest.importorskip('absent_library')\n")
    variables = {"GEOFUSE_FAIL_ON_SKIP": setting, "GEOFUSE_DATA": str(tmp_path / "absent"), "PYTHONPATH": str(ROOT)}
    variables |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    options = "-p", "tests.conftest", "--continue-on-collection-errors", "--junitxml=report.xml"
    done = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=tmp_path, env=os.environ | variables)
    cases = {case.get("name"): case for case in ElementTree.parse(tmp_path / "report.xml").iter("testcase")}
    assert (done.returncode, len(cases.pop("test_passing")), len(cases)) == (status, 0, 5)
    assert {case[0].tag for case in cases.values()} == outcomes
