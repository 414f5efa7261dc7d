"""Build the zip that QGIS installs, with the package's version.

The QGIS plugin repository also requires an email address, a tracker and a repository. Give all three, or none.
"""

import argparse
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

PLUGIN = Path(__file__).resolve().with_name("geofuse_provider")
ROOT = PLUGIN.parents[2]
_REQUIRED = "email", "tracker", "repository"


def build(out: Path, contacts: Mapping[str, str]) -> Path:
    (version,) = re.findall(r'^__version__ = "(.+)"', (ROOT / "geofuse" / "__init__.py").read_text("utf-8"), re.M)
    # QGIS and its repository read the file with configparser, to which a lone % is an error.
    added = "".join(f"{key}={value.replace('%', '%%')}\n" for key, value in {"version": version, **contacts}.items())
    out.parent.mkdir(parents=True, exist_ok=True)
    with ZipFile(out, "w", ZIP_DEFLATED) as archive:
        archive.writestr(f"{PLUGIN.name}/metadata.txt", (PLUGIN / "metadata.txt").read_text("utf-8") + added)
        for path in sorted([*PLUGIN.glob("*.py"), *PLUGIN.glob("*.svg"), ROOT / "LICENSE"]):
            archive.write(path, f"{PLUGIN.name}/{path.name}")
    return out


def _email(text: str) -> str:
    if not re.fullmatch(r"[^@\s]+@[^@\s]+\.[^@\s]+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not an email address.")
    return text


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://[^/\s]\S*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a web address. Give one that starts with https://.")
    return text


def main(*arguments: str) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="OUT.zip")
    parser.add_argument("--email", type=_email, help="the maintainer's")
    parser.add_argument("--tracker", type=_url, metavar="URL", help="where users report bugs")
    parser.add_argument("--repository", type=_url, metavar="URL", help="where the source is")
    parser.add_argument("--homepage", type=_url, metavar="URL", help="by default the repository")
    given = parser.parse_args(arguments)
    contacts = {key: value for key in (*_REQUIRED, "homepage") if (value := getattr(given, key))}
    if not contacts:
        print("To publish this zip, build it with an email, a tracker and a repository.", file=sys.stderr)
    elif missing := [key for key in _REQUIRED if key not in contacts]:
        parser.error(f"the QGIS plugin repository also requires: {', '.join(missing)}.")
    else:
        contacts.setdefault("homepage", given.repository)  # an upload without one fails the check of its links
    print(build(given.out, contacts))


if __name__ == "__main__":
    main(*sys.argv[1:])
