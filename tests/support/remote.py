"""Starting tests/support/server.py, and keeping GDAL from asking any other."""

import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from geofuse.io.files import fetch, retry
from tests.support.project import ROOT
from tests.support.server import KEY, PASSWORD, QUERY, USER


@dataclass
class Server:
    root: Path
    host: str

    def url(self, mode, name):
        login, query = f"{USER}:{PASSWORD}@" * (mode == "login"), f"?{QUERY}" * mode.startswith(("signed", "broken"))
        return f"s3://bucket/{name}" if mode == "bucket" else f"http://{login}{self.host}/{mode}/{name}{query}"

    def counts(self, mode):
        """Return them, and count afresh."""
        with build_opener(ProxyHandler({})).open(f"http://{self.host}/counts/{mode}") as answer:
            return json.load(answer)


@contextmanager
def serving(root):
    command = [sys.executable, ROOT / "tests" / "support" / "server.py", root]
    fetch._gdal().VSICurlClearCache()  # GDAL remembers where a bucket was, which is an earlier server
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield Server(root, f"127.0.0.1:{int(process.stdout.readline())}")
        finally:
            process.kill()


def confine_to(server, monkeypatch):
    for key in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_NO_SIGN_REQUEST", "AWS_ENDPOINT_URL", "GDAL_HTTP_PROXY"):
        monkeypatch.delenv(key, raising=False)
    s3 = {"AWS_S3_ENDPOINT": server.host, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "FALSE"}
    s3 |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": "dummy"}
    s3 |= {"AWS_EC2_METADATA_DISABLED": "true"}
    s3 |= {"CPL_AWS_EC2_API_ROOT_URL": f"http://{server.host}"}  # where GDAL would ask, were the keys ever missing
    for key, value in (s3 | {"no_proxy": "127.0.0.1", "GDAL_HTTP_RETRY_DELAY": "0.001"}).items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(retry, "PAUSES", [0] * len(retry.PAUSES))
