"""Build the zip that QGIS installs, with the package's version: python plugins/qgis/build.py OUT.zip"""

import re
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

PLUGIN = Path(__file__).resolve().with_name("geofuse_provider")
ROOT = PLUGIN.parents[2]


def build(out: Path) -> Path:
    (version,) = re.findall(r'^__version__ = "(.+)"', (ROOT / "geofuse" / "__init__.py").read_text("utf-8"), re.M)
    metadata = (PLUGIN / "metadata.txt").read_text("utf-8")
    out.parent.mkdir(parents=True, exist_ok=True)
    with ZipFile(out, "w", ZIP_DEFLATED) as archive:
        archive.writestr(f"{PLUGIN.name}/metadata.txt", f"{metadata}version={version}\n")
        for path in sorted([*PLUGIN.glob("*.py"), *PLUGIN.glob("*.svg"), ROOT / "LICENSE"]):
            archive.write(path, f"{PLUGIN.name}/{path.name}")
    return out


if __name__ == "__main__":
    print(build(Path(sys.argv[1])))
