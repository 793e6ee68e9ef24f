"""Collecting transitions, and fitting to them."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.linalg import expm

import don_gym
from don_gym import InputError, Transitions


def test_collect_repeats_and_never_joins_episodes():
    data, again, other = (don_gym.collect("TrueCartPole-v0", 300, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_equal(vars(data), vars(again))
    assert not np.array_equal(data.action, other.action)
    assert (data.next_state[:-1] != data.state[1:]).any(axis=1).sum() > 3
    np.testing.assert_allclose(
        data.next_state, don_gym.systems.CARTPOLE.step(data.state, data.action, data.dt), atol=1e-7
    )
    assert data.state_names == ("theta", "theta_dot", "p", "p_dot")


def test_collect_from_envs_that_report_no_state_or_dt():
    data = don_gym.collect(gym.make("Pendulum-v1"), 250, policy=lambda observation: np.float32([5]))
    assert (data.state.shape, set(data.dt), set(data.action.ravel())) == ((250, 3), {0.05}, {2.0})
    assert set(don_gym.collect("CartPole-v1", 20).action.ravel()) == {0, 1}


def test_transitions_are_checked_and_saved(tmp_path):
    x = np.arange(6.0).reshape(3, 2)
    data = Transitions(x, None, 0.1, x + 1, run=[0, 0, 1], state_names=["a", "b"])
    np.testing.assert_equal(vars(Transitions.load(data.save(tmp_path / "d"))), vars(data))
    for arguments, cause in [
        ((x, x[:2], 1, x), "action"),
        ((x, x, [1, 0, 1], x), "row 1"),
        ((x, x, 1, x * np.nan), "next_state"),
    ]:
        with pytest.raises(InputError, match=cause):
            Transitions(*arguments)


def linear_steps(count, inputs, dt, seed=0):
    rng, system = np.random.default_rng(seed), np.zeros((2 + inputs, 2 + inputs))
    system[:2] = np.array([[0, 1, 0.5, 0], [-4, -0.3, 1, -2]])[:, : 2 + inputs]
    start, h = rng.uniform(-1, 1, (count, 2 + inputs)), rng.uniform(*dt, count)
    reached = np.einsum("nij,nj->ni", expm(system * h[:, None, None]), start)
    return start[:, :2], start[:, 2:], h, reached[:, :2]


@pytest.mark.parametrize(("inputs", "dt"), [(0, (0, 0.3)), (2, (0.3, 0.3))])
def test_fit_learns_a_matrix_exponential_at_every_dt_in_any_units(inputs, dt):
    def in_units(x, u, h, reached):
        return x * [1e4, 1e-5] + [300, 0], u * 50, h * 1e-6, reached * [1e4, 1e-5] + [300, 0]

    model = don_gym.fit(Transitions(*in_units(*linear_steps(200, inputs, dt))), iterations=40, progress=False)
    x, u, h, reached = in_units(*linear_steps(100, inputs, (0, 0.6), seed=1))
    assert np.sqrt(np.mean(((model.step(x, u, h) - reached) / [1e4, 1e-5]) ** 2)) < 2e-3
    assert not jax.config.jax_enable_x64


def test_fit_repeats_under_a_seed_and_leaves_out_clipped_steps(capsys):
    data = don_gym.collect(
        "TruePendulum-v0", 400, seed=0, policy=lambda seen: np.sign(seen[2:]) * np.cos(9 * seen[:1]) ** 2
    )
    assert (np.abs(data.next_state[:, 1]) == 8).any()
    model, again = (don_gym.fit(data, angles=["theta"], iterations=30) for _ in range(2))
    np.testing.assert_equal(model.weights, again.weights)
    np.testing.assert_allclose(model.step(data.state, data.action, data.dt), data.next_state, atol=5e-3)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"angles": [2]}, "index 2"),
        ({"angles": ["x9"]}, "Unknown state"),
        ({"members": 0}, "members"),
        ({"form": "x"}, "form"),
        ({}, "at least 8"),
    ],
)
def test_a_bad_fit_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        don_gym.fit(Transitions(*linear_steps(5, 1, (0.1, 0.2))), **options)


def test_a_wide_network_is_right_between_three_lengths_of_step():
    """dx/dt = sin(3u) - x, whose flow is known in closed form."""

    def flow(x, u, h):
        return np.sin(3 * u) + (x - np.sin(3 * u)) * np.exp(-h)

    (x, u), dt = np.random.default_rng(0).uniform(-1, 1, (2, 600, 1)), np.repeat([0.2, 0.4, 0.8], 200)
    model = don_gym.fit(Transitions(x, u, dt, flow(x, u, dt[:, None])), width=32, depth=3, progress=False)
    for h in (0.1, 0.3, 0.6):
        assert np.std(model.step(x, u, h) - flow(x, u, h)) < 0.05 * np.std(flow(x, u, h) - x)


def test_many_noisy_steps_settle_more_units_than_the_held_out_ones_ask_for():
    """The noise is so large that even the true flow would gain a mere 0.2 % on the held-out steps."""

    def flow(x, u):
        return x + 0.1 * (np.sin(3 * u) * np.cos(2 * x) - x)

    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 30_000, 1))
    model = don_gym.fit(Transitions(x, u, 0.1, rng.normal(flow(x, u), 0.002)), progress=False)
    # Least squares with k weights leave √(k / 30,000) of the noise.
    assert np.std(model.step(x, u, 0.1) - flow(x, u)) < 0.002 * np.sqrt(100 / 30_000)
