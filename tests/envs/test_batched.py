"""The vector, SB3 and JAX forms against single envs."""

import copy
import itertools
import multiprocessing
import os
import threading

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import don_gym
from don_gym.envs import jax as jax_envs

TASKS = ["Pendulum", "CartPole", "CartPoleSwingUp", "PredatorPrey"]
IDS = [f"{kind}{task}-v0" for kind in ("DeepONet", "True") for task in TASKS]
FORKS = pytest.mark.filterwarnings("ignore:.*fork")  # of JAX's threads, which no worker uses


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs)


def run_both(ours, theirs, steps=40):
    assert_same(ours.reset(seed=7), theirs.reset(seed=7))
    ours.action_space.seed(0)
    ends = 0
    for _ in range(steps):
        action = ours.action_space.sample()
        result = ours.step(action)
        assert_same(result, theirs.step(action))
        ended = result[2] | result[3]
        ends += ended.sum()
        if ended.any() and ours.metadata["autoreset_mode"] == AutoresetMode.DISABLED:
            (seen, _), (expected, _) = (envs.reset(options={"reset_mask": ended}) for envs in (ours, theirs))
            assert_same(seen, expected)
    assert ends


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", IDS)
def test_vector_env_equals_single_envs_to_the_bit(env_id, mode):
    kwargs = {"horizon": 0.6, "observe_dt": True, "discount_rate": 0.2, "switch_cost": 0.1}
    ours = gym.make_vec(env_id, 19, autoreset_mode=mode, **kwargs)
    theirs = gym.make_vec(env_id, 19, "sync", vector_kwargs={"autoreset_mode": mode}, **kwargs)
    assert type(ours).__module__ == "don_gym.envs.vector"
    run_both(ours, theirs)


@pytest.mark.parametrize(
    "kwargs",
    [
        {"dt": lambda rng, t: rng.uniform(0.01, 0.3), "observe_dt": True},
        {"agent_dt": True},
        {"scheme": "rk4"},
    ],
)
@FORKS
def test_vector_env_equals_forked_workers(kwargs):
    ours, theirs = (
        gym.make_vec("DeepONetPendulum-v0", 2, mode, horizon=0.5, **kwargs) for mode in (None, "async")
    )
    run_both(ours, theirs, 25)
    theirs.close()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("feature", ["dt function", "step limit", "signals"])
def test_vector_env_equals_single_envs_with(room, feature, mode):
    env_id, kwargs = "DeepONetCartPole-v0", {"max_episode_steps": 14}
    if feature == "dt function":
        kwargs |= {"dt": lambda rng, t: rng.uniform(0.01, 0.03) + t / 9, "observe_dt": True, "horizon": 0.4}
    elif feature == "signals":
        task = don_gym.Task.track(room, {"x0": (0, 1)}, setpoint_hold=2, terminated=lambda x: x[0] > 0.7)
        env_id, kwargs = "DeepONet-v0", {"model": room, "task": task, "noise": True, "sample_member": True}
    ours = gym.make_vec(env_id, 19, autoreset_mode=mode, **kwargs)
    run_both(ours, gym.make_vec(env_id, 19, "sync", vector_kwargs={"autoreset_mode": mode}, **kwargs))


