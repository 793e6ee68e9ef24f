"""Policies from twins on their originals, and ``compare`` and sweeps with any env as the truth."""

import json
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from gymnasium.wrappers import NormalizeObservation, RescaleAction, RescaleObservation

import don_gym
from don_gym import InputError, agents
from don_gym.agents.evaluation.any_env import states_showing
from don_gym.agents.evaluation.sweep.job import attempt
from don_gym.agents.evaluation.sweep.plan import read_plan
from don_gym.agents.policies.actor import Actor
from don_gym.data.spaces import Columns
from don_gym.envs.setup import make_setup
from don_gym.twins import learn_task

LINE = Box(-9, 9, (1,))
SPACES = {
    "Box": (Box(-1, 3, (1,)), Box(-9, 9, (2,), np.float64)),
    "Discrete": (Discrete(3, start=-1), Dict(position=LINE, speed=LINE)),
    "MultiDiscrete": (MultiDiscrete([3, 2]), Tuple([LINE, LINE])),
}


class Puck(gym.Env):
    """A pushed mass that should stay in the middle of a table."""

    dt = 0.1

    def __init__(self, kind):
        self.action_space, self.observation_space = SPACES[kind]
        self.actions, self.shown = Columns(self.action_space), Columns(self.observation_space)
        self.pushes = np.array([1.0, 0, -1, 0.2])[: self.actions.size]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.5, 0.5, 2)
        return self.shown.unflatten(self.x), {}

    def step(self, action):
        assert action in self.action_space
        push = self.actions.flatten(action) @ self.pushes
        self.x = self.x + np.array([0.1 * self.x[1] + 0.005 * push, 0.1 * push])
        return self.shown.unflatten(self.x), float(1 - self.x[0] ** 2), bool(abs(self.x[0]) > 1), False, {}


for name in SPACES:
    gym.register(f"Puck{name}-v0", Puck, max_episode_steps=20, kwargs={"kind": name})


@pytest.fixture(scope="module")
def twins(linear):
    def twin(kind):
        data, pushes = don_gym.collect(f"Puck{kind}-v0", 1000, resets=20), Puck(kind).pushes
        names = {"state_names": data.state_names, "action_names": data.action_names}
        return learn_task(data, linear([[0, 1], [0, 0]], [0 * pushes, pushes], 0.1, **names))

    return {kind: twin(kind) for kind in SPACES}


def linear_policy(setup, gains, output=None):
    layer = np.array(gains, float), np.zeros(len(gains[0]))
    actor = Actor(
        (layer,), "relu", False, len(gains[0]), np.zeros(len(gains)), np.ones(len(gains)), output=output
    )
    return agents.Policy._trained_on(setup, "linear", actor, {})


def braking(model):
    pushes = np.array([1.0, 0, -1, 0.2])[: len(model.action_names)]
    return linear_policy(make_setup(model=model), -np.outer([2, 2], pushes))


@pytest.mark.parametrize("kind", SPACES)
def test_a_policy_moves_from_the_twin_to_the_original_and_compare_pairs_them(twins, kind, play, tmp_path):
    policy, env = agents.load(braking(twins[kind]).save(tmp_path)), gym.make(f"Puck{kind}-v0")
    summary = agents.compare(policy, f"Puck{kind}-v0", 4, seed=2).summary
    assert summary["true"]["values"] == pytest.approx([play(env, policy, seed)[0] for seed in range(2, 6)])
    assert summary["surrogate"]["values"] == pytest.approx(summary["true"]["values"], abs=1e-3)
    assert max(summary["error_by_state"]["p90"]) < 1e-4
    many = gym.make_vec(f"Puck{kind}-v0", 3)
    actions = policy.predict(many.reset(seed=0)[0])[0]
    assert actions in many.action_space
    np.testing.assert_allclose(policy.to_input(actions), env.unwrapped.actions.flatten(actions), atol=1e-6)


