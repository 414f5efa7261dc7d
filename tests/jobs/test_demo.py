import json

import numpy as np

from benchmarks.scenes import read, write
from tests.support.cli import run


def test_demo_scores_both_jobs_and_can_run_again(tmp_path):
    report = json.loads(run("demo", tmp_path, "--json").stdout)
    assert report["ergas"] < 0.8 * report["methods"]["brovey"]["ergas"] < report["methods"]["interpolate"]["ergas"]
    assert report["isnr"] > 3
    np.testing.assert_allclose(report["shift"], report["true_shift"], atol=0.05)
    assert read(tmp_path / "before-after.png").shape == (3, 1032, 1032)
    assert "ERGAS" in run("demo", tmp_path).stdout


def test_demo_does_not_replace_a_users_file(tmp_path):
    own = write(tmp_path / "pan.tif", np.ones((8, 8)))
    assert run("demo", tmp_path).exit_code == 1
    assert list(tmp_path.iterdir()) == [own]
    assert read(own).shape == (1, 8, 8)
