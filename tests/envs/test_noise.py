"""Process and sensor noise, and episodes that follow one member of an ensemble."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import kstest

from don_gym import InputError, Task
from don_gym.envs import jax as jax_envs

TASK = Task(lambda x, u: 0, horizon=np.inf, start=(0, 0))
ENVS = 4096


def run(model, steps, action=0.0, **kwargs):
    envs = gym.make_vec("DeepONet-v0", ENVS, model=model, task=TASK, **kwargs)
    envs.reset(seed=0)
    return [envs.step(np.full((ENVS, 1), action)) for _ in range(steps)]


@pytest.mark.parametrize("max_step", [0.2, 5.0])
@pytest.mark.parametrize("dt", [0.1, 1.0, 10.0, (0.05, 3.0)])
def test_an_ornstein_uhlenbeck_process_has_its_variance_at_any_dt(linear, max_step, dt):
    model = linear([[-1]], [[1]], max_step, noise={"process": np.array([[0.08]]), "sensor": np.array([0.1])})
    before, (observation, *_, info) = run(model, 2 + int(4 / np.mean(dt)), dt=dt, noise=True)[-2:]
    state = info["state"][:, 0]
    error = observation[:, 0] - state
    assert (state.var(), error.var()) == pytest.approx((0.04, 0.01), rel=0.06)
    assert min(kstest(state / 0.2, "norm").pvalue, kstest(error / 0.1, "norm").pvalue) > 1e-3
    assert abs(np.corrcoef(error, (before[0] - before[4]["state"])[:, 0])[0, 1]) < 0.05


def test_noise_on_one_state_reaches_the_others_as_the_lyapunov_equation_says(linear):
    a, intensity = np.array([[0, 1], [-4, -1.5]]), np.diag([0, 0.1])
    model = linear(a, [[0], [1]], hidden=1, noise={"process": intensity, "sensor": np.array([0.1])})
    task, expected = Task(TASK.reward, horizon=np.inf), solve_continuous_lyapunov(a, -intensity)
    envs = gym.make_vec("DeepONet-v0", ENVS, model=model, task=task, noise=True, dt=9.5)
    envs.reset(seed=0)
    observation, *_, info = envs.step(np.zeros((ENVS, 1)))
    env = jax_envs.make("DeepONet-v0", model=model, task=task, noise=True, dt=9.5)
    stepped = jax.jit(jax.vmap(lambda key: env.step(env.reset(key)[0], np.zeros(1))))(
        jax.random.split(jax.random.key(0), ENVS)
    )
    for seen, state in ((observation, info["state"]), (stepped[1], stepped[5]["state"])):
        np.testing.assert_allclose(np.cov(state.T), expected, rtol=0.07, atol=6e-4)
        np.testing.assert_allclose(np.std(seen - state, axis=0), [0.1, 0], rtol=0.05, atol=1e-6)


def test_noise_leaves_a_seeds_starts_and_dts_alone(room):
    envs = [
        gym.make("DeepONet-v0", model=room, task=Task(TASK.reward), noise=noise) for noise in (False, True)
    ]
    for _ in range(2):
        quiet, noisy = (
            [env.reset(seed=3)[1], *(env.step(np.float32([0]))[4] for _ in range(5))] for env in envs
        )
        assert (quiet[0]["state"] == noisy[0]["state"]).all() and (
            quiet[1]["state"] != noisy[1]["state"]
        ).all()
        assert [info["dt"] for info in quiet] == [info["dt"] for info in noisy]


@pytest.mark.parametrize(
    ("env_id", "noise"),
    [("DeepONetPendulum-v0", True), ("TruePendulum-v0", True), ("DeepONetPendulum-v0", 0.1)],
)
def test_noise_that_was_not_measured_is_refused(env_id, noise):
    with pytest.raises(InputError, match="noise"):
        gym.make(env_id, noise=noise)


def test_each_episode_follows_one_member(linear):
    gains = [0.5, 1, 3]
    model = linear([[0]], [[1]], gains=gains)
    first, second = (step[4] for step in run(model, 2, 0.5, dt=1, sample_member=True))
    np.testing.assert_allclose(second["state"], 2 * first["state"], rtol=1e-4)
    np.testing.assert_allclose(first["uncertainty"], np.std(gains), rtol=1e-4)
    env = jax_envs.make("DeepONet-v0", model=model, task=TASK, dt=1, sample_member=True)
    keys = jax.random.split(jax.random.key(0), ENVS)
    for reached in (
        first["state"],
        jax.jit(jax.vmap(lambda key: env.step(env.reset(key)[0], np.full(1, 0.5))[0].x))(keys),
    ):
        assert np.isclose(reached, np.array(gains), rtol=1e-3).mean(axis=0) == pytest.approx(
            [1 / 3] * 3, abs=0.03
        )
    np.testing.assert_allclose(run(model, 1, 0.5, dt=1)[0][4]["state"], np.mean(gains), rtol=1e-4)
