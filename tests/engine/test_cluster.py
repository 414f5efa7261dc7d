"""A real cluster on this machine: a scheduler, and workers in processes of their own."""

import os
import socket
import sys
import time
import zipfile
from contextlib import closing

import cloudpickle
import numpy as np
import pytest
import rioxarray
from click.testing import CliRunner
from distributed import Client, LocalCluster

import geofuse
from benchmarks.scenes import read, write
from geofuse.cli import main
from geofuse.engine import cluster
from geofuse.methods import registry
from tests.support.batches import QUICK, statuses
from tests.support.batches import scene as small_scene
from tests.support.scenes import corner, landscape, make_pair, valid_of

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "silence_logs": 100}


@pytest.fixture(scope="module")
def shared_client():
    with LocalCluster(n_workers=2, **LOCAL) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """With two workers, even after a test has killed one: its nanny is slow to replace it, and sometimes never does."""
    try:
        shared_client.wait_for_workers(2, timeout=15)
    except TimeoutError:
        shared_client.cluster.scale(len(shared_client.cluster.worker_spec) + 1)
        shared_client.wait_for_workers(2, timeout=120)
    return shared_client


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """With a collar that only the client has looked for."""
    scene = make_pair(tmp_path_factory.mktemp("cluster"), shift=(2.6, -1.7))
    write(scene.pan, read(scene.pan) * ~corner((256, 288)))
    return scene


@pytest.fixture(scope="module")
def on_threads(scene):
    return geofuse.pansharpen(scene.pan, scene.ms, scene.pan.with_name("threads.tif"), tile_size=64).path


def assert_same(first, second):
    np.testing.assert_array_equal(read(first), read(second))
    np.testing.assert_array_equal(valid_of(first), valid_of(second))


@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_a_cluster_gives_the_pixels_of_threads(client, scene, on_threads, tmp_path, out, monkeypatch, name):
    with zipfile.ZipFile(tmp_path / "product.zip", "w") as archive:
        archive.write(scene.ms, "scene_MS.tif")
    monkeypatch.chdir(tmp_path)  # the workers stay where they were
    monkeypatch.setattr("geofuse.io.output.packing.Packer.prepare", None)  # the client computes no tile
    arguments = ["pansharpen", os.path.relpath(scene.pan), "product.zip", "-o", f"results/{name}", "--tile-size", "64"]
    result = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert_same(out.with_name(name), on_threads)
    assert not list(out.parent.rglob(".geofuse-*"))


def test_a_borrowed_client_stays_open_and_whole_blocks_come_compressed(client, scene, tmp_path, out):
    options = {"restore": "pocs", "psf_sigma": 0.7, "tile_size": 256, "cog": True}
    options["creation_options"] = {"BLOCKSIZE": 128}
    geofuse.pansharpen(scene.pan, scene.ms, out, scheduler=client, **options)
    assert_same(out, geofuse.pansharpen(scene.pan, scene.ms, tmp_path / "threads.tif", **options).path)
    assert client.submit(abs, -1).result() == 1


def test_workers_share_a_batch_and_give_the_pixels_of_one_machine(client, tmp_path, monkeypatch):
    for seed, name in enumerate("abcd"):
        small_scene(tmp_path / "tree" / name, seed)
    (tmp_path / "tree" / "d" / "ms.tif").write_bytes(b"no image")
    monkeypatch.chdir(tmp_path)  # the workers stay where they are

    def executed(dask_worker):
        return dask_worker.state.executed_count

    before = client.run(executed)
    spread = geofuse.batch("tree", "spread", scheduler=client.scheduler.address, **QUICK)
    assert sum(count > before[worker] for worker, count in client.run(executed).items()) > 1
    alone = geofuse.batch("tree", "alone", **QUICK)
    assert statuses(spread) == statuses(alone) == {"a": "done", "b": "done", "c": "done", "d": "failed"}
    for name in "abc":
        assert_same(f"spread/{name}.tif", f"alone/{name}.tif")
    assert geofuse.batch("tree", "spread", resume=True, **QUICK)["skipped"] == 3


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")
def test_arrays_and_lazy_results_are_computed_on_a_cluster_too(client, scene, on_threads):
    options = {"tile_size": 64}
    with rioxarray.open_rasterio(scene.pan, chunks=100) as pan, rioxarray.open_rasterio(scene.ms) as ms:
        lazy = geofuse.pansharpen(pan, ms, **options)
        np.testing.assert_array_equal(lazy.compute(scheduler=client), read(on_threads))
        plain = geofuse.pansharpen(pan.values, ms.values, ratio=4, scheduler=client, **options)
        with pytest.raises(geofuse.OptionError, match="lazy"):
            geofuse.pansharpen(pan, ms, scheduler=client)
    np.testing.assert_array_equal(plain, read(on_threads))


