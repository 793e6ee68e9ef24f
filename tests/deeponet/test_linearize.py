import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

import don_gym
from don_gym.systems import PENDULUM


@pytest.fixture(scope="module")
def model():
    return don_gym.load("pendulum")


def test_solve_ivp_takes_the_learned_field(model):
    def solve(field):
        times = np.linspace(0, 3, 31)
        return solve_ivp(lambda t, x: field(x, [np.sin(t)]), (0, 3), [1.0, 0.0], t_eval=times, rtol=1e-8).y

    np.testing.assert_allclose(solve(model.vector_field), solve(PENDULUM.field), atol=0.01)


def test_the_field_is_the_slope_of_the_step_and_is_batched(model):
    x, u = np.split(np.random.default_rng(0).uniform(-2, 2, (3, 4, 3)), [2], axis=-1)
    np.testing.assert_allclose(model.vector_field(x, u), (model.step(x, u, 1e-7) - x) / 1e-7, atol=1e-4)


def test_linearize_agrees_with_finite_differences_also_on_split_steps(model):
    x, u = np.split(np.random.default_rng(1).uniform(-2, 2, (3, 3)), [2], axis=-1)
    h = np.array([0.0, 0.05, 0.35])
    columns = [
        (model.step(x + d[:2], u + d[2:], h) - model.step(x - d[:2], u - d[2:], h)) / 2e-5
        for d in 1e-5 * np.eye(3)
    ]
    jacobian = np.concatenate(model.linearize(x, u, h), axis=-1)
    np.testing.assert_allclose(jacobian, np.stack(columns, axis=-1), atol=1e-6)


def test_an_lqr_from_the_model_is_the_true_one_and_balances_the_true_pendulum(model):
    def gain(a, b):
        cost = solve_discrete_are(a, b, np.eye(2), np.eye(1))
        return np.linalg.solve(np.eye(1) + b.T @ cost @ b, b.T @ cost @ a)

    upright, h = np.array([np.pi, 0.0]), 0.05
    exact = expm(h * np.array([[0, 1, 0], [1.5 * 9.81, -0.03, 3], [0, 0, 0]]))
    learned = gain(*model.linearize(upright, 0.0, h))
    np.testing.assert_allclose(learned, gain(exact[:2, :2], exact[:2, 2:]), rtol=2e-3)
    x = upright + np.array([0.2, 0.0])
    for _ in range(100):
        x = PENDULUM.step(x, -learned @ (x - upright), h)
    np.testing.assert_allclose(x, upright, atol=1e-4)
