"""The loop that learns from scratch, on an env that shows it nothing but reset and step."""

import json
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest

import don_gym
from don_gym import agents
from don_gym.agents.learning.journal import Journal
from don_gym.agents.learning.support import support_of
from don_gym.data.recording.recorder import Step

TASK = don_gym.Task(lambda x, u: -((x[0] - 2) ** 2), dt=0.1, start=(0, 4))
BRIEF = {"task": TASK, "rounds": 2, "steps": 60_000, "progress": False}
NEEDS_REPEAT = pytest.mark.skipif(not hasattr(gym.wrappers, "RepeatAction"), reason="needs a newer Gymnasium")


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


class Valves(Tank):
    """The tank behind three settings of a valve, with a level in a Dict, a stated dt, and a lid at 4.5."""

    observation_space = gym.spaces.Dict({"level": Tank.observation_space})
    action_space, dt = gym.spaces.Discrete(3, start=1), 0.1

    def reset(self, **options):
        return {"level": super().reset(**options)[0]}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        inflow = [0.0, 5.0, 2.0][action - 1]
        self.x, self.age, self.taken = inflow + (self.x - inflow) * np.exp(-0.1), self.age + 1, self.taken + 1
        reward = 1 - 0.1 * float(self.x[0] - 2) ** 2
        return {"level": self.x.astype(np.float32)}, reward, bool(self.x[0] > 4.5), self.age == 40, {}


def returned(env, policy, seed):
    (seen, _), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        seen, reward, terminated, truncated, _ = env.step(policy.predict(seen, deterministic=True)[0])
        total, over = total + reward, terminated or truncated
    return total


@NEEDS_REPEAT
def test_it_needs_no_task_and_counts_repeated_steps_of_discrete_actions_under_float64(tmp_path):
    env, rounds = gym.wrappers.RepeatAction(Valves(), 2), []
    with jax.enable_x64():
        policy = agents.learn(env, 201, out=tmp_path, callback=rounds.append, **BRIEF | {"task": None})
    assert env.unwrapped.taken == policy.history["true_steps"] == 200 and len(rounds) == 2
    assert policy.history["curve"][-1]["seconds"] == pytest.approx(20)
    assert policy.env_kwargs["dt"] == pytest.approx(0.2)
    trial = policy.history["trial"]
    assert trial["earned"] == pytest.approx(trial["promised"], rel=0.02) and not policy.history["warnings"]
    loaded = agents.learn(env, 201, out=tmp_path, **BRIEF | {"task": None})
    assert env.unwrapped.taken == 200
    # Far below the set point it opens the valve wide, and far above it shuts it.
    assert [loaded.predict({"level": np.float32([level])})[0] for level in (0.2, 3.9)] == [2, 1]
    earned = np.mean([returned(env, loaded, seed) for seed in range(20)])
    assert earned > 39 and policy.history["return"] == pytest.approx(earned, rel=0.02)
    with pytest.raises(don_gym.InputError, match="wrappers"):
        agents.learn(Valves(), 400, out=tmp_path, **BRIEF | {"task": None})


def test_it_warns_when_the_policy_earns_other_than_was_promised(caplog):
    class Leaking(Tank):
        def step(self, action):
            self.x = self.x - 3 * (self.taken >= 22)
            return super().step(action)

    history = agents.learn(Leaking(), 24, **BRIEF).history
    assert history["trial"]["steps"] == 2 and history["trial"]["earned"] < history["trial"]["promised"] - 0.1
    assert "promised" in history["warnings"][0] and caplog.messages == history["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
        lambda env: gym.wrappers.TransformObservation(env, lambda seen: -seen[::-1], None),
        lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    ],
)
def test_a_policy_for_our_own_wrapped_env_earns_there_what_was_promised(wrap):
    env = wrap(gym.make("TruePendulum-v0"))
    policy = agents.learn(env, 400, progress=False)
    earned = np.mean([returned(env, policy, seed) for seed in range(100)])
    assert earned > -200 and policy.history["return"] == pytest.approx(earned, rel=0.25)


