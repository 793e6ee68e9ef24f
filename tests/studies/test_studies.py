from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import don_gym
from don_gym import InputError
from don_gym.data.sampling import sample_steps, uniform
from don_gym.studies import Effort, Fnn, error_bounds, fit_fnn, follow_orbit, relative_error
from don_gym.studies.chaos import farthest_stray
from don_gym.studies.scores import held_response, smooth_response
from don_gym.systems import LORENZ, System

DECAY = System(lambda x, u: (u[0] - 2 * x[0],), ("x",), ("u",))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return sample_steps(DECAY, uniform([(-1, 1)], 400, rng), uniform([(-1, 1)], 400, rng), 0.2, rng)


@pytest.fixture(scope="module")
def decay():
    """The exact flow of DECAY, with as much of a model as the bounds use."""

    def step(x, u, h):
        return x + (np.divide(u, 2) - x) * -np.expm1(-2 * np.asarray(h))[..., None]

    return SimpleNamespace(
        architecture=SimpleNamespace(states=1),
        scaling=SimpleNamespace(spread=np.ones(1)),
        held_out={"step_rmse": [0.0]},
        step=step,
        vector_field=lambda x, u: u - 2 * x,
        linearize=lambda x, u, h: (np.exp(-2 * h)[:, None, None], None),
    )


def test_the_score_is_for_each_component_along_time():
    np.testing.assert_allclose(relative_error([[3, 1], [5, 0]], [[3, 2], [4, 0]]), [0.2, 0.5])
    with pytest.raises(InputError, match="one shape"):
        relative_error(np.ones((3, 2)), np.ones((3, 1)))


def test_the_bounds_equal_their_closed_forms_on_a_linear_system(decay):
    h, n = 0.1, np.arange(11)
    found = error_bounds(decay, [0.5], lambda t, x: 0.5 * t, h * n)
    c1, c2, kappa = 2, np.exp(-2 * h), 0.5 * h
    e, c3 = c1 * h * kappa * np.exp(c1 * h), 1 + (1 + c2) * c1 * h / 2

    def geometric(c):
        return (1 - c**n) / (1 - c)

    held = geometric(np.exp(c1 * h)) * e
    np.testing.assert_allclose(found.held_input, held, rtol=1e-5)
    np.testing.assert_allclose(found.direct, held + geometric(c2) * e, rtol=1e-5)
    np.testing.assert_allclose(found.runge_kutta, held + c1 * h / 2 * geometric(c3) * e, rtol=1e-5)


def test_the_bounds_hold_on_a_nonlinear_system(exact, duffing):
    def u(t, x):
        return 0.5 * np.sin(t)

    x0, times = np.array([0.5, 0.0]), np.linspace(0, 3, 31)
    found, truth = (
        error_bounds(exact, x0, u, times, network_error=1e-6),
        smooth_response(duffing, x0[None], u, times)[:, 0],
    )
    for bound, path in (
        (found.held_input, held_response(duffing, x0, u, times)),
        (found.direct, exact.rollout(x0, u, times)),
        (found.runge_kutta, exact.rollout(x0, u, times, scheme="rk2")),
    ):
        error = np.linalg.norm(path - truth, axis=1)
        assert (error <= bound).all() and bound[1] < 10 * error[1]


def test_under_a_constant_input_only_the_networks_error_is_left(decay):
    found = error_bounds(decay, [0.5], lambda t, x: 0.3, np.linspace(0, 500, 2501), network_error=1e-3)
    assert not found.held_input.any()
    assert found.direct[-1] == pytest.approx(1e-3 / (1 - np.exp(-0.4)), rel=1e-4)
    with pytest.raises(InputError, match="a function as the input"):
        error_bounds(decay, [0.5], [0.3], [0, 1])


def test_the_fnn_learns_and_its_ensemble_is_the_mean_of_its_members(data, tmp_path):
    effort = Effort(adam_steps=250, iterations=25)
    fitted = fit_fnn(data, width=6, depth=1, members=2, effort=effort, progress=False)
    ensemble = Fnn.load(fitted.save(tmp_path / "fnn.safetensors"))
    x, h = np.array([[0.5], [-0.2]]), np.array([0.1, 0.5])
    np.testing.assert_allclose(
        ensemble.step(x, 0.6, h)[:, 0], 0.3 + (x[:, 0] - 0.3) * np.exp(-2 * h), atol=1e-3
    )
    first, second = (fitted.member(i).step(x, 0.6, 0.1) for i in range(2))
    assert (first != second).all()
    np.testing.assert_allclose(ensemble.step(x, 0.6, 0.1), (first + second) / 2)


def test_the_exponent_of_a_linear_system_is_its_largest_eigenvalue():
    system = System(lambda x, u: (x[1] - 0.3 * x[0], -2 * x[1]), ("a", "b"))
    orbit = follow_orbit(system, [1.0, 1.0], 0.1, 100)
    assert orbit.exponent == pytest.approx(-0.3, abs=1e-3)
    assert orbit.states.shape == (1001, 2)


def test_the_stray_is_over_the_references_size():
    assert farthest_stray(np.array([[0, 0], [3, 5]]), np.array([[0, 0], [3, 4]])) == pytest.approx(0.2)


def test_the_shipped_lorenz_model_follows_scipy_for_15_seconds():
    times = np.linspace(0, 15, 1501)
    truth = solve_ivp(
        lambda t, x: LORENZ.field(x, ()), (0, 15), [0, 1, 1], "DOP853", times, rtol=1e-11, atol=1e-11
    )
    assert relative_error(don_gym.load("lorenz").rollout([0, 1, 1], None, times), truth.y.T).max() < 5e-4


@pytest.mark.slow
def test_the_shipped_lorenz_model_has_the_known_exponent():
    assert follow_orbit(don_gym.load("lorenz"), [0, 1, 1], 0.01, 1000).exponent == pytest.approx(
        0.9056, rel=0.03
    )
