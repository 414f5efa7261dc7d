"""The commands and the Python in the README and the manual, run on small scenes under the names that they use."""

import re
import shlex
import shutil
from pathlib import Path

import click
import pytest

import geofuse
from benchmarks.scenes import degrade, read, write
from benchmarks.superres import film
from geofuse.cli import main
from tests.support import products
from tests.support.cli import run
from tests.support.project import ROOT
from tests.support.scenes import landscape

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need another machine or another package, so only their options are checked.
ELSEWHERE = re.compile(r"://|--method hpf")


def blocks(language):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S))
        if "geofuse" in block
    ]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("manual"), landscape((128, 160), 3)
    bands = degrade(truth, 4, 0.3)
    for name in ("PAN", "pan", "sharp", "reference"):
        write(folder / f"{name}.tif", truth.mean(axis=0))
    for name, pixels in {"MS": bands, "ms": bands, **dict(zip(("RED", "GREEN", "BLUE"), bands, strict=True))}.items():
        write(folder / f"{name}.tif", pixels, 4)
    write(folder / "moving.tif", degrade(truth, 1, 0.5, (1.2, 0.4)))
    write(folder / "band.tif", truth[0], 20)
    write(folder / "truth.tif", truth)
    write(folder / "fused.tif", truth)
    for number, frame in enumerate(film(truth[0], count=3)[0], start=1):
        write(folder / f"frame{number}.tif", frame, 2)
    for name in ("DOWNLOAD", "CBERS_4A_WPM", "scene", "downloads/one"):
        products.wpm(folder / name)
    products.maxar(folder / "QUICKBIRD_ORDER", parts=True)
    products.cbers2b(folder / "2b")
    for camera in ("HRC", "CCD"):
        shutil.make_archive(folder / camera, "zip", folder / "2b" / camera.lower())
    (folder / "scenes.csv").write_text("input\nband.tif\n")
    (folder / "more.csv").write_text("input\nscene\n")
    return folder


@pytest.fixture
def there(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))


@pytest.mark.parametrize("block", blocks("sh"))
def test_commands_run_as_written(there, block):
    for line in re.findall(r"^(?:rio )?geofuse (.*)", block, re.M):
        name, *words = shlex.split(line, comments=True)
        if ELSEWHERE.search(line):
            main.commands[name].make_context(name, words, click.Context(main))
            continue
        if "-o" in words and (out := Path(words[words.index("-o") + 1])).is_file():
            out.unlink()  # a block may show several ways to one output
        result = run(name, *words)
        assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")
@pytest.mark.parametrize("block", blocks("python"))
def test_python_runs_as_written(there, block):
    Path("fused.tif").unlink()
    pan, ms, truth = (read(Path(f"{name}.tif")) for name in ("pan", "ms", "truth"))
    exec(block, {"__name__": "manual", "geofuse": geofuse, "pan": pan[0], "ms": ms, "image": pan[0], "truth": truth})


def test_every_page_is_in_the_manuals_contents():
    assert set(re.findall(r"\w+\.md", (ROOT / "mkdocs.yml").read_text())) == {page.name for page in PAGES[1:]}
