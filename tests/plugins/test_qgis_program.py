"""The part of the QGIS plugin that needs no QGIS, against the real program. `make test-qgis` tests the rest."""

import ast
import configparser
import os
import shutil
import subprocess
import sys
import time
from zipfile import ZipFile

import numpy as np
import pytest

import geofuse
from benchmarks.scenes import read, write
from geofuse.cli.console import console
from plugins.qgis.build import build, main
from plugins.qgis.geofuse_provider import program
from tests.support.project import ROOT
from tests.support.scenes import landscape


class Feedback:
    def __init__(self, cancel_from=None):
        self.percents, self.warnings, self.cancel_from = [], [], cancel_from
        self.setProgress, self.pushWarning = self.percents.append, self.warnings.append

    def isCanceled(self):
        return self.cancel_from is not None and max(self.percents, default=-1) >= self.cancel_from


def run(job, inputs, options, feedback=None):
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from geofuse.cli import main; main()"
    words = program.arguments(job, list(map(str, inputs)), options)
    return program.run(sys.executable, ["-c", code, *words], feedback or Feedback())


def test_a_run_gives_its_progress_its_warnings_and_its_document(pair, tmp_path, out, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(pair.pan, name := "--São $(José) & 'b'.tif")
    options = [("--out", out), ("--tile-size", 144), ("--noise", 0), ("--sensor", ""), ("--overwrite", False)]
    np.savetxt("off centre.txt", [[0, 1, 1], [0, 2, 1], [0, 0, 0]])  # which is warned of
    document = run("restore", [name], [*options, ("--psf-file", "off centre.txt")], feedback := Feedback())
    assert feedback.percents == [0, 25, 50, 75, 100]
    assert feedback.warnings == document["warnings"] != []
    direct = geofuse.restore(pair.pan, "direct.tif", noise=0, psf_file="off centre.txt")
    np.testing.assert_allclose(read(out), read(direct.path), atol=1)


@pytest.mark.parametrize("cancel_from", [-1, 1], ids=["at the start", "among the tiles"])
def test_a_cancel_stops_the_work_and_leaves_only_the_earlier_output(tmp_path, out, cancel_from):
    image = write(tmp_path / "large.tif", np.tile(landscape(count=1), (10, 10)))
    out.write_text("an earlier result")
    options = [("--out", out), ("--overwrite", True), ("--tile-size", 32), ("--threads", 1)]
    with pytest.raises(program.Cancelled):
        run("restore", [image], options, Feedback(cancel_from))
    assert (list(out.parent.iterdir()), out.read_text()) == ([out], "an earlier result")


def test_a_cancel_holds_even_if_a_library_swallows_the_interrupt(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOFUSE_CANCEL_FILE", str(tmp_path / "cancel"))
    with pytest.raises(SystemExit, match="1"), console(True, False) as screen:
        with pytest.raises(KeyboardInterrupt):
            (tmp_path / "cancel").touch()
            for _ in range(3000):
                time.sleep(0.01)
        screen.progress(0, 1)


def test_a_name_beyond_the_code_page_of_a_pipe_is_shown_and_warned_of(pair, tmp_path):
    image = shutil.copy(pair.pan, tmp_path / "北京.tif")
    variables = os.environ | {"PYTHONIOENCODING": "cp1252", "GEOFUSE_PROGRESS": "lines"}
    command = [sys.executable, "-m", "geofuse", "restore", image, "-o", tmp_path / "北京 restored.tif"]
    done = subprocess.run([*command, "--dtype", "uint8"], env=variables, cwd=ROOT, capture_output=True, check=True)
    assert b"?? restored.tif" in done.stdout
    assert "北京.tif" in done.stderr.decode()


def test_failures_are_told_in_the_programs_words(out):
    with pytest.raises(program.ProgramError, match=r"^--method nope: there is no such restore method"):
        run("restore", ["image.tif"], [("--out", out), ("--method", "nope")])
    with pytest.raises(program.ProgramError, match=r"(?s)exit status 2.*--from-the-future"):
        run("restore", ["image.tif"], [("--from-the-future", True)])
    with pytest.raises(program.ProgramError, match="Check its path"):
        program.run(sys.executable, ["-c", "print('another program')"], Feedback())


def test_the_variables_of_qgis_do_not_reach_the_program(monkeypatch):
    foreign = "PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH"
    for name in (*foreign, "PROJECT"):
        monkeypatch.setenv(name, "of QGIS")
    seen = program.run(sys.executable, ["-c", "import json, os; print(json.dumps(dict(os.environ)))"], Feedback())
    assert not set(foreign) & set(seen)
    assert seen["PROJECT"] == "of QGIS"


def test_the_program_is_found_by_the_setting_or_the_path_or_else_explained(tmp_path, monkeypatch):
    for name in ("PATH", "HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    with pytest.raises(program.ProgramError, match="pip install"):
        program.locate("")
    with pytest.raises(program.ProgramError, match="Correct its path"):
        program.locate(str(tmp_path))
    (found := tmp_path / ("geofuse.exe" if os.name == "nt" else "geofuse")).touch(0o755)
    assert program.locate(None) == program.locate(f' "{found}" ') == str(found)


@pytest.mark.parametrize("text", ["a=1 b=2,3", " a = 1;b=2, 3\n", "a=1|b=2,3"])
def test_pairs_may_be_typed_loosely(text):
    assert program.pairs(text) == ["a=1", "b=2,3"]


def metadata_in(path):
    metadata = configparser.ConfigParser()
    with ZipFile(path) as archive:
        metadata.read_string(archive.read("geofuse_provider/metadata.txt").decode())
    return metadata["general"]


def test_the_zip_has_the_contacts_that_it_was_given_and_no_others(tmp_path):
    given = {"email": "a@example.org", "tracker": "https://example.org/?q=a%20b", "repository": "https://example.org"}
    main(str(out := tmp_path / "plugin.zip"), *(f"--{key}={value}" for key, value in given.items()))
    assert (given | {"homepage": given["repository"]}).items() <= metadata_in(out).items()
    main(str(out))
    assert not {*given, "homepage"} & set(metadata_in(out))


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("--email=a@example.org", "requires: tracker, repository"),
        ("--email=a@example.org\nname=b", "not an email address"),
        ("--tracker=example.org", "not a web address"),
    ],
)
def test_contacts_that_the_plugin_repository_would_refuse_give_no_zip(tmp_path, capsys, given, said):
    with pytest.raises(SystemExit):
        main(str(tmp_path / "plugin.zip"), given)
    assert said in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_zip_is_one_folder_with_the_version_and_needs_nothing_installed(tmp_path):
    with ZipFile(build(tmp_path / "plugin.zip", {})) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {"geofuse_provider"}
        sources = [archive.read(name) for name in archive.namelist() if name.endswith(".py")]
    assert metadata_in(archive.filename)["version"] == geofuse.__version__
    nodes = [node for source in sources for node in ast.walk(ast.parse(source, feature_version=(3, 9)))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    assert {name.split(".")[0] for name in modules} - sys.stdlib_module_names == {"qgis", "processing"}
