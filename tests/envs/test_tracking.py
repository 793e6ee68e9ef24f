"""Measured disturbances, set points, limits on outputs and the cost of moving."""

import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import quad

from don_gym import InputError, Task, agents
from don_gym.envs import jax as jax_envs
from don_gym.envs.setup import make_setup
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.batch import Batch
from don_gym.systems import System

REST = np.zeros(1, np.float32)
IDLE = Task(lambda x, u: 0)


def make(model, task, **kwargs):
    return gym.make("DeepONet-v0", model=model, task=task, **kwargs).unwrapped


@pytest.fixture(scope="module")
def tank(linear):
    """It integrates its action and its disturbance."""
    return linear([[0]], [[1, 1]], disturbances=1)


def test_an_episode_replays_a_stretch_of_one_run_that_the_agent_sees_and_cannot_set(room):
    env, firsts = make(room, IDLE, dt=0.5, horizon=4), set()
    assert (env.action_space.shape, env.observation_space.shape) == ((1,), (3,))
    for seed in range(200):
        observation, info = env.reset(seed=seed)
        seen = [observation[-1]]
        for _ in range(7):
            before = info
            observation, *_, info = env.step(REST)
            seen.append(observation[-1])
        rows = np.round(30 * (np.array(seen) + 1))
        assert (np.diff(rows) == 1).all() and 39 not in rows
        firsts.add(rows[0])
    assert firsts <= {*range(32), *range(40, 52)} and len(firsts) > 35
    np.testing.assert_array_equal(env.last_input, [0, *before["disturbance"]])
    np.testing.assert_allclose(info["state"], room.step(before["state"], env.last_input, 0.5), atol=1e-5)


@pytest.mark.parametrize("dt", [0.1, 0.7, (0.05, 3.0), 6.0])
def test_a_given_series_acts_in_full_however_time_is_cut(tank, dt):
    series = [0, 0.25, 0.3, 4], [1, -2, 0.5, 0.1]
    env = make(tank, Task(lambda x, u: u[1], start=(0, 0)), dt=dt, horizon=6, disturbance={"d0": series})
    env.reset(seed=0)
    total, over = 0, False
    while not over:
        _, reward, _, over, info = env.step(REST)
        total += reward
    area = 0.25 - 0.1 + 1.85 + 0.2
    assert (info["state"][0], total, info["disturbance"][0]) == pytest.approx((area, area, 0.1), abs=1e-5)


@pytest.mark.parametrize(
    "series",
    [
        {"d0": [0.5, 0.5, -1]},
        {"d0": ([-5, 2], [0.5, -1])},
        pd.DataFrame({"d0": [0.5, -1]}, pd.date_range("2024-01-01", periods=2, freq="2s", tz="Europe/Oslo")),
    ],
)
def test_the_forms_of_a_series(tank, series):
    env = make(tank, IDLE, dt=1, disturbance=series)
    assert [env.reset()[0][1], *(env.step(REST)[0][1] for _ in range(3))] == [0.5, 0.5, -1, -1]


def test_the_reward_and_the_observation_against_a_closed_form(linear):
    model = linear([[-1]], [[1]])
    model = replace(model, scaling=model.scaling._replace(spread=np.array([0.5])))
    task = Task.track(model, {"x0": (0, 1)}, limits={"x0": (None, 0.2)}, move_cost=3)
    env = make(model, task, dt=0.5, setpoint={"x0": ([0, 0.25], [0.8, 0.1])})
    observation, _ = env.reset(options={"state": [0.3], "input": [-1]})
    np.testing.assert_allclose(observation, [0.3, 0.8, -1, 0.5], 1e-6)
    observation, reward, *_, info = env.step(np.float32([0.5]))

    def x(t):
        return 1 - 0.7 * np.exp(-t)

    cost = quad(lambda t: ((x(t) - 0.8) / 0.5) ** 2 + 100 * ((x(t) - 0.2) / 0.5) ** 2, 0, 0.5)[0]
    assert reward == pytest.approx(-cost - 3 * (2 / 4) ** 2, rel=1e-5)
    np.testing.assert_allclose(observation, [x(0.5), 0.1, 1, 0.1 - x(0.5)], 1e-5)
    assert info["setpoint"] == [0.1]


