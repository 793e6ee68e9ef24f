"""The agents' targets at full budget, as the benchmarks measure them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def benchmark(name, *args):
    script = Path(__file__).parents[2] / "benchmarks" / f"{name}.py"
    return subprocess.run([sys.executable, script, *args], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("algo", ["svg", "sac"])
def test_trained_on_a_surrogate_it_meets_the_four_targets_as_predicted(algo):
    printed = benchmark("policies", "--algos", algo)
    assert printed.count("(meets") == 4
    assert max(map(float, re.findall(r"gap (\S+) %", printed))) < 1


@pytest.mark.parametrize(
    ("task", "least"), [("Pendulum", 9), ("PredatorPrey", 4), ("CartPole", 4), ("CartPoleSwingUp", 4)]
)
def test_learn_keeps_its_budget_in_most_seeds(task, least):
    assert int(re.search(r"(\d+) of", benchmark("learning", "tasks", "--envs", task))[1]) >= least


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Pendulum-v1", "Reacher-v5", "InvertedDoublePendulum-v5"])
def test_learn_needs_no_task(env_id):
    printed = benchmark("learning", "gymnasium", "--envs", env_id, "--agents", "learn")
    found = sorted(tuple(map(float, pair)) for pair in re.findall(r": (\S+) \(target (\S+)\)", printed))
    assert len(found) == 3 and found[1][0] >= found[1][1]


def test_learn_solves_gymnasiums_own_envs():
    found = re.findall(r": (\S+) \(target (\S+)\)", benchmark("learning", "formulas", "--seeds", "0"))
    assert [float(score) >= float(target) for score, target in found] == [True, True]


@pytest.mark.parametrize("algo", ["svg", "sac"])
def test_an_agent_that_picks_its_dt_acts_a_fifth_as_often_for_nearly_the_same_return(algo, tmp_path):
    printed = benchmark("policies", "--algos", algo, "--when-to-act", tmp_path / "plot.png")
    points = [tuple(map(float, point)) for point in re.findall(r"(\S+) decisions, (\S+)", printed)]
    assert points[4][0] == 200 and any(n <= 40 and earned >= 1.1 * points[4][1] for n, earned in points[:4])


def test_mpc_meets_the_pendulums_target():
    assert (
        float(re.match(r"Pendulum: (\S+);", benchmark("model_based", "mpc", "--tasks", "Pendulum"))[1])
        >= -165
    )
