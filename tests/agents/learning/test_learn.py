"""The loop that learns from scratch, on an env that shows it nothing but reset and step."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import don_gym
from don_gym import agents
from don_gym.agents.learning.journal import Journal, Step

TASK = don_gym.Task(lambda x, u: -((x[0] - 2) ** 2), dt=0.1, start=(0, 4))
BRIEF = {"task": TASK, "rounds": 2, "steps": 60_000, "progress": False}


class Tank(gym.Env):
    """dx/dt = u - x with u from 0 to 5, and no info. It writes down each step, and may be killed in one."""

    observation_space, action_space = gym.spaces.Box(-10, 10, (1,)), gym.spaces.Box(0, 5, (1,))

    def __init__(self, diary=None, killed_at=None):
        self.diary, self.killed_at, self.taken = diary, killed_at, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(0, 4, 1), 0
        return self.x.astype(np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        if self.taken == self.killed_at:
            signal.raise_signal(signal.SIGKILL)
        self.x, self.age, self.taken = action + (self.x - action) * np.exp(-0.1), self.age + 1, self.taken + 1
        if self.diary:
            with open(self.diary, "a") as file:
                print(float(action[0]), file=file)
        return self.x.astype(np.float32), -0.1 * float(self.x[0] - 2) ** 2, False, self.age == 40, {}


def test_it_spends_its_budget_exactly_and_acts_in_the_envs_own_range(play):
    env = Tank()
    policy = agents.learn(env, 24, **BRIEF)
    assert env.taken == 24 and [point["steps"] for point in policy.history["curve"]] == [12, 24]
    np.testing.assert_allclose(policy.model.step([1.0], [3.0], 0.1), 3 - 2 * np.exp(-0.1), atol=2e-3)
    play(env, policy)
    assert env.x[0] == pytest.approx(2, abs=0.1)
    action = policy.predict([1.9])[0]
    np.testing.assert_allclose(policy.to_input(action), action, rtol=1e-6)


def test_a_killed_run_goes_on_with_no_step_lost_or_repeated(tmp_path):
    out, diary = tmp_path / "run", tmp_path / "diary"
    code = (
        f"import runpy; t = runpy.run_path({__file__!r}); "
        f"t['agents'].learn(t['Tank']({str(diary)!r}, 7), 24, out={str(out)!r}, **t['BRIEF'])"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    with (out / "steps.jsonl").open("a") as file:
        file.write('{"state": [1.')  # as a kill in the middle of a line leaves it
    env = Tank(diary)
    policy = agents.learn(env, 24, out=out, **BRIEF)
    kept = [json.loads(line)["action"][0] for line in (out / "steps.jsonl").read_text().splitlines()[1:]]
    assert env.taken == 17
    np.testing.assert_allclose(kept, np.loadtxt(diary), atol=1e-6)
    assert (out / "curve.png").read_bytes().startswith(b"\x89PNG")

    assert agents.learn(env, 24, out=out, **BRIEF).predict([1.0])[0] == policy.predict([1.0])[0]
    assert env.taken == 17
    assert agents.learn(env, 32, out=out, **BRIEF).history["true_steps"] == 32
    assert env.taken == 25
    for arguments, cause in [({"true_steps": 32, "seed": 1}, "another run"), ({"true_steps": 16}, "already")]:
        with pytest.raises(don_gym.InputError, match=cause):
            agents.learn(env, out=out, **arguments, **BRIEF)


def test_two_runs_cannot_share_a_journal(tmp_path):
    first = Journal(tmp_path / "steps.jsonl", {})
    first.add(Step([0.0], [1.0], 0.1, [0.1], 0.0, True))
    with pytest.raises(don_gym.InputError, match="Another run"):
        Journal(tmp_path / "steps.jsonl", {}, afresh=True)
    first.close()
    assert len((tmp_path / "steps.jsonl").read_text().splitlines()) == 2


def test_the_command_learns_the_true_pendulum(cli, play, tmp_path):
    result = cli("learn", "TruePendulum-v0", "--true-steps", 100, "--rounds", 2, "--out", tmp_path, "--json")
    assert result.code == 0 and json.loads(result.out)["true_steps"] == 100
    assert play("TruePendulum-v0", agents.load(tmp_path), state=[0.0, 0.0])[0] > -500


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Pendulum-v1"], "--task"),
        (["Nothing-v0"], "Nothing"),
        (["Pendulum-v1", "--task", "absent.py:TASK"], "no task file"),
        (["CartPole-v1", "--task", f"{Path(__file__)}:TASK"], "vector of real numbers"),
        (["Pendulum-v1", "--task", f"{Path(__file__)}:OTHER"], "Its tasks: TASK"),
    ],
)
def test_mistakes_are_named_before_any_step(cli, tmp_path, arguments, cause):
    result = cli("learn", *arguments, "--true-steps", 50, "--out", tmp_path / "run")
    assert result.code == 2 and cause in result.err and not (tmp_path / "run").exists()
