"""A user's own task, on a model or on known equations."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import don_gym
from don_gym import InputError, Tableau, Task
from don_gym.systems import System

DECAY = System(lambda x, u: [u[0] - x[0]], ("level",), ("inflow",))


def make(task, model="pendulum", **kwargs):
    return gym.make("DeepONet-v0", model=model, task=task, **kwargs)


def test_reward_and_termination_against_a_closed_form():
    task = Task(
        lambda x, u: x[0],
        dt=2.0,
        start=(1, 1),
        action_limits=(-1, 1),
        terminated=lambda x: x[0] < 0.5,
        terminal_reward=8,
    )
    env = make(task, DECAY, discount_rate=1.0)
    env.reset()
    _, reward, terminated, truncated, info = env.step(np.float32([0]))
    assert (terminated, truncated, info["dt"]) == (True, False, pytest.approx(math.log(2)))
    assert reward == pytest.approx(3 / 8 + 4)


def test_termination_is_seen_even_when_the_state_comes_back_within_the_step():
    env = make(Task(lambda x, u: 1, terminated=lambda x: x[0] > 0.3), dt=1.6)
    env.reset(options={"state": [0, 2]})
    _, _, terminated, _, info = env.step(np.float32([0]))
    assert terminated and info["state"][0] == pytest.approx(0.3, abs=1e-6)


def test_defaults_follow_the_data():
    env, model = make(Task(lambda x, u: -x @ x), render_mode="rgb_array"), don_gym.load("pendulum")
    check_env(env.unwrapped)
    observation, info = env.reset(seed=0)
    assert (model.starts == info["state"]).all(axis=1).any()
    np.testing.assert_allclose(
        observation, [np.cos(info["state"][0]), np.sin(info["state"][0]), info["state"][1]], 1e-6
    )
    assert env.unwrapped.to_input([[-1], [1]]).ravel() == pytest.approx([-2, 2], abs=0.01)


def test_starts_from_a_function():
    env = make(Task(lambda x, u: 0, start=lambda rng: [rng.choice([-1, 1]), 0]))
    assert {env.reset(seed=seed)[1]["state"][0] for seed in range(20)} == {-1, 1}


def test_holding_a_set_point_costs_nothing_there():
    model = don_gym.load("predator_prey")
    env = make(Task.hold(model, {"x2": 3.0}), model, dt=1e-3)
    rewards = []
    for predators in (3.0, 3.0 + model.scaling.spread[1]):
        env.reset(options={"state": [1, predators]})
        rewards.append(env.step(np.float32([0]))[1] / 1e-3 * model.max_step)
    assert rewards == pytest.approx([0, -1], abs=1e-3)
    with pytest.raises(InputError, match="Did you mean 'x2'"):
        Task.hold(model, {"x22": 3.0})


@pytest.mark.parametrize("scheme", ["rk2", "rk4", "euler", Tableau([[0, 0], [0.5, 0]], [0, 1])])
def test_an_envs_scheme_is_the_models(scheme):
    env, model = gym.make("DeepONetPendulum-v0", scheme=scheme, dt=0.25), don_gym.load("pendulum")
    start = env.reset(seed=1)[1]["state"]
    reached = env.step(np.float32([0.5]))[4]["state"]
    np.testing.assert_allclose(reached, model.step(start, [1.0], 0.25, scheme=scheme), atol=1e-5)
    assert np.abs(reached - model.step(start, [1.0], 0.25)).max() > 5e-5


@pytest.mark.parametrize(
    ("task", "cause"),
    [
        (Task(lambda x, u: 1 if x[0] > 0 else 0), "np.where"),
        (Task(lambda x, u: math.cos(x[0])), "np.cos"),
        (Task(lambda x, u: x[5]), "does not fit"),
        (Task(lambda x, u: x), "one value"),
        (Task(lambda x, u: None), "None"),
        (Task(lambda x, u: 0, start=([0, 0, 0], [1, 1, 1])), "wrong dimensions"),
        (Task(lambda x, u: 0, action_limits=(1, -1)), "low at most high"),
        (None, "task="),
    ],
)
def test_a_bad_task_is_explained(task, cause):
    with pytest.raises(InputError, match=cause):
        make(task)
