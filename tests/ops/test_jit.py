"""Kernels are compiled once, kept on disk, and run by later processes without numba."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytest

from geofuse.ops import filters, jit, kernel_cache, machine_code
from geofuse.ops.jit import inline, kernel

SCRIPT = """
import sys, numpy as np
from geofuse.cli.console import console
from geofuse.ops.jit import kernel

@kernel
def total(values, count):
    copy = np.empty(count)
    for at in range(count):
        copy[at] = values[at]
    return copy[0] + copy[count - 1], count

with console(False, False):
    print(total(np.arange(3.0), 3), total(np.arange(4, dtype=sys.argv[1]), 4), "numba" in sys.modules)
try:
    total(np.arange(3.0), -1)
except ValueError as error:
    print(error)
"""
STEP = 1


class Line(NamedTuple):
    values: np.ndarray
    slope: np.float32


@inline
def _stepped(value):
    return value + STEP


def _step(value):
    return _stepped(value)


def _first(values):
    return values[0]


def _exponential(value):
    return np.exp(value)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setattr(kernel_cache, "_personal", lambda: [tmp_path / "personal"])
    return tmp_path


def stored(folder):
    return sorted(folder.rglob("*.kernel"))


def forbid_compiling(monkeypatch):
    monkeypatch.setattr(jit._Kernel, "_for_numba", lambda _: pytest.fail("compiled again"))


def test_only_the_first_run_says_that_it_compiles_and_a_warm_one_imports_no_numba(tmp_path):
    def run(dtype, **settings):
        environment = os.environ | settings | {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT, dtype], env=environment, capture_output=True, text=True)
        return done.stdout.splitlines(), done.stderr.splitlines()

    said = ["Compiling for this machine. Later runs start faster."]
    assert run("float64") == (["(2.0, 3) (3.0, 4) True", refused := "negative dimensions not allowed"], said)
    # numba joins code that is already loaded. Its settings for the user's own code change nothing.
    assert run("uint8", NUMBA_DISABLE_JIT="1") == (["(2.0, 3) (3.0, 4) True", refused], [])
    assert run("uint8", NUMBA_NUM_THREADS="7") == (["(2.0, 3) (3.0, 4) False", refused], [])


def test_each_type_and_layout_gets_its_own_code_but_read_only_arrays_and_numpys_numbers_do_not(cache):
    @kernel
    def last(line, at):
        return line.values[at] * line.slope

    values, two = np.arange(6.0), np.float32(2)
    assert last(Line(values, two), 2) == 4
    values.flags.writeable = False
    assert last(Line(values, two), np.int64(3)) == 6
    assert len(stored(cache)) == 1
    assert last(Line(values[::2], two), 2) == 8
    assert last(Line(values.astype(np.int16), two), 5) == 10


def test_an_edited_constant_of_a_helper_and_another_processor_compile_again(cache, monkeypatch):
    assert kernel(_step)(1) == 2
    monkeypatch.setitem(globals(), "STEP", 5)
    monkeypatch.setitem(globals(), "_stepped", inline(_stepped.function))
    assert kernel(_step)(1) == 6
    monkeypatch.setattr(machine_code, "platform", lambda: "another")
    assert kernel(_step)(1) == 6
    assert len(stored(cache)) == 3


@pytest.mark.parametrize("module", ["jit.py", "lanes_compiler.py", "machine_code.py"])
def test_a_release_that_compiles_or_stores_in_another_way_compiles_again(cache, monkeypatch, module):
    kernel(_first)(np.ones(1))
    release = shutil.copytree(Path(jit.__file__).parent, cache / "ops", ignore=shutil.ignore_patterns("__pycache__"))
    (release / module).write_text("another")
    monkeypatch.setattr(jit, "__file__", str(release / "jit.py"))
    monkeypatch.setattr(jit, "_tools", jit._tools.__wrapped__)
    kernel(_first)(np.ones(1))
    assert len(stored(cache)) == 2


def test_a_call_that_llvm_adds_is_linked_to_the_function_that_numba_would_take(cache, monkeypatch):
    from llvmlite import binding as llvm

    assert kernel(_exponential)(1.0) == pytest.approx(np.e)
    linked = {}
    monkeypatch.setattr(llvm, "add_symbol", linked.__setitem__)
    kernel(_exponential)(1.0)
    assert linked["exp"] == sys.modules["numba._helperlib"].c_helpers["exp"]


@pytest.mark.parametrize(("mode", "used"), [(0o1777, None), (0o775, b"code")])
def test_another_users_folder_is_shunned_only_where_anyone_could_have_made_it(cache, monkeypatch, mode, used):
    kernel_cache.write("a.kernel", b"code")
    (cache / "chosen").chmod(mode)
    assert kernel_cache.read("a.kernel") == b"code"
    monkeypatch.setattr(kernel_cache, "_trusted_users", set)
    monkeypatch.setattr(Path, "parents", property(lambda path: [path.parent]))  # the test itself runs in /tmp
    assert kernel_cache.read("a.kernel") == used


def test_a_damaged_file_is_replaced(cache, monkeypatch):
    kernel(_first)(np.ones(1))
    (file,) = stored(cache)
    file.write_bytes(file.read_bytes()[:-500] + bytes(500))
    assert kernel(_first)(np.full(1, 7.0)) == 7
    forbid_compiling(monkeypatch)
    assert kernel(_first)(np.full(1, 8.0)) == 8


def test_a_folder_that_cannot_be_written_gives_way_to_the_users_own(cache, monkeypatch):
    (cache / "chosen").touch()
    kernel(_first)(np.ones(1))
    assert [file.parent.name for file in stored(cache)] == ["personal"]
    forbid_compiling(monkeypatch)
    assert kernel(_first)(np.full(1, 8.0)) == 8


def test_without_any_folder_a_kernel_runs_and_no_faster_start_is_promised(cache, caplog):
    (cache / "chosen").touch(), (cache / "personal").touch()
    with caplog.at_level("INFO", "geofuse.compile"):
        assert kernel(_first)(np.ones(1)) == 1
    assert caplog.messages == ["Compiling for this machine. To keep the result, set NUMBA_CACHE_DIR to a folder."]


@pytest.mark.parametrize("changed", ["_address", "_target"])
def test_numba_itself_runs_a_kernel_if_its_internals_have_changed(cache, monkeypatch, changed):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(cache))
    monkeypatch.setattr(machine_code, changed, lambda *_: 1)
    assert kernel(_first)(np.full(1, 7.0)) == 7
    assert list(cache.rglob("*.nbi"))


def test_a_kernel_lets_other_threads_run(cache):
    @kernel
    def wait(flags, spins):
        flags[0] = 1
        for spin in range(spins):
            flags[2 + spin % 2] += 1  # which may alias, so that the flag is read each time
            if flags[1 + spin // spins]:
                return True
        return False

    flags = np.zeros(4, np.int64)

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    wait(np.zeros(4, np.int64), 1)
    (other := threading.Thread(target=answer)).start()
    answered = wait(flags, 10**10)
    other.join()
    assert answered


def test_a_kernel_travels_to_a_worker_by_name():
    assert pickle.loads(cloudpickle.dumps(filters.separable)) is filters.separable
