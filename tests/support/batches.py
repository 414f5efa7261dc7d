"""Small scenes for a batch, and what it records of them."""

import json

from tests.support.scenes import landscape, make_pair

QUICK = {"method": "brovey", "align": "none"}


def scene(folder, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    return make_pair(folder, landscape((64, 80), seed=seed))


def statuses(document):
    return {one["name"]: one["status"] for one in document["scenes"]}


def record(folder, name):
    return json.loads((folder / "geofuse-records" / f"{name}.json").read_text())
