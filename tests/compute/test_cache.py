"""The cache of machine code: whatever state it is in, a run gets the right answer."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from don_gym.compute import native
from don_gym.compute.native import Kernel

SOURCE = "def total(pair, row, gain):\n    return gain * (pair[0][row, 1] + pair[1][0])\n"
ARGUMENTS = (np.arange(6.0).reshape(3, 2), np.array([10], np.uint8)), 2, 0.5
RUN = """
import sys, numpy as np
from don_gym.compute.native import Kernel
pair = np.arange(6.0).reshape(3, 2), np.array([10], np.uint8)
print(Kernel("tiny:total")(pair, 2, 0.5), "numba" in sys.modules)
"""


@pytest.fixture(scope="module")
def first_runs(tmp_path_factory):
    """Two processes that start at once on an empty cache, under the user's own Numba settings."""
    folder = tmp_path_factory.mktemp("first")
    (folder / "tiny.py").write_text(SOURCE)
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)}

    def run(setting):
        command = [sys.executable, "-c", RUN]
        return subprocess.run(command, cwd=folder, env=env | {setting: "1"}, capture_output=True, text=True)

    with ThreadPoolExecutor() as pool:
        return list(pool.map(run, ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK"])), list(folder.glob("don_gym/*"))


@pytest.fixture
def compilations(first_runs, tmp_path, monkeypatch):
    """An empty cache, and a compiler that lists its calls and hands out the code made before."""
    code, calls = first_runs[1][0].read_bytes()[32:], []
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(native, "_compile", lambda *request: calls.append(request) or code)
    return calls


def start():
    assert Kernel("tiny:total")(*ARGUMENTS) == 7.5


def test_two_first_runs_at_once_work_and_leave_one_file(first_runs):
    runs, files = first_runs
    for run in runs:
        assert run.stdout.split() == ["7.5", "False"], run.stderr
    assert len(files) == 1


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-50], lambda x: x[:200] + b"\xff" * 9 + x[209:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(compilations, tmp_path, damage):
    start()
    start()
    assert len(compilations) == 1
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    start()
    start()
    assert len(compilations) == 2


def test_changed_source_is_compiled_again(compilations, tmp_path):
    start()
    (tmp_path / "tiny.py").write_text(SOURCE + "\n")
    start()
    assert len(compilations) == 2


def test_a_full_disk_leaves_no_file_behind(compilations, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    start()
    assert not list(tmp_path.glob("*/don_gym/*"))


@pytest.mark.parametrize(("blocked", "needed"), [(["chosen"], 1), (["chosen", "user"], 2)])
def test_a_read_only_install_uses_the_users_folder_or_none(compilations, tmp_path, blocked, needed):
    for name in blocked:  # a file where the folder would go stops even the superuser
        (tmp_path / name).touch()
    start()
    start()
    assert len(compilations) == needed


@pytest.mark.slow
def test_a_python_that_cannot_start_another_compiles_for_itself(tmp_path, monkeypatch):
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    start()
