"""The two agents that use the model itself, against the closed form of a linear-quadratic problem."""

import gymnasium as gym
import numpy as np
import pytest

import don_gym
from don_gym import agents
from don_gym.agents.model_based.horizon import plan_steps
from don_gym.agents.model_based.value_gradients import time_returns


@pytest.mark.parametrize("algo", ["svg", "mpc"])
def test_both_come_close_to_the_optimal_cost_and_survive_saving(integrator, play, tmp_path, algo):
    policy = agents.train("DeepONet-v0", algo, env_kwargs=integrator, progress=False)
    env, loaded = gym.make("DeepONet-v0", **integrator), agents.load(policy.save(tmp_path))
    for start in (-900.0, 600.0):
        earned, _ = play(env, policy, state=[start])
        assert 1 <= earned / -((start / 1000) ** 2) < 1.06
        assert play(env, loaded, state=[start])[0] == earned


def test_returns_are_forward_sums():
    reward, keep, value, trace = np.random.default_rng(0).uniform(size=(4, 5, 3)).astype(np.float32)
    found = time_returns(reward, keep, value, trace, value[-1])
    # A λ-return is the mean of the n-step returns, each weighted by the chance that the trace stops there.
    for first in range(5):
        total, summed, discount, alive = 0, 0, 1, 1
        for k in range(first, 5):
            summed, discount = summed + discount * reward[k], discount * keep[k]
            total += alive * (1 - trace[k] if k < 4 else 1) * (summed + discount * value[k])
            alive = alive * trace[k]
        np.testing.assert_allclose(found[first], total, rtol=1e-5)


def test_svg_repeats_under_a_seed(integrator):
    first, again, other = (
        agents.train("DeepONet-v0", "svg", seed, integrator, 5000, progress=False).predict([300.0])[0]
        for seed in (0, 0, 1)
    )
    assert first == again != other


@pytest.mark.slow
def test_a_switch_cost_makes_svg_act_less_often(integrator, play):
    decisions = []
    for cost in (0.0, 0.1):
        problem = integrator | {"dt": (0.05, 1.0), "agent_dt": True, "switch_cost": cost}
        policy = agents.train("DeepONet-v0", "svg", 0, problem, 100_000, progress=False)
        decisions.append(play(gym.make("DeepONet-v0", **problem), policy, state=[900.0])[1])
    assert decisions[1] <= 12 and decisions[0] > decisions[1]


@pytest.mark.slow
def test_svg_learns_on_a_clock_five_times_as_slow(play):
    policy = agents.train("DeepONetPendulum-v0", "svg", env_kwargs={"dt": 0.25}, progress=False)
    assert play(gym.make("TruePendulum-v0", dt=0.25), policy, state=[0.0, 0.0])[0] > -450


def test_a_plan_starts_with_the_envs_step_and_grows_to_fill_the_lookahead():
    np.testing.assert_allclose(plan_steps(0.1, 1.5, 4), [0.1, 0.2, 0.4, 0.8])
    np.testing.assert_allclose(plan_steps(0.1, 0.2, 4), [0.05] * 4)


def test_mpc_swings_the_true_pendulum_up(play):
    env = gym.make("TruePendulum-v0")
    earned, _ = play(env, agents.train("DeepONetPendulum-v0", "mpc"), state=[0.0, 0.0])
    # Hanging still would cost 20π² a second, or 1,974.
    assert earned > -400


@pytest.mark.parametrize(
    ("algo", "arguments", "cause"),
    [
        ("svg", {"rolout": 4}, "rollout"),
        ("svg", {"n_envs": 7}, "multiple"),
        ("mpc", {"samples": 2}, "samples"),
        ("mpc", {"steps": 100}, "not trained"),
        ("mpc", {"env_kwargs": {"agent_dt": True}}, "own dt"),
    ],
)
def test_mistakes_are_named(algo, arguments, cause):
    with pytest.raises(don_gym.InputError, match=cause):
        agents.train("DeepONetPendulum-v0", algo, **arguments)
