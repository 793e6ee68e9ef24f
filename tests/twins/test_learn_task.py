"""Learned rewards and ends, against the formulas that made them, at states beyond the data."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import don_gym
from don_gym import Transitions
from don_gym.files import to_json
from don_gym.twins import end_margin, learn_task, step_reward, twin_in_words, twin_of

norm = np.linalg.norm


def learned(data, start=None, angles=()):
    """The dynamics play no part in learning a task, so any network of the right size serves."""
    model, (n, m) = don_gym.load("pendulum"), (data.state.shape[1], data.action.shape[1])
    shape = type(model.architecture)(n, m, angles=angles)
    names = {"state_names": data.state_names, "action_names": data.action_names}
    blank = replace(model, architecture=shape, domain=np.outer([-1, 1], np.ones(n + m)), held_out={}, **names)
    model = learn_task(data, blank, start)
    return replace(model, twin=json.loads(to_json(model.twin)))


def steps(count, reward=None, ends=None, reach=1.0, dt=0.1, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-reach, reach, (count, 5)), rng.uniform(-1, 1, (count, 2))
    y = x + 0.1 * rng.normal(size=x.shape)
    rewards = np.ones(count) if reward is None else reward(x.T, u.T, y.T) + np.zeros(count)
    return Transitions(x, u, dt, y, reward=rewards, terminated=ends and ends(y.T), starts=np.zeros((1, 5)))


EXACT = {
    "constant": lambda x, u, y: -1.0,
    "quadratic, at the start": lambda x, u, y: (
        -((x[0] - 0.3) ** 2) - 0.1 * (x[1] - x[3]) ** 2 - 1e-3 * u[1] ** 2
    ),
    "progress": lambda x, u, y: 1 + 20 * (y[2] - x[2]) - 0.1 * (u**2).sum(0),
    "distance to a target": lambda x, u, y: -norm(y[:2] - y[2:4], axis=0) - 0.5 * u[0] ** 2,
    "distance to a fixed goal": lambda x, u, y: -norm(y[1:3] - [[0.4], [-0.2]], axis=0),
    "absolute values": lambda x, u, y: -abs(y[0] - 0.5) - 0.2 * abs(u[1]),
    "hinge": lambda x, u, y: y[1] - 5 * np.maximum(y[3] - 0.4, 0),
    "saturating distance": lambda x, u, y: 1 - np.tanh(2 * norm(y[:2] - y[2:4], axis=0)),
    "bump": lambda x, u, y: np.exp(-3 * ((y[:2] - 0.3) ** 2).sum(0)) - 0.01 * u[0] ** 2,
}


@pytest.mark.parametrize("name", EXACT)
def test_usual_rewards_are_found_exactly_and_hold_beyond_the_data(name):
    twin, far = twin_of(learned(steps(200, EXACT[name]))), steps(300, EXACT[name], reach=3, seed=1)
    np.testing.assert_allclose(
        twin.reward(far.state, far.action, far.next_state, far.dt), far.reward, atol=2e-3
    )
    assert twin.terminated is None


@pytest.mark.parametrize("quarters", range(4))
def test_the_squared_angle_is_found_wherever_the_angles_zero_lies(quarters):
    def reward(x, u, y):
        return -(((x[0] - quarters * np.pi / 2 + np.pi) % (2 * np.pi) - np.pi) ** 2)

    twin, fresh = (
        twin_of(learned(steps(200, reward, reach=3), angles=(0,))),
        steps(99, reward, reach=9, seed=1),
    )
    np.testing.assert_allclose(
        twin.reward(fresh.state, fresh.action, fresh.next_state, fresh.dt), fresh.reward, atol=2e-3
    )


def test_any_smooth_reward_is_approximated_and_the_verdict_knows_how_well():
    def reward(x, u, y):
        return np.sin(3 * y[0] + 2 * y[1]) * np.tanh(2 * y[2])

    model, fresh = learned(steps(1200, reward)), steps(500, reward, seed=1)
    error = np.std(twin_of(model).reward(fresh.state, fresh.action, fresh.next_state, 0.1) - fresh.reward)
    assert error < 0.15 * fresh.reward.std() and 0.5 < error / model.held_out["reward"]["error"] < 2


def test_a_sparse_reward_is_found():
    def reward(x, u, y):
        return 1.0 * (norm(y[:2] - 0.3, axis=0) < 0.4)

    twin, fresh = twin_of(learned(steps(600, reward))), steps(1000, reward, seed=1)
    assert (
        np.mean(abs(twin.reward(fresh.state, fresh.action, fresh.next_state, 0.1) - fresh.reward) > 0.2)
        < 0.02
    )


def test_noise_is_not_learned_but_warned_of():
    rng = np.random.default_rng(5)
    model = learned(steps(400, lambda x, u, y: rng.normal(size=400), lambda y: rng.uniform(size=400) < 0.05))
    assert not twin_of(model).rewards.terms and twin_of(model).terminated is None
    assert [warning.split()[:2] for warning in model.held_out["warnings"]] == [
        ["The", "reward"],
        ["Termination", "is"],
    ]


def test_a_time_limit_that_is_reported_as_termination_stays_a_time_limit():
    twin = twin_of(learned(replace(steps(100), terminated=np.arange(100) % 30 == 29)))
    assert twin.terminated is None and twin.original.horizon == 3


@pytest.mark.parametrize("seed", range(6))
def test_odd_data_give_a_finite_twin(seed):
    """Few rows, columns that are constant, repeated or in extreme units, no input, and ends everywhere."""
    rng = np.random.default_rng(seed)
    rows, n, m = [1, 2, 3, 6, 25, 80][seed % 6], rng.integers(1, 5), rng.integers(0, 3)
    x, y = rng.normal(size=(2, rows, n))[..., rng.integers(n, size=n)] * rng.choice(
        [0, 1e-8, 1, 1e8], n
    ) + 300 * (seed % 2)
    reward = (np.sign(y[:, 0] - y[0, 0]) + (seed % 3 == 0) * rng.normal(size=rows)) * rng.choice(
        [0, 1e-9, 1e9]
    )
    ends = rng.uniform(size=rows) < rng.choice([0.1, 0.5, 1])
    data = Transitions(
        x, rng.normal(size=(rows, m)), rng.choice([1e-4, 3e-4], rows), y, reward=reward, terminated=ends
    )
    twin = twin_of(learned(data, learned(data)))
    assert np.isfinite([twin.reward(x, data.action, y, data.dt), twin.rate(x, data.action)[:, 0]]).all()


ENDS = {
    "two limits": lambda y: (abs(y[0]) > 0.9) | (y[3] < -0.8),
    "near a target": lambda y: norm(y[:2] - y[2:4], axis=0) < 0.4,
    "a fixed goal": lambda y: norm(y[:2] - [[0.5], [0.3]], axis=0) < 0.35,
    "a curve": lambda y: y[0] * y[1] - y[2] > 0.9,
    "a limit and a slope": lambda y: (y[4] > 0.85) | (y[0] + 2 * y[1] < -2),
}


@pytest.mark.parametrize("name", ENDS)
def test_ends_are_found_with_their_reward(name):
    ends = ENDS[name]
    data = steps(800, lambda x, u, y: 1 - 50 * ends(y), ends)
    model = learned(data)
    twin, fresh, record = twin_of(model), steps(3000, ends=ends, seed=1), model.held_out["termination"]
    wrong = (twin.terminated(fresh.next_state)[:, 0] > 0) != fresh.terminated
    assert wrong.sum() < 0.15 * fresh.terminated.sum() and twin.terminal_reward == pytest.approx(-50)
    assert record["missed"] + record["false"] < 0.25 * record["ends"]
    assert f"missed {record['missed']} of {data.terminated.sum()} ends" in twin_in_words(model.held_out)[1]


def test_gymnasiums_own_tasks_from_a_few_steps():
    fresh = don_gym.collect("Pendulum-v1", 300, seed=1, resets=0)
    twin = twin_of(learned(don_gym.collect("Pendulum-v1", 60)))
    np.testing.assert_allclose(
        twin.reward(fresh.state, fresh.action, fresh.next_state, 0.05), fresh.reward, atol=1e-4
    )
    twin = twin_of(learned(don_gym.collect("CartPole-v1", 200)))
    states = np.array([[0, 0, 0.2, 3], [1, -2, -0.2, 0], [0, 0, 0.22, 0], [0, 0, -0.22, 0]])
    assert twin.terminated(states)[:, 0].tolist() == [0, 0, 1, 1] and twin.potential is None


@pytest.mark.parametrize("per_step", [False, True])
def test_steps_of_several_lengths_give_one_rate(per_step):
    dt = np.resize([0.1, 0.2, 0.3], 150)
    model = learned(steps(150, lambda x, u, y: (1 + x[0] + y[0]) * (0.2 if per_step else dt), dt=dt))
    assert model.held_out["reward"]["per_step"] == per_step
    assert twin_of(model).rate(np.array([2.0, 0, 0, 0, 0]), np.zeros(2)) == pytest.approx(5)


def test_programs_and_arrays_agree_and_a_refit_keeps_the_shapes():
    data = steps(400, EXACT["distance to a target"], ENDS["two limits"])
    first = learned(data[:20])
    twin, (x, u, y) = twin_of(learned(data, first)), (data.state, data.action, data.next_state)
    arrays = twin.arrays()
    assert jax.tree.map(np.shape, arrays) == jax.tree.map(np.shape, twin_of(first).arrays())
    by_programs = 0.05 * (twin.rate(x, u) + twin.rate(y, u)) + twin.potential(y, u) - twin.potential(x, u)
    np.testing.assert_allclose(by_programs[:, 0], data.reward, atol=1e-5)
    np.testing.assert_allclose(twin.margin(y)[:, 0], end_margin(arrays, y), atol=1e-9)

    @jax.jit
    @jax.grad
    def slope(y, arrays):
        return step_reward(arrays, x[0], u[0], y, 0.1, jnp) + 0 * end_margin(arrays, y, jnp)

    away = (y[0, :2] - y[0, 2:4]) / norm(y[0, :2] - y[0, 2:4])
    np.testing.assert_allclose(slope(y[0], arrays), [*-away, *away, 0], atol=1e-3)


def test_the_observation_is_the_originals_even_where_the_state_is_not():
    data = don_gym.collect("Pendulum-v1", 150, state=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]])
    twin = twin_of(learned(data, angles=(0,)))
    assert twin.observe(np.array([20.0, 3]), np.zeros(0)) == pytest.approx(
        [np.cos(20), np.sin(20), 3], abs=1e-5
    )
    assert twin.rate(np.array([2 * np.pi + 1, 0]), np.zeros(1)) == pytest.approx(-20, abs=1e-3)
