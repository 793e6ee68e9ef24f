"""The pieces of a fit to logs, each against something worked out another way."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym import Transitions
from don_gym.data.record import Record, record_of, rows_of
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.open_loop import sliding
from don_gym.fitting.field import Field
from don_gym.fitting.sensitivities import normal_equations, simulate
from don_gym.fitting.survey import evenly, hard_stops, noise_of, split, time_scale


def one_run(y, step=1.0):
    y = np.reshape(y, (len(y), -1))
    return Record(y, np.zeros((len(y), 0)), np.append(np.full(len(y) - 1, step), 0))


def random_field(rng, step=0.1, **shape):
    a = Architecture(3, 2, **shape)
    field = Field.still(a, np.ones(2, bool), np.outer([-np.inf, np.inf], np.ones(3)), step).with_units(4, rng)
    return field.with_flat(0.5 * rng.standard_normal(field.flat.size))


SHAPES = [{}, {"angles": (0,)}, {"angles": (1,), "ignore": (0,), "mirror": True}]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_field_is_integrated_as_scipy_does(shape):
    rng = np.random.default_rng(0)
    field, x, u = random_field(rng, **shape), rng.standard_normal(3), rng.standard_normal(2)

    def rate(x, u):
        phi = np.append(field.architecture.encode(x, u), 1)
        return field.linear @ phi + field.outer @ np.tanh(field.inner @ phi)

    def slope(t, x):
        return (rate(x, u) - rate(-x, -u)) / 2 if shape.get("mirror") else rate(x, u)

    expected = solve_ivp(slope, (0, 0.4), x, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(field.flow(x[None], u[None], np.array([0.4]))[0], expected, atol=1e-5)


@pytest.mark.parametrize("step", [0.02, 0.1])
@pytest.mark.parametrize("shape", SHAPES)
def test_sensitivities_match_finite_differences(shape, step):
    rng = np.random.default_rng(1)
    field = random_field(rng, step, **shape)
    field = replace(field, limits=np.array([[-np.inf, -0.2, -np.inf], [np.inf, 0.2, np.inf]]))
    start, inputs, dt = (
        np.array([0.3, 0.15, -1]),
        rng.standard_normal((15, 2)),
        rng.uniform(0.5, 4, 15) * step,
    )
    spans, targets, weight = np.array([[2, 15]]), rng.standard_normal((15, 2)), rng.uniform(1, 2, (15, 2))

    def errors(z):
        states = simulate(field.with_flat(z[:-3]).plan, z[None, -3:].copy(), spans, inputs, dt)
        return (weight[2:] * (states[:, :2] - targets[2:])).ravel()

    z = np.append(field.flat, start)
    columns = [(errors(z + nudge) - errors(z - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(z))]
    jacobian = np.column_stack([*columns, errors(z)])
    gram, own = normal_equations(field.plan, start[None], spans, inputs, dt, targets, weight)
    np.testing.assert_allclose(gram, jacobian.T @ jacobian, atol=1e-5, rtol=1e-6)
    np.testing.assert_array_equal(own[0], gram[-4:-1])


def test_whitening_leaves_the_outputs_alone():
    rng = np.random.default_rng(2)
    field, states, u = random_field(rng), 3 + 2 * rng.standard_normal((50, 3)), rng.standard_normal((50, 2))
    white, moved = field.whitened(states, np.arange(50))
    assert (moved[:, 2].mean(), moved[:, 2].std()) == pytest.approx((0, 1))
    h = np.full(50, 0.3)
    np.testing.assert_allclose(white.flow(moved, u, h)[:, :2], field.flow(states, u, h)[:, :2])


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_decorrelating_leaves_the_outputs_alone(shape):
    rng = np.random.default_rng(2)
    field, u, h = random_field(rng, **shape), rng.standard_normal((50, 2)), np.full(50, 0.3)
    states = 1 + rng.standard_normal((50, 3)) @ rng.standard_normal((3, 3))
    apart, moved = field.decorrelated(states, np.arange(50))
    assert np.corrcoef(moved.T)[1, 2] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(apart.flow(moved, u, h)[:, :2], field.flow(states, u, h)[:, :2])


def test_several_runs_are_held_out_whole():
    dt = np.tile(np.append(np.ones(999), 0), 6)
    record = Record(np.zeros((6000, 1)), np.zeros((6000, 0)), dt)
    assert all(np.diff(split(record, 1.0, fold)[1]).min() == 1000 for fold in range(5))


def test_the_filter_is_the_gaussian_posterior():
    """On a linear model without drift, it must equal the least-squares estimate of the first state."""
    rng = np.random.default_rng(3)
    a, y = np.array([[0.9, 0.2], [-0.1, 0.8]]), rng.standard_normal(9)
    mean, covariance = np.array([0.5, -1]), np.array([[2, 0.3], [0.3, 0.5]])
    encoder = {
        "mean": mean,
        "covariance": covariance,
        "noise": np.array([0.4]),
        "drift": np.zeros(2),
        "rows": 6,
    }
    found = encode(lambda x, u, h: x @ a.T, encoder, one_run(y), np.array([7]))[0]
    sees, precision = (
        np.array([np.linalg.matrix_power(a, k)[0] for k in range(6)]) / 0.4,
        np.linalg.inv(covariance),
    )
    first = np.linalg.solve(sees.T @ sees + precision, sees.T @ y[2:8] / 0.4 + precision @ mean)
    np.testing.assert_allclose(found, np.linalg.matrix_power(a, 5) @ first, atol=1e-7)


def test_steps_chain_into_runs_by_label_and_by_continuity():
    data = Transitions([0, 1, 2, 7, 8], [10, 11, 12, 13, 14], 0.5, [1, 2, 3, 8, 9], run=[0, 0, 0, 0, 1])
    record = record_of(data)
    assert record.outputs.ravel().tolist() == [0, 1, 2, 3, 7, 8, 8, 9]
    assert record.runs.tolist() == [[0, 4], [4, 6], [6, 8]]


def test_thinning_keeps_the_time_and_the_integral_of_the_input():
    rng = np.random.default_rng(4)
    dt = rng.uniform(1, 2, 60) * (np.arange(1, 61) % 20 > 0)
    record = Record(rng.standard_normal((60, 1)), rng.standard_normal((60, 2)), dt)
    thin = record.thinned(7)
    assert (len(thin), len(thin.runs)) == (12, 3)
    np.testing.assert_allclose(thin.dt @ thin.inputs, dt @ record.inputs)


def test_windows_start_every_tenth_of_their_length():
    record = one_run(np.zeros(201), 0.005)
    assert sliding(record, record.runs, 0.5).tolist() == [[k, k + 101] for k in range(0, 101, 10)]


@pytest.mark.parametrize("lengths", [[20], [1000], [300, 2, 5, 700], [6] * 40, [3000] * 7])
def test_held_out_rows_are_whole_stretches_that_training_never_sees(lengths):
    dt = np.ones(sum(lengths))
    dt[np.cumsum(lengths) - 1] = 0
    record = Record(np.zeros((len(dt), 1)), np.zeros((len(dt), 0)), dt)
    scored = []
    for fold in range(5):
        train, held = split(record, 10.0, fold)
        assert sorted([*rows_of(train), *rows_of(held)]) == list(range(len(dt)))
        assert all(record.run_of[start] == record.run_of[stop - 1] for start, stop in [*train, *held])
        assert 0.1 < len(rows_of(held)) / len(dt) < 0.35
        assert len(held) <= 12
        scored += rows_of(held).tolist()
    assert len(scored) == len(set(scored))


def test_a_long_log_is_sampled_from_end_to_end():
    spans = evenly(np.array([[0, 100_000]]), 4000)
    assert (np.diff(spans).sum(), spans[0, 0], spans[-1, 1]) == (4000, 0, 100_000)


def test_pace_and_noise_of_a_noisy_sine():
    t = np.arange(20_000) * 0.01
    record = one_run(np.sin(t) + 0.1 * np.random.default_rng(5).standard_normal(len(t)), 0.01)
    # The mean square of sin(t + s) - sin(t) reaches the variance at s = π/3.
    assert time_scale(record, ()) == pytest.approx(np.pi / 3, rel=0.2)
    assert noise_of(record)[0] == pytest.approx(0.1, rel=0.05)


def test_only_a_real_hard_stop_is_found():
    t = np.arange(2000) * 0.02
    full = np.minimum(np.sin(t), 0.8)
    settles = np.round(1 - np.exp(-t), 3)
    coarse = np.round(np.sin(t) * 15)
    rests_first = np.maximum(t - 5, 0)
    limits = hard_stops(one_run(np.column_stack([full, settles, coarse, rests_first])), ())
    assert limits.tolist() == [[-np.inf] * 4, [0.8, np.inf, np.inf, np.inf]]
