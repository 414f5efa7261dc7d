"""Install geofuse as users do, each way into a fresh environment outside the checkout, and run it there.

wheel, sdist, git   run `geofuse demo` and `rio geofuse`; git installs the last commit
lowest, newest      run the tests on the lowest declared versions of the dependencies, or on the newest
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RUNTIME_EXTRAS = "distributed", "xarray"


class Environment:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Linked, as by `python -m venv`: a copy of conda's interpreter would not find its libraries.
        venv.create(folder / "venv", with_pip=True, symlinks=sys.platform != "win32")

    def run(self, program: str, *arguments: str | Path, cwd: Path | None = None) -> None:
        subprocess.run([self._find(program), *arguments], cwd=cwd or self.folder, env=_variables(), check=True)

    def output(self, program: str, *arguments: str) -> bytes:
        return subprocess.check_output([self._find(program), *arguments], cwd=self.folder, env=_variables())

    def install(self, *requirements: str | Path) -> None:
        self.run("python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *requirements)

    def _find(self, program: str) -> Path:
        return self.folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin") / program


def _variables() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [requirement for extra in RUNTIME_EXTRAS for requirement in project["optional-dependencies"][extra]]
    return [requirement.replace(">=", "==") for requirement in (*project["dependencies"], *extras)]


def check_package(environment: Environment, way: str) -> None:
    if way == "git":
        environment.install(f"git+{ROOT.as_uri()}")
    else:
        subprocess.run([sys.executable, "-m", "build", f"--{way}", "-o", environment.folder / "dist", ROOT], check=True)
        environment.install(*(environment.folder / "dist").iterdir())
    demo = json.loads(environment.output("geofuse", "demo", "--json"))
    if not demo["ergas"] < demo["methods"]["interpolate"]["ergas"]:
        sys.exit(f"{way}: the demo's result is no better than interpolation.")
    # These read the data files that the demo does not: the report's templates and the catalogue.
    pair = "geofuse-demo/pan.tif", "geofuse-demo/ms.tif"
    environment.run("geofuse", "compare", *pair, "-o", "report.html", "--methods", "brovey", "--quiet")
    environment.run("rio", "geofuse", "sensors", "--quiet")


def check_versions(environment: Environment, way: str, pytest_arguments: list[str]) -> None:
    environment.install("--editable", f"{ROOT}[test]", *(lowest_versions() if way == "lowest" else []))
    environment.run("python", "-m", "pip", "freeze", "--exclude-editable")
    environment.run("python", "-m", "pytest", *pytest_arguments, cwd=ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("way", choices=["wheel", "sdist", "git", "lowest", "newest"])
    parser.add_argument("pytest_arguments", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        environment = Environment(Path(folder))
        if given.way in ("lowest", "newest"):
            check_versions(environment, given.way, given.pytest_arguments)
        else:
            check_package(environment, given.way)
    print(f"{given.way}: passed")


if __name__ == "__main__":
    main()
