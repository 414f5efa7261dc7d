import pytest

from tests.support.batches import scene


@pytest.fixture
def tree(tmp_path):
    for seed, name in enumerate("abc"):
        scene(tmp_path / "tree" / name, seed)
    return tmp_path / "tree"
