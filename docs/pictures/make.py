"""Take the manual's screenshots, of the demo's scene: python docs/pictures/make.py [report] [qgis]

It needs playwright, chromium, QGIS and xvfb-run, and the geofuse program on the PATH.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

HERE = Path(__file__).resolve().parent
METHODS = "calibrated,gsa,brovey,interpolate"


def report(folder: Path) -> None:
    command = ["geofuse", "compare", "pan.tif", "ms.tif", "-o", "report.html", "--methods", METHODS]
    subprocess.run(command, cwd=folder, check=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.goto((folder / "report.html").as_uri())
        viewer = page.wait_for_selector("#inspect[aria-busy=false]").bounding_box()
        area = {"x": 0, "y": 0, "width": 1280, "height": viewer["y"] + viewer["height"] + 12}
        page.screenshot(path=HERE / "report.jpg", quality=80, full_page=True, clip=area)


def qgis(folder: Path) -> None:
    subprocess.run([sys.executable, HERE.parents[1] / "plugins/qgis/build.py", folder / "plugin.zip"], check=True)
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1440x800x24 -dpi 96"]
    options = ["--nologo", "--noversioncheck", "--profiles-path", folder, "--code", HERE / "in_qgis.py"]
    variables = os.environ | {"PICTURE": str(HERE / "qgis.jpg")}
    subprocess.run([*screen, "qgis", *options], cwd=folder, env=variables, check=True, timeout=120)


def main(*wanted: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["geofuse", "demo", "."], cwd=folder, check=True)
        for take in (report, qgis):
            if not wanted or take.__name__ in wanted:
                take(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
