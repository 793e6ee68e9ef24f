import json
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import don_gym
from don_gym import InputError, agents
from don_gym.envs.sb3 import VecEnv

SHORT = {"horizon": 1.0}


@pytest.fixture(scope="module")
def poor():
    """The shipped pendulum with spoiled weights, and a domain that episodes leave."""
    model = don_gym.load("pendulum")
    domain = model.domain.copy()
    domain[:, 1] = -1, 1
    return replace(model, weights={key: 1.01 * value for key, value in model.weights.items()}, domain=domain)


@pytest.fixture(scope="module")
def policy(poor):
    return agents.train("DeepONetPendulum-v0", env_kwargs={"model": poor, **SHORT}, steps=200, progress=False)


def by_hand(env, act, seeds):
    returns, inside = [], []
    for seed in seeds:
        (observation, _), total, over = env.reset(seed=seed), 0.0, False
        while not over:
            observation, reward, _, over, info = env.step(act(observation))
            total += reward
            inside.append(info["in_domain"])
        returns.append(total)
    return returns, np.mean(inside)


def test_the_figures_equal_those_of_plain_loops_and_scipy(policy, poor):
    def act(observation):
        return policy.predict(observation, deterministic=True)[0]

    summary = agents.compare(policy, "Pendulum", episodes=12, seed=3).summary
    true, _ = by_hand(gym.make("TruePendulum-v0", **SHORT), act, range(3, 15))
    learned, inside = by_hand(gym.make("DeepONetPendulum-v0", model=poor, **SHORT), act, range(3, 15))
    assert summary["true"]["values"] == pytest.approx(true)
    assert summary["surrogate"]["values"] == pytest.approx(learned)
    assert summary["true"]["interval"] == pytest.approx(stats.ttest_1samp(true, 0).confidence_interval())
    paired = stats.ttest_rel(learned, true).confidence_interval()
    assert summary["gap"]["interval"] == pytest.approx(paired, abs=1e-3)
    assert summary["gap"]["relative"] == pytest.approx(abs(np.mean(learned) / np.mean(true) - 1), abs=1e-5)
    assert 0 < summary["outside_domain"] == pytest.approx(1 - inside)


def test_random_actions_tell_a_poor_model_from_a_good_one(poor):
    good, bad = (
        agents.compare(None, "Pendulum", 20, model=m, env_kwargs=SHORT).summary for m in (None, poor)
    )
    assert good["true"]["values"] == bad["true"]["values"]
    drifts = [summary["error_by_time"]["same_actions"]["median"] for summary in (good, bad)]
    assert max(drifts[0]) < 1e-3 < drifts[1][-1] and drifts[1][-1] > 3 * drifts[1][0]
    assert (np.array(bad["error_by_dt"]["median"]) > 10 * np.array(good["error_by_dt"]["median"])).all()


def test_a_stock_model_acts_through_its_normalisation():
    envs = VecNormalize(VecEnv("DeepONetPendulum-v0", 2))
    agent = PPO("MlpPolicy", envs, n_steps=32, n_epochs=2, learning_rate=0.03, seed=0).learn(64)

    def act(observation):
        return agent.predict(envs.normalize_obs(observation), deterministic=True)[0]

    summary = agents.compare(agent, "Pendulum", 3, env_kwargs=SHORT).summary
    true, _ = by_hand(gym.make("TruePendulum-v0", **SHORT), act, range(3))
    assert summary["policy"] == "PPO" and summary["true"]["values"] == pytest.approx(true, rel=1e-5)
    with pytest.raises(InputError, match="observation_space has shape"):
        agents.compare(agent, "PredatorPrey")


def test_mistakes_are_named(policy):
    for arguments, cause in [
        ((policy, "pendulum"), "Did you mean 'Pendulum'"),
        ((policy, "PredatorPrey"), "trained for Pendulum"),
        (("run", "Pendulum"), "agents.load"),
        ((None, "Pendulum", 0), "episodes must be"),
        ((policy, "Pendulum", 5, 0, None, {"agent_dt": True}), "trained with agent_dt=False"),
    ]:
        with pytest.raises(InputError, match=cause):
            agents.compare(*arguments)


def test_the_command_writes_a_self_contained_page_and_overwrites_nothing(policy, cli, tmp_path):
    arguments = ["compare", "Pendulum", "--policy", policy.save(tmp_path / "run"), "--episodes", 4]
    out = tmp_path / "out"
    printed = json.loads(cli(*arguments, "--out", out, "--json").out)
    saved, page = json.loads((out / "comparison.json").read_text()), Path(printed["page"]).read_text()
    assert saved.items() <= printed.items() and saved["format_version"] == 1
    assert f"{saved['true']['mean']:.5g}" in page and 'class="warning"' in page
    assert re.findall(r'(?:src|href)="([^;"]*)', page) == ["data:image/gif", *["data:image/png"] * 3]
    with Image.open(out / "side_by_side.gif") as animation:
        assert animation.n_frames == 21 and animation.width == 2 * animation.height
    assert cli(*arguments, "--out", out).code == 2
    with pytest.raises(InputError, match="already exists"):
        agents.compare(None, "Pendulum", 2, env_kwargs=SHORT).save(out)


def test_one_episode_that_terminates_is_enough(cli, tmp_path):
    result = cli("compare", "CartPole", "--episodes", 1, "--out", tmp_path)
    saved = json.loads((tmp_path / "comparison.json").read_text())
    assert "random actions" in result.out and saved["true"]["terminated"] == 1
    assert saved["gap"]["interval"] == [None, None]


@pytest.mark.slow
def test_the_quick_demo_takes_a_fresh_folder_and_says_what_it_is(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/demo-1").mkdir(parents=True)
    result = cli("demo", "--quick")
    assert "smoke run" in result.out and str(Path("runs/demo-2/comparison.html").absolute()) in result.out
    fresh, trained_on = don_gym.load("runs/demo-2/model.safetensors"), agents.load("runs/demo-2").model
    assert fresh.step([1, 1], [1], 0.05) == pytest.approx(trained_on.step([1, 1], [1], 0.05), abs=1e-12)
    assert not any(Path("runs/demo-1").iterdir())