def test_set_points_cover_their_range_and_last_as_long_as_the_plant_needs(linear):
    lags = [linear([[-1 / lag]], [[1 / lag]]) for lag in (0.1, 30, 60)]
    holds = [make_setup(Task.track(model, {"x0": (0, 1)}), model, dt=1).rules for model in lags]
    # A step of 2 moves the output by its spread, 1, after ln 2 time constants.
    assert [rules.setpoint_hold for rules in holds] == pytest.approx(
        [37.5, 120 * np.log(2), 240 * np.log(2)], rel=0.04
    )
    envs = gym.make_vec("DeepONet-v0", 256, model=lags[1], task=holds[1], dt=1)
    seen = [envs.reset(seed=0)[1]["setpoint"]]
    seen = np.hstack(seen + [envs.step(np.zeros((256, 1)))[4]["setpoint"] for _ in range(300)])
    assert holds[1].horizon == 4 * holds[1].setpoint_hold
    assert np.histogram(seen, 4, (0, 1))[0] / seen.size == pytest.approx([0.25] * 4, abs=0.05)
    assert 2.5 < (np.diff(seen) != 0).sum(axis=1).mean() < 4


def test_an_angle_in_degrees_is_tracked_limited_and_shown_the_short_way_round(linear):
    model = linear([[0]], [[1]], periods=(360,), domain=np.array([[-20.0, -2], [20, 2]]))
    env = make(model, Task.track(model, {"x0": 5}, limits={"x0": (-2, 10)}, move_cost=0), dt=1)
    observation, info = env.reset(options={"state": [717]})
    np.testing.assert_allclose(observation, [np.cos(np.radians(3)), -np.sin(np.radians(3)), 5, 0, 8], 1e-5)
    assert info["in_domain"] and env.step(REST)[1] == pytest.approx(-64 - 100)
    env = make(model, Task.hold(model, {"x0": 5}), dt=1)
    assert not env.reset(options={"state": [90]})[1]["in_domain"]
    env.reset(options={"state": [357]})
    assert env.step(REST)[1] == pytest.approx(-64)


def test_a_task_of_ones_own_takes_the_same_parts_even_on_known_equations():
    decay = System(lambda x, u: [u[0] - x[0]], ("level",), ("inflow",))
    box = {"dt": 0.1, "start": (0, 0), "action_limits": (-1, 1)}
    env = make(decay, Task(lambda x, u, r: r[0], setpoints={"level": (2, 3)}, move_cost=4, **box))
    goal = env.reset(seed=0)[1]["setpoint"][0]
    assert env.step(np.float32([1]))[1] == pytest.approx(0.1 * goal - 1)
    assert env.step(np.float32([1]))[1] == pytest.approx(0.1 * goal)


def test_a_tracking_task_rewards_alike_on_its_model_and_on_the_true_plant(linear, tmp_path):
    model = linear([[-1]], [[1]], 0.5)
    path = replace(model, scaling=model.scaling._replace(spread=np.array([0.3]))).save(tmp_path / "model")
    box = {"dt": 0.25, "start": (1, 1), "action_limits": (-1, 1)}
    task, rewards = Task.track(path, {"x0": 0.5}, limits={"x0": (None, 0.1)}, **box), []
    for plant in (path, System(lambda x, u: [u[0] - x[0]], ("x0",), ("u0",))):
        env = make(plant, task)
        env.reset()
        rewards.append(env.step(np.float32([0.5]))[1])
    assert rewards[0] == pytest.approx(rewards[1], rel=1e-5)
    assert Task.track(model, {"x0": 0}, scales={"x0": 4}).reward([2], [0], [0]) == -(0.5**2) / 0.5
    with pytest.raises(InputError, match="not of reset"):
        env.reset(options={"setpoint": {"x0": 1}})


def test_it_passes_the_checker_and_is_pickled_in_mid_episode(room):
    env = make(
        room, Task.track(room, {"x0": (0, 1)}), noise=True, sample_member=True, render_mode="rgb_array"
    )
    check_env(env)
    env.reset(seed=1)
    env.step(REST)
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal([copy.step(REST) for _ in range(80)], [env.step(REST) for _ in range(80)])