def test_an_agent_trains_on_a_twin_and_gives_valid_actions(twins, play):
    arguments = {"model": twins["MultiDiscrete"]}
    policy = agents.train("DeepONet-v0", "sac", 0, arguments, 16, progress=False, n_envs=2, batch_size=8)
    assert play("PuckMultiDiscrete-v0", policy)[1] > 1 and np.isfinite(policy.history["return"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("algo", ["ppo", "sac", "td3", "svg", "mpc"])
def test_each_agent_solves_the_original_from_its_twin(twins, algo, kind):
    steps = {"ppo": 120_000, "sac": 10_000, "td3": 10_000}.get(algo)
    policy = agents.train("DeepONet-v0", algo, 0, {"model": twins[kind]}, steps, progress=False)
    assert agents.compare(policy, f"Puck{kind}-v0", 20).summary["true"]["mean"] > 18.5  # of at most 20


def test_a_wrong_twin_shows_on_the_page(twins, linear, cli, tmp_path):
    right = twins["Discrete"]
    wrong = replace(right, weights=linear([[0, 1], [0, 0]], [[0, 0, 0], [2, 0, -2]], 0.1).weights)
    arguments = (
        "--model",
        wrong.save(tmp_path / "model"),
        "--horizon",
        0.5,
        "--episodes",
        3,
        "--out",
        tmp_path / "out",
        "--json",
    )
    summary = json.loads(cli("compare", "PuckDiscrete-v0", *arguments).out)
    assert summary["error_by_state"]["p90"][1] > 0.1 and summary["state_names"] == ["position", "speed"]
    assert "PuckDiscrete-v0 under random actions" in (tmp_path / "out" / "comparison.html").read_text()


def test_a_policys_action_range_stands_for_the_envs(play):
    setup, gains = make_setup("Pendulum", horizon=1), [[0.1], [-1], [-0.3]]
    plain, shifted = linear_policy(setup, gains), linear_policy(setup, gains, output=[[0.0], [1.0]])
    stock = SimpleNamespace(
        action_space=Box(-2, 2, (1,)), predict=lambda seen, **_: (2 * plain.predict(seen)[0], None)
    )
    env = RescaleAction(gym.make("TruePendulum-v0", horizon=1), np.float32(0), np.float32(1))
    earned = [play(env, shifted, seed)[0] for seed in range(3)]
    stepped = gym.wrappers.TransformReward(env, lambda reward: reward)
    for policy, truth in [(shifted, "Pendulum"), (stock, "Pendulum"), (plain, env), (shifted, stepped)]:
        summary = agents.compare(policy, truth, 3, env_kwargs={"horizon": 1}).summary
        assert (
            summary["true"]["values"] == pytest.approx(earned, rel=1e-4) and summary["gap"]["relative"] < 1e-3
        )


def test_states_are_found_behind_their_observations():
    setup = make_setup("Pendulum")
    states = np.random.default_rng(0).uniform([-3, -8], [3, 8], (50, 2))
    found = states_showing(setup, setup.rules.observe(states))[0]
    np.testing.assert_allclose(setup.rules.observe(found), setup.rules.observe(states), atol=1e-6)


def test_a_truth_that_does_not_fit_is_refused_before_a_step(twins):
    policy = braking(twins["Box"])
    for arguments, cause in [
        ((policy, "PuckDiscrete-v0"), "The observations of the policy or model are"),
        ((policy, RescaleObservation(gym.make("PuckBox-v0"), -1.0, 1.0)), "with its wrappers"),
        ((policy, NormalizeObservation(gym.make("PuckBox-v0"))), "update_running_mean"),
        ((None, "PuckBox-v0"), "needs a twin"),
        ((policy, "PuckBox-v0", 2, 0, None, {"agent_dt": True}), "keeps its own time"),
        ((policy, "Puk-v0"), "Cannot make"),
    ]:
        with pytest.raises(InputError, match=cause):
            agents.compare(*arguments)


def test_a_sweep_scores_a_twin_on_its_original(twins, tmp_path, monkeypatch):
    twins["Discrete"].save(tmp_path / "twin")
    plan = tmp_path / "plan.toml"
    plan.write_text('seeds = 1\nepisodes = 3\n[tasks.puck]\nmodel = "twin"\ntruth = "PuckDiscrete-v0"')
    policy = braking(twins["Discrete"])
    monkeypatch.setattr("don_gym.agents.evaluation.sweep.job.train", lambda *_: policy)
    result = json.loads(attempt(read_plan(plan)[0], False)["result.json"])
    assert result["return"] == agents.compare(policy, "PuckDiscrete-v0", 3).summary["true"]["mean"]
    assert result["scored_on"] == "true env" and result["return"] > result["random_return"]
    plan.write_text(plan.read_text().replace("PuckDiscrete", "PuckBox"))
    with pytest.raises(InputError, match="task puck"):
        read_plan(plan)
