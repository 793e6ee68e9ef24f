import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import lagrange

from don_gym import InputError, Transitions
from don_gym.data.sensors import part_of_profile, read_profile, to_profile
from don_gym.studies.datasets import Dataset
from don_gym.systems import PENDULUM


def lag(x, amplitude, phase, h, w=3):
    """The closed form of dx/dt = -x + amplitude·sin(wt + phase)."""

    def steady(t):
        return amplitude * (np.sin(w * t + phase) - w * np.cos(w * t + phase)) / (1 + w**2)

    return steady(h) + (x - steady(0)) * np.exp(-h)


@pytest.fixture(scope="module")
def models(projected):
    rng, fitted = np.random.default_rng(0), {}
    x, amplitude, phase, h, w = rng.uniform([-1, 0, -np.pi, 0.001, 0], [1, 1, np.pi, 0.1, 3], (4000, 5)).T
    for k in (1, 2, 3):
        offsets = (np.arange(k) + rng.uniform(size=(4000, k))) / k * h[:, None]
        readings = amplitude[:, None] * np.sin(w[:, None] * offsets + phase[:, None])
        data = Transitions(x, readings[..., None], h, lag(x, amplitude, phase, h, w), offsets=offsets)
        fitted[k] = projected(data, 0, 4)
    return fitted


def test_each_sensor_cuts_the_error(models):
    times = np.linspace(0, 4, 51)
    errors = [
        abs(model.rollout([0.5], lambda t, x: np.sin(3 * t), times)[:, 0] - lag(0.5, 1, 0, times)).max()
        for model in models.values()
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


def test_sensors_may_stand_anywhere_and_in_any_order(models):
    offsets = np.array([[0.0, 0.04, 0.08], [0.07, 0.01, 0.03], [0.02, 0.05, 0.08]])
    reached = models[3].step([0.5], np.sin(3 * offsets + 1)[..., None], 0.08, offsets=offsets)
    np.testing.assert_allclose(reached, np.full((3, 1), lag(0.5, 1, 1, 0.08)), atol=3e-6)


def test_one_reading_serves_a_batch_of_offsets(models):
    offsets = np.array([[0.0, 0.08], [0.01, 0.05]])
    rows = [models[2].step([0.5], [[0.1], [0.2]], 0.08, offsets=row) for row in offsets]
    np.testing.assert_allclose(models[2].step([0.5], [[0.1], [0.2]], 0.08, offsets=offsets), rows, atol=1e-12)


def test_a_long_step_shares_its_readings_between_its_pieces(models):
    offsets = np.array([0, 0.1, 0.25])
    truth = solve_ivp(lambda t, x: t - t**2 - x, (0, 0.25), [0.5], rtol=1e-10, atol=1e-12).y[0, -1]
    reached = models[3].step([0.5], (offsets - offsets**2)[:, None], 0.25, offsets=offsets)
    assert reached == pytest.approx(truth, abs=1e-5)


def test_a_held_input_is_equal_readings(models):
    held = models[3].step([0.5], 0.7, 0.08)
    assert held == pytest.approx(0.7 - 0.2 * np.exp(-0.08), abs=1e-5)
    assert held == pytest.approx(models[3].step([0.5], np.full((3, 1), 0.7), 0.08, offsets=[0, 0.01, 0.05]))


def test_an_array_of_readings_equals_the_function_that_made_it(models):
    times, sensors = np.linspace(0, 1, 11), np.array([0.2, 0.9])
    readings = np.sin(times[:-1, None] + 0.1 * sensors)[..., None]
    by_function = models[2].rollout([0.5], lambda t, x: np.sin(t), times, sensors=sensors)
    np.testing.assert_allclose(models[2].rollout([0.5], readings, times, sensors=sensors), by_function)


@pytest.mark.parametrize("sensors", [2, 3, 4])
def test_a_profile_is_the_interpolating_polynomial(sensors):
    rng = np.random.default_rng(sensors)
    at, values, asked = rng.uniform(size=sensors), rng.normal(size=sensors), rng.uniform(size=(1, 5))
    profile, polynomial = to_profile(values[None, :, None], at[None], sensors), lagrange(at, values)
    np.testing.assert_allclose(read_profile(profile, asked)[..., 0], polynomial(asked), atol=1e-8)
    part = part_of_profile(profile, np.array([0.2]), np.array([0.7]))
    np.testing.assert_allclose(read_profile(part, asked)[..., 0], polynomial(0.2 + 0.5 * asked), atol=1e-8)


@pytest.mark.parametrize(
    ("offsets", "words"), [([0, 0.2], "inside their step"), ([0.05, 0.05], "same offset"), ([0], "shape")]
)
def test_bad_offsets_are_refused(models, offsets, words):
    with pytest.raises(InputError, match=words):
        models[2].step([0.5], [[0.1], [0.2]], 0.1, offsets=offsets)


def test_the_swayed_pendulums_readings_explain_its_steps():
    data = Dataset("swayed", 5, 0.1, sensors=4).draw(0)
    for x, readings, offsets, h, reached in zip(
        data.state, data.action, data.offsets, data.dt, data.next_state, strict=True
    ):
        torque = lagrange(offsets, readings[:, 0])
        solution = solve_ivp(
            lambda t, x, u=torque: PENDULUM.field(x, [u(t)]), (0, h), x, rtol=1e-10, atol=1e-10
        )
        np.testing.assert_allclose(solution.y[:, -1], reached, atol=1e-5)
