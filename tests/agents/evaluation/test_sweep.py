"""Sweeps, on local processes and on a Ray head and worker on loopback."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import don_gym
from don_gym import agents
from don_gym.agents.evaluation.sweep import statistics
from don_gym.agents.evaluation.sweep.plan import read_plan

PLAN = """
algorithms = ["mpc"]
seeds = 2
episodes = 3
[tasks.Pendulum]
[tasks.mine]
model = "mine.safetensors"
target = { x1 = 1.5 }
[timings.brief]
horizon = 1
"""


@pytest.fixture
def plan(tmp_path):
    don_gym.load("predator_prey").save(tmp_path / "mine.safetensors")
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def sweep_with_a_kill(plan, is_worker, *flags, env=None, parent=None):
    """Run the command, and kill the first of the ``parent``'s workers, by default the command's own."""
    command = [sys.executable, "-m", "don_gym", "sweep", plan, "--out", plan.parent / "out", "--json", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=env) as process:
        killed = False
        while not killed and process.poll() is None:
            time.sleep(0.02)
            with suppress(psutil.Error):
                for child in psutil.Process(parent or process.pid).children(recursive=True):
                    if not killed and is_worker(" ".join(child.cmdline())):
                        child.kill()
                        killed = True
        printed = process.communicate(timeout=300)[0]
    assert killed and process.returncode == 0
    return json.loads(printed)


def test_a_killed_run_is_retried_a_finished_one_kept_and_a_failed_one_spoils_nothing(cli, plan):
    out = plan.parent / "out"
    first = sweep_with_a_kill(plan, lambda line: "spawn_main" in line)
    assert len(first["runs"]) == 4 and not first["failed"]
    assert [group["scored_on"] for group in first["groups"]] == ["true env", "model"]
    policy = agents.load(out / "runs" / first["runs"][0])
    scored = agents.compare(policy, "Pendulum", 3).summary["true"]["mean"]
    assert first["groups"][0]["returns"][0] == pytest.approx(scored)

    written = {path: path.stat().st_mtime_ns for path in out.glob("runs/*/*")}
    plan.write_text(PLAN + "[timings.refused]\nagent_dt = true\n")  # mpc cannot pick its dt
    result = cli("sweep", plan, "--out", out, "--json")
    second = json.loads(result.out)
    assert (result.code, second["reused"], len(second["failed"])) == (1, 4, 4)
    assert second["groups"] == first["groups"] and "own dt" in (out / "index.html").read_text()
    assert written == {path: path.stat().st_mtime_ns for path in out.glob("runs/*/*")}


@pytest.mark.slow
def test_learning_curves_and_tensorboard_logs(cli, plan):
    pytest.importorskip("tensorboard")
    plan.write_text('tasks = ["Pendulum"]\nalgorithms = ["ppo"]\nseeds = [7]\nsteps = 9000\nepisodes = 2')
    result = cli("sweep", plan, "--out", plan.parent / "out", "--tensorboard", "--json")
    curve = json.loads(result.out)["groups"][0]["curve"]
    assert curve["steps"][-1] >= 9000 and len(curve["iqm"]) == len(curve["steps"])
    assert (plan.parent / "out" / "curves.png").exists()
    assert len(list(plan.parent.glob("out/runs/*seed7*/tensorboard/*/events.*"))) == 1


NODES = """
import sys
from ray.cluster_utils import Cluster

cluster, size = Cluster(), {"num_gpus": 0, "object_store_memory": 10**8, "node_ip_address": "127.0.0.1"}
cluster.add_node(num_cpus=0, include_dashboard=False, **size)
cluster.add_node(num_cpus=2, **size)
print(cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""


@pytest.fixture
def cluster():
    """A head that takes no tasks and a worker node: the address, the environment and their parent's pid."""
    pytest.importorskip("ray")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        # A declared provider keeps Ray from asking cloud metadata services where it is running.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        env = os.environ | {"HOME": home, "RAY_TMPDIR": home, "RAY_USAGE_STATS_ENABLED": "0"}
        env |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # which means loopback only, on Linux too
        env |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        env["RAY_worker_niceness"] = "0"  # or other tests would starve the workers
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", NODES], env=env, cwd=home, **pipes) as nodes:
            address = nodes.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            yield address, env, nodes.pid


@pytest.mark.slow
def test_ray_runs_what_local_processes_run_and_retries_a_killed_worker(cluster, plan):
    address, env, node = cluster
    found = sweep_with_a_kill(
        plan, lambda line: "ray::Pendulum" in line, "--ray", address, env=env, parent=node
    )
    assert len(found["runs"]) == 4 and not found["failed"]
    model = don_gym.load("predator_prey")
    problem = {"model": model, "task": don_gym.Task.hold(model, {"x1": 1.5}), "horizon": 1}
    here = agents.train("DeepONet-v0", "mpc", 0, problem)
    there = agents.load(plan.parent / "out" / "runs" / found["runs"][2])
    np.testing.assert_array_equal(there.predict([2.0, 2.0])[0], here.predict([2.0, 2.0])[0])


def test_a_run_carries_its_model_and_a_changed_model_is_a_new_run(plan):
    before = read_plan(plan)
    assert before[2].model == (plan.parent / "mine.safetensors").read_bytes()
    assert str(plan.parent) not in repr(before[2].recipe)
    changed = don_gym.load("predator_prey")
    changed.weights["branch/out/bias"] = changed.weights["branch/out/bias"] + 1e-3
    changed.save(plan.parent / "mine.safetensors", overwrite=True)
    assert [a.name == b.name for a, b in zip(before, read_plan(plan), strict=True)] == [True] * 2 + [
        False
    ] * 2


def test_the_interquartile_mean_by_hand_and_its_intervals_coverage():
    assert statistics.estimate([np.array([1000, 1, 2, 3]), np.array([4, 5, 6, -1000])])["iqm"] == 3.5
    assert statistics.estimate([np.array([2.0])]) == {"iqm": 2.0, "interval": None}
    draws = np.random.default_rng(0).standard_normal((100, 30))
    low, high = np.transpose([statistics.estimate([runs])["interval"] for runs in draws])
    assert 0.88 <= np.mean((low < 0) & (high > 0)) <= 0.99


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932"])
def test_a_plan_as_windows_saves_it(plan, encoding):
    clean = read_plan(plan)
    plan.write_text("# 作業" + PLAN, encoding=encoding, newline="\r\n")
    assert read_plan(plan) == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('tasks = ["Pendulm"]', "'Pendulum'"),
        ('tasks = ["Pendulum"]\nalgoritms = ["sac"]', "'algorithms'"),
        ('tasks = ["Pendulum"]\nseeds = [1, 1]', "twice"),
        ('tasks = ["Pendulum"]\n[timings.a]\ndt = -1', "timing a"),
        ('tasks = ["Pendulum"]\n[timings."../a"]', "letters"),
        ("tasks = [", "not a TOML file"),
        ("", "tasks"),
    ],
)
def test_mistakes_are_named_before_any_run(cli, plan, text, cause):
    plan.write_text(text)
    result = cli("sweep", plan, "--out", plan.parent / "out")
    assert result.code == 2 and cause in result.err and not (plan.parent / "out").exists()
