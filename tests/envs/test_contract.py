"""What the libraries and the docs promise of every single env."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import don_gym
from don_gym import InputError

TASKS = ["Pendulum", "CartPole", "CartPoleSwingUp", "PredatorPrey"]
IDS = [f"{kind}{task}-v0" for kind in ("DeepONet", "True") for task in TASKS]
PUSH = np.float32([0.5])


def started(env_id="DeepONetPendulum-v0", **kwargs):
    env = gym.make(env_id, **kwargs)
    env.reset(seed=0)
    return env


def episode(env, action=PUSH):
    steps = [env.step(action)]
    while not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(action))
    return steps


@pytest.mark.parametrize("env_id", IDS)
def test_both_checkers_pass_without_a_warning(env_id):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)
        sb3_check_env(gym.make(env_id))


@pytest.mark.parametrize(
    "timing",
    [
        {"agent_dt": True},
        {"observe_dt": True},
        {"dt": lambda rng, t: rng.uniform(0.01, 0.1), "observe_dt": True},
    ],
)
def test_the_checker_passes_under_other_timings(timing):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make("DeepONetPendulum-v0", **timing).unwrapped, skip_render_check=True)


def test_pendulum_observes_and_rewards_as_gymnasiums_does():
    ours, theirs = gym.make("TruePendulum-v0", dt=1e-6), gym.make("Pendulum-v1")
    expected, _ = theirs.reset(seed=3)
    phi, speed = theirs.unwrapped.state
    observation, _ = ours.reset(options={"state": [phi + np.pi, speed]})
    np.testing.assert_allclose(observation, expected, atol=1e-6)
    assert ours.step(PUSH)[1] * 0.05 / 1e-6 == pytest.approx(theirs.step(2 * PUSH)[1], rel=1e-4)


@pytest.mark.parametrize("task", TASKS)
def test_twins_share_starts_and_dts_in_every_episode(task):
    true, model = started(f"True{task}-v0"), started(f"DeepONet{task}-v0")
    for extra in range(3):
        assert [true.step(PUSH)[4]["dt"] for _ in range(3)] == [model.step(PUSH)[4]["dt"] for _ in range(3)]
        for _ in range(extra):
            true.step(PUSH)
        assert data_equivalence(true.reset(), model.reset(), exact=True)


def test_starts_and_dts_are_uniform():
    from scipy.stats import kstest

    envs = gym.make_vec("TruePredatorPrey-v0", 4000)
    starts, dts = envs.reset(seed=0)[1]["state"], envs.step(np.zeros((4000, 1)))[4]["dt"]
    draws = np.column_stack([(starts - 0.5) / 2.5, (dts - 0.05) / 0.1])
    assert min(kstest(column, "uniform").pvalue for column in draws.T) > 0.001
    neighbours = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)
    assert np.abs(neighbours - np.eye(6)).max() < 0.06


@pytest.mark.parametrize(
    ("dt", "horizon", "lengths"), [(0.05, None, [0.05] * 200), (0.4, 1.0, [0.4, 0.4, 0.2])]
)
def test_the_horizon_is_met_exactly(dt, horizon, lengths):
    steps = episode(started(dt=dt, horizon=horizon))
    assert [step[4]["dt"] for step in steps] == pytest.approx(lengths)
    assert (steps[-1][2], steps[-1][3], steps[-1][4]["t"]) == (False, True, horizon or 10.0)


@pytest.mark.parametrize("dt", [(0.1, 0.3), lambda rng, t: 0.1 + t * rng.uniform()])
def test_observe_dt_shows_the_coming_step(dt):
    env = gym.make("DeepONetPendulum-v0", dt=dt, observe_dt=True, horizon=2.0)
    first, steps = env.reset(seed=1)[0], episode(env)
    shown = [first[-1]] + [step[0][-1] for step in steps[:-1]]
    assert shown == pytest.approx([step[4]["dt"] for step in steps])


def test_the_agent_or_the_caller_picks_dt():
    env = started(dt=(0.1, 0.5), agent_dt=True)
    assert [env.step(np.float32([0, a]))[4]["dt"] for a in (-3, 0, 0.5, 1)] == pytest.approx(
        [0.1, 0.3, 0.4, 0.5]
    )
    assert env.unwrapped.step(np.float32([0, 1]), dt=0.02)[4]["dt"] == 0.02
    assert env.step(np.float32([0, 1]))[4]["dt"] == 0.5


def test_discount_and_switch_cost_against_a_closed_form():
    env = gym.make("DeepONetCartPole-v0", dt=0.5, discount_rate=2.0, switch_cost=3.0)
    env.reset(options={"state": [0, 0, 0, 0]})
    assert env.step(np.float32([0]))[1] == pytest.approx(25 * (1 - np.exp(-1)) - 3)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(env_id, clone):
    env = started(env_id, horizon=0.5)
    env.step(PUSH)
    twin = clone(env)
    assert data_equivalence((episode(env), env.reset()), (episode(twin), twin.reset()), exact=True)


def test_an_env_with_lambdas_pickles():
    task = don_gym.Task(lambda x, u: -(x[0] ** 2), horizon=0.5)
    env = started("DeepONet-v0", model="pendulum", task=task, dt=lambda rng, t: rng.uniform(0.05, 0.1))
    twin = pickle.loads(pickle.dumps(env))
    assert data_equivalence(episode(env), episode(twin), exact=True)


@pytest.mark.parametrize("push", [-1, 1])
@pytest.mark.parametrize("env_id", IDS)
def test_a_full_input_stays_inside_the_space(env_id, push):
    env, seen = started(env_id, horizon=1e9), []
    for _ in range(10_000):
        observation, reward, terminated, _, info = env.step(np.float32([push]))
        seen.append([*observation, reward, *info["state"]])
        if terminated:
            env.reset()
    space, seen = env.observation_space, np.array(seen)
    assert np.isfinite(seen).all()
    assert (seen[:, : space.shape[0]] >= space.low).all() and (seen[:, : space.shape[0]] <= space.high).all()


def test_in_domain_marks_extrapolation():
    for env_id, expected in (("DeepONetPredatorPrey-v0", False), ("TruePredatorPrey-v0", True)):
        env = gym.make(env_id)
        assert env.reset(seed=0)[1]["in_domain"] is env.step(PUSH)[4]["in_domain"] is True
        assert (
            env.reset(options={"state": [40, 1]})[1]["in_domain"]
            is env.step(PUSH)[4]["in_domain"]
            is expected
        )
    assert gym.make("DeepONetPendulum-v0").reset(options={"state": [100.0, 0]})[1]["in_domain"]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda env: env.step(np.float32([np.nan])), "NaN"),
        (lambda env: env.step([np.inf]), "finite"),
        (lambda env: env.step(np.zeros(2)), r"shape \(1,\)"),
        (lambda env: env.step(0.5), "shape"),
        (lambda env: env.step(["left"]), "numbers"),
        (lambda env: env.step(PUSH, dt=0), "positive"),
        (lambda env: env.step(PUSH, dt=-1), "positive"),
        (lambda env: env.step(PUSH, dt=np.nan), "finite"),
        (lambda env: env.step(np.float32([np.nan]), dt=3), "NaN"),
        (lambda env: env.reset(seed=5, options={"state": [1, 2, 3]}), "theta, theta_dot"),
        (lambda env: env.reset(seed=5, options={"state": [1, np.nan]}), "finite"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, cause):
    env, twin = started(horizon=0.3).unwrapped, started(horizon=0.3).unwrapped
    with pytest.raises(InputError, match=cause):
        mistake(env)
    assert data_equivalence((episode(env), env.reset()), (episode(twin), twin.reset()), exact=True)


@pytest.mark.parametrize(
    ("kwargs", "cause"),
    [
        ({"dt": 0}, "dt must be a positive"),
        ({"dt": (0.2, 0.1)}, r"\(low, high\)"),
        ({"dt": 0.1, "agent_dt": True}, "pair"),
        ({"horizon": -1}, "horizon"),
        ({"discount_rate": -1}, "discount_rate"),
        ({"model": "cartpole"}, "wrong dimensions"),
        ({"model": "nowhere.safetensors"}, "no model file"),
        ({"scheme": "rk5"}, "Unknown scheme"),
        ({"uncertainty_penalty": 1}, "ensemble"),
        ({"horison": 1}, "horison"),
    ],
)
def test_a_bad_argument_is_named(kwargs, cause):
    with pytest.raises(InputError, match=cause):
        gym.make("DeepONetPendulum-v0", **kwargs)


def test_step_needs_a_reset_and_a_sound_dt_function():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make("DeepONetPendulum-v0").unwrapped.step(PUSH)
    with pytest.raises(InputError, match="dt function"):
        started(dt=lambda rng, t: -1.0).step(PUSH)


def test_actions_past_one_are_clipped():
    assert data_equivalence(started().step(np.float32([7])), started().step(np.float32([1])), exact=True)


@pytest.mark.parametrize("env_id", IDS[:4])
def test_frames_show_the_motion(env_id):
    env = started(env_id, render_mode="rgb_array")
    before = env.render()
    env.unwrapped.step(PUSH, dt=0.3)
    assert (before.shape, before.dtype) == ((400, 400, 3), np.uint8)
    assert (env.render() != before)[50:350].any()


STEP_AND_LIST_MODULES = """
import sys, gymnasium as gym
for name in ("DeepONetPendulum-v0", "TruePendulum-v0"):
    env = gym.make("don_gym:" + name); env.reset(); env.step(env.action_space.sample())
heavy = {"jax", "torch", "flax", "pygame", "pandas"}
print(sorted(heavy & set(sys.modules)), sys.modules["don_gym"].__file__)
"""


def test_stepping_loads_no_heavy_library(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", STEP_AND_LIST_MODULES], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.startswith("[]"), done.stderr