@FORKS
def test_threads_change_no_bit_and_survive_a_fork_a_copy_and_a_bad_action(room):
    kwargs = {"model": room, "task": don_gym.Task.track(room, {"x0": (0, 1)}, horizon=5), "noise": True}
    before = set(threading.enumerate())
    ours, theirs = (
        gym.make_vec("DeepONet-v0", 70, autoreset_mode="SameStep", threads=n, **kwargs) for n in (3, 1)
    )
    run_both(ours, theirs, 10)
    action = np.zeros((70, 1))
    with pytest.raises(don_gym.InputError, match="env 69"):
        ours.step(np.vstack([action[1:], [np.nan]]))
    expected = theirs.step(action)
    assert_same(copy.deepcopy(ours).step(action), expected)
    if hasattr(os, "fork"):
        fork = multiprocessing.get_context("fork")
        child = fork.Process(target=lambda: assert_same(ours.step(action), expected), daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0
    assert_same(ours.step(action), expected)
    ours.close()
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


@pytest.mark.parametrize(("dt", "rate"), [(0.008, 125), ((0.1, 0.7), 2.5), (600, 20), ("function", 5)])
def test_a_video_runs_at_the_mean_steps_pace(dt, rate):
    steps = itertools.cycle([0.1, 0.3])
    env = gym.make(
        "DeepONetPendulum-v0",
        dt=(lambda rng, t: next(steps)) if dt == "function" else dt,
        render_mode="rgb_array",
    )
    assert env.metadata["render_fps"] == rate


def test_each_env_takes_its_own_state_and_dt():
    envs, rng = gym.make_vec("DeepONetPendulum-v0", 5), np.random.default_rng(0)
    states, actions, dts = rng.uniform(-1, 1, (5, 2)), rng.uniform(-1, 1, (5, 1)), rng.uniform(0.01, 0.5, 5)
    envs.reset(options={"state": states})
    info = envs.step(actions, dt=dts)[4]
    np.testing.assert_allclose(
        info["state"], don_gym.load("pendulum").step(states, 2 * actions, dts), atol=2e-5
    )
    actions[3] = np.nan
    with pytest.raises(don_gym.InputError, match="env 3"):
        envs.step(actions)


@FORKS
def test_sb3_vec_env_equals_subprocess_workers():
    from stable_baselines3.common.vec_env import SubprocVecEnv

    from don_gym.envs.sb3 import VecEnv

    ours = VecEnv("DeepONetCartPole-v0", 2, seed=4, horizon=0.4)
    method = "fork" if hasattr(os, "fork") else None  # a fresh worker would spend seconds importing torch
    theirs = SubprocVecEnv([lambda: gym.make("don_gym:DeepONetCartPole-v0", horizon=0.4)] * 2, method)
    theirs.seed(4)
    assert_same(ours.reset(), theirs.reset())
    totals, kinds = np.zeros(2), set()
    for action in np.random.default_rng(0).uniform(-1, 1, (150, 2, 1)).astype(np.float32):
        (seen, reward, done, infos), expected = ours.step(action), theirs.step(action)
        assert_same((seen, reward, done), (expected[0], np.float32(expected[1]), expected[2]))
        totals += reward
        for i in np.flatnonzero(done):
            assert infos[i].pop("episode")["r"] == pytest.approx(totals[i])
            totals[i] = 0
            kinds.add(infos[i]["TimeLimit.truncated"])
        assert_same(tuple(infos), tuple(expected[3]))
    theirs.close()
    assert kinds == {True, False}


@pytest.mark.parametrize(
    ("env_id", "scheme"),
    [*((env_id, "direct") for env_id in IDS), ("DeepONetPendulum-v0", "rk2"), ("DeepONetPendulum-v0", "rk4")],
)
def test_jax_form_agrees_under_jit_vmap_and_scan(env_id, scheme):
    kwargs = {"horizon": 1.0, "discount_rate": 0.4, "switch_cost": 0.01, "scheme": scheme}
    envs, env, rng = (
        gym.make_vec(env_id, 8, **kwargs),
        jax_envs.make(env_id, max_dt=0.2, **kwargs),
        np.random.default_rng(0),
    )
    starts = envs.reset(seed=0)[1]["state"]
    actions, dts = rng.uniform(-1.2, 1.2, (12, 8, 1)), rng.uniform(0.01, 0.2, (12, 8))

    def run(start, actions, dts):
        def step(state, orders):
            state, *result = env.step(state, *orders)
            return state, result

        return jax.lax.scan(step, env.reset(jax.random.key(0), start)[0], (actions, dts))[1]

    results, live = jax.jit(jax.vmap(run, (0, 1, 1), 1))(starts, actions, dts), np.ones(8, bool)
    for k in range(12):
        *expected, info = envs.step(actions[k], dt=dts[k])
        for got, wanted in zip(
            jax.tree.leaves(results),
            jax.tree.leaves([*expected, {key: info[key] for key in results[4]}]),
            strict=True,
        ):
            np.testing.assert_allclose(np.float64(got[k])[live], wanted[live], rtol=3e-4, atol=3e-4)
        live &= ~(expected[2] | expected[3])
    assert not live.all()


def test_jax_gradients_match_finite_differences_of_the_true_env():
    env, true = jax_envs.make("DeepONetPendulum-v0"), gym.make("TruePendulum-v0").unwrapped
    state, _ = env.reset(jax.random.key(1), [2.0, 1.0])

    def reward(orders):
        true.reset(options={"state": [2.0, 1.0]})
        return true.step(orders[:1], dt=orders[1])[1]

    orders = np.array([0.3, 0.06])
    expected = [(reward(orders + e) - reward(orders - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    gradient = jax.jit(jax.grad(lambda orders: env.step(state, orders[:1], orders[1])[2]))(orders)
    np.testing.assert_allclose(gradient, expected, rtol=2e-3)


def test_jax_form_ends_on_the_horizon_and_flags_a_dt_it_cannot_take():
    env = jax_envs.make("DeepONetPendulum-v0", dt=0.05)
    state, observation = env.reset(jax.random.key(0))
    assert np.hypot(*observation[:2]) == pytest.approx(1)
    truncated = jax.lax.scan(lambda s, _: env.step(s, jnp.zeros(1))[::4], state, length=200)[1]
    assert np.flatnonzero(truncated).tolist() == [199]
    assert np.isnan(jax.jit(env.step)(state, jnp.zeros(1), 5.0)[2])