@pytest.mark.parametrize(
    ("wrap", "arguments", "cause"),
    [
        (gym.wrappers.NormalizeObservation, {}, "update_running_mean"),
        (lambda env: gym.wrappers.DelayObservation(env, 1), {}, "DelayObservation"),
        pytest.param(lambda env: gym.wrappers.RepeatAction(env, 10), {}, "80 or more", marks=NEEDS_REPEAT),
        (lambda env: gym.wrappers.TransformAction(env, np.negative, None), {"task": TASK}, "TransformAction"),
        (lambda env: env, {"task": don_gym.Task(TASK.reward, move_cost=1.0)}, "move cost"),
        (lambda env: env, {"callback": 3}, "callback"),
        (lambda env: env, {"rollouts": 3}, "rollout"),
    ],
)
def test_what_cannot_work_is_refused_before_a_step(wrap, arguments, cause):
    env = gym.make("TruePendulum-v0")
    env.unwrapped.step = None
    with pytest.raises(don_gym.InputError, match=cause):
        agents.learn(wrap(env), 50, **arguments)


def test_a_journal_of_format_1_is_continued(tmp_path):
    path, header = tmp_path / "steps.jsonl", {"format": "don_gym.journal", "format_version": 1, "run": {}}
    line = {"state": [0.0], "action": [1.0], "dt": 0.1, "next_state": [0.1], "reward": 2.0, "first": True}
    path.write_text(f"{json.dumps(header)}\n{json.dumps(line)}\n")
    steps = [
        Step([0.0], [1.0], 0.1, [0.1], 2.0, first=True),
        Step([0.1], [1.0], 0.2, [0.3], 1.0, True, true_steps=2),
    ]
    with closing(Journal(path, {})) as journal:
        journal.add(steps[1])
    with closing(Journal(path, {})) as journal:
        assert journal.steps == steps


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
    first.add(Step([0.0], [1.0], 0.1, [0.1], 0.0, first=True))
    with pytest.raises(don_gym.InputError, match="Another run"):
        Journal(tmp_path / "steps.jsonl", {}, afresh=True)
    first.close()
    assert len((tmp_path / "steps.jsonl").read_text().splitlines()) == 2


@pytest.mark.slow
def test_the_command_learns_the_true_pendulum(cli, play, tmp_path):
    result = cli("learn", "TruePendulum-v0", "--true-steps", 100, "--rounds", 2, "--out", tmp_path, "--json")
    assert result.code == 0 and json.loads(result.out)["true_steps"] == 100
    assert play("TruePendulum-v0", agents.load(tmp_path), state=[0.0, 0.0])[0] > -500


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["FrozenLake-v1"], "Discrete"),
        (["Nothing-v0"], "Nothing"),
        (["Pendulum-v1", "--task", "absent.py:TASK"], "no task file"),
        (["DeepONet-v0"], "needs arguments"),
        (["Pendulum-v1", "--task", f"{Path(__file__)}:OTHER"], "Its tasks: TASK"),
    ],
)
def test_mistakes_are_named_before_any_step(cli, tmp_path, arguments, cause):
    result = cli("learn", *arguments, "--true-steps", 50, "--out", tmp_path / "run")
    assert result.code == 2 and cause in result.err and not (tmp_path / "run").exists()


def test_the_support_follows_states_that_move_together():
    rng = np.random.default_rng(0)
    along = rng.uniform(-1, 1, 2000)
    seen = np.column_stack([along, 100 * along + rng.normal(0, 0.5, 2000), np.full(2000, 7.0)])
    support = support_of(seen)
    assert support.excess(seen).max() < 1e-9
    inside_the_box, on_the_line = support.excess(np.array([[0.5, -50, 7], [0.123, 12.3, 7]]))
    assert inside_the_box > 5 and on_the_line == 0
