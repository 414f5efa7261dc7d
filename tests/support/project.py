"""The checkout, and installing its packages."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "plugins" / "example-method"


def pip_install(project, target):
    options = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"
    subprocess.run([sys.executable, "-m", "pip", "install", *options, "--target", target, project], check=True)
    return target