@pytest.mark.parametrize("others", [0, 8])
def test_fast_workers_wait_for_a_slow_client_and_all_take_part(client, others):
    client.run(cluster._call, geofuse.__version__, abs, 0)  # each worker has imported it
    drawn, workers = [], set()
    with cluster.connect(client) as connected:
        other_jobs = [connected.share(abs) for _ in range(others)]  # as on a cluster that a team shares
        client.gather(other_jobs)
        job = connected.share(lambda _: os.getpid())
        held_before = set(client.futures)
        items = (drawn.append(item) or item for item in range(40))
        for done, (_, worker) in enumerate(connected.map(job, items)):
            time.sleep(0.005)
            assert len(drawn) - done <= 6
            assert len(set(client.futures) - held_before) <= 7
            workers.add(worker)
    assert (done, len(workers)) == (39, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows removes no open file")
def test_an_input_that_the_workers_cannot_see_is_named(client, scene, tmp_path, out):
    image = write(tmp_path / "in.tif", read(scene.pan))

    def hide(done, total):
        image.unlink()

    with pytest.raises(geofuse.InputError, match=r"in\.tif: no such file.*on a worker"):
        geofuse.restore(image, out, scheduler=client, progress=hide)
    assert not list(out.parent.iterdir())


def test_workers_with_another_version_are_refused(client, scene, out, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(geofuse.GeofuseError, match=r"not 0\.0\.1"):
        geofuse.restore(scene.pan, out, scheduler=client)


@pytest.mark.parametrize("name", ["out.tif", "out.vrt"])
def test_a_worker_killed_in_the_run_loses_nothing(client, scene, on_threads, out, name):
    before = client.run(os.getpid)

    def kill(done, total):
        if done == 3:
            holder, *_ = next(who for key, who in client.who_has().items() if "job" in str(key) and who)
            os.kill(before[holder], 9)

    out = geofuse.pansharpen(
        scene.pan, scene.ms, out.with_name(name), tile_size=64, scheduler=client, progress=kill
    ).path
    assert_same(out, on_threads)
    assert not list(out.parent.rglob(".geofuse-*"))
    assert len(set(before.values()) - set(client.run(os.getpid, on_error="ignore").values())) == 1


def test_a_run_that_loses_its_scheduler_says_so_and_can_be_resumed_on_threads(scene, tmp_path, out, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    image, options = write(tmp_path / "in.tif", np.tile(read(scene.pan), (4, 3))), {"tile_size": 256, "psf_sigma": 1}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as local:

        def close(done, total):
            if done == 2:
                local.close()

        with pytest.raises(geofuse.GeofuseError, match="scheduler was lost"):
            geofuse.restore(image, out, scheduler=local.scheduler_address, resume=True, progress=close, **options)
    assert geofuse.restore(image, out, resume=True, **options).resumed >= 2 / 16
    assert_same(out, geofuse.restore(image, tmp_path / "unbroken.tif", **options).path)


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_an_error_before_any_work(scene, out, monkeypatch, listens):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with closing(socket.socket()) as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        result = CliRunner().invoke(main, ["restore", str(scene.pan), "-o", str(out), "--scheduler", address])
    assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1)
    assert f"{address}: no dask scheduler answers" in result.stderr
    assert not list(out.parent.iterdir())


def test_a_wrong_scheduler_or_a_missing_package_is_explained(scene, out, monkeypatch):
    with pytest.raises(geofuse.OptionError, match="tcp://"):
        geofuse.restore(scene.pan, out, scheduler="threads")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(geofuse.GeofuseError, match="pip install distributed"):
        geofuse.restore(scene.pan, out, scheduler="threads")


@pytest.mark.parametrize("job", ["pansharpen", "restore"])
def test_every_method_can_be_sent_to_a_worker(tmp_path, out, monkeypatch, job):
    assert registry.names(job)
    pair = make_pair(tmp_path, landscape((64, 160)))

    def sent(task, write, tiles, *_):
        copied = cloudpickle.loads(cloudpickle.dumps(task))
        np.testing.assert_array_equal(copied(tiles[0]).pixels, task(tiles[0]).pixels)
        raise KeyboardInterrupt

    monkeypatch.setattr("geofuse.engine.executor.run_tiles", sent)
    for method in registry.names(job):
        with pytest.raises(KeyboardInterrupt):
            getattr(geofuse, job)(*[pair.pan, pair.ms][job == "restore" :], out, method=method, tile_size=32)