def test_a_planner_holds_the_context_that_it_writes(tank):
    batch = Batch(replace(make_setup(Task.track(tank, {"x0": (0, 1)}), tank), schedules=()), 2)
    out = batch.outcome()
    batch.reset(out, state=[0], context=[[1, 0.5, 0], [-1, 0.25, 2]])
    np.testing.assert_array_equal(batch.read(out)[0], [[0, 1, 0.5, 0, 0.5], [0, -1, 0.25, 2, 0.25]])
    batch.step(out, np.zeros((2, 1)), 1.5, layout.STEP)
    np.testing.assert_allclose(batch.read(out)[0], [[1.5, 1, 0.5, 0, -1], [-1.5, -1, 0.25, 0, 1.75]], 1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_the_jax_form_agrees(room, x64):
    rng = np.random.default_rng(0)
    series = {name: (np.cumsum(rng.uniform(0.1, 2, 20)) - 2, rng.uniform(-1, 1, 20)) for name in ("d0", "x0")}
    kwargs = {"disturbance": {"d0": series["d0"]}, "setpoint": {"x0": series["x0"]}, "discount_rate": 0.1}
    task = Task.track(room, {"x0": (0, 1)}, limits={"x0": (-0.1, 0.1)})
    actions, dts = rng.uniform(-1, 1, (12, 1)).astype(np.float32), rng.uniform(0.1, 2.5, 12)
    with jax.enable_x64(x64):
        env = jax_envs.make("DeepONet-v0", model=room, task=task, max_dt=2.5, **kwargs)

        def step(state, orders):
            state, *result = env.step(state, *orders)
            return state, result

        got = jax.jit(lambda key: jax.lax.scan(step, env.reset(key, [0.5, 0])[0], (actions, dts))[1])(
            jax.random.key(0)
        )
    assert got[0].dtype == (np.float64 if x64 else np.float32)
    single = make(room, task, **kwargs)
    single.reset(options={"state": [0.5, 0]})
    expected = jax.tree.map(lambda *rows: np.array(rows), *map(list, map(single.step, actions, dts)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(np.array(a, float), b, 2e-3, 2e-4), got, expected)


def test_the_task_is_saved_with_a_policy(room, tmp_path):
    setup = make_setup(Task.track(room, {"x0": (0, 1)}, limits={"x0": (None, 1)}), room)
    network = agents.load(Path(__file__).parents[1] / "compatibility" / "format_1")
    rules = agents.load(replace(network, model=room, rules=setup.rules).save(tmp_path)).rules
    np.testing.assert_equal(vars(rules), vars(setup.rules))


@pytest.mark.parametrize(
    ("task", "kwargs", "cause"),
    [
        ({"setpoints": {"x00": 1}}, {}, "Did you mean 'x0'"),
        ({"setpoints": {"x1": 1}}, {}, "Unknown output 'x1'"),
        ({"setpoints": {}}, {}, "at least one"),
        ({"setpoints": ["x0"]}, {}, "by its output's name"),
        ({"setpoints": {"x0": (2, 1)}}, {}, "set point of x0"),
        ({"setpoints": {"x0": (None, 1)}}, {}, "set point of x0"),
        ({"limits": {"x0": 3}}, {}, "None for no bound"),
        ({"horizons": 1}, {}, "Did you mean 'horizon'"),
        ({"scales": {"x0": 0}}, {}, "scale of x0"),
        ({"move_cost": -1}, {}, "move_cost"),
        ({}, {"disturbance": [1, 2]}, "for each name"),
        ({}, {"disturbance": {}}, "d0 too"),
        ({}, {"disturbance": {"d0": [1, 2, 3]}}, "needs its times"),
        ({}, {"disturbance": {"d0": ([0, 1], [1, np.nan])}}, "finite"),
        ({}, {"setpoint": {"x0": ([1, 2], [1, 2])}}, "start at 0"),
        ({}, {"setpoint": {"x0": ([0, 1], [1])}}, "one value for each"),
    ],
)
def test_a_mistake_is_named(room, task, kwargs, cause):
    with pytest.raises(InputError, match=cause):
        make(room, Task.track(room, **{"setpoints": {"x0": 1}} | task), **kwargs)
