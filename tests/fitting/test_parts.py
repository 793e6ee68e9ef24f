"""The pieces of a fit, each against something worked out another way."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from don_gym import Surrogate, Transitions
from don_gym.data.record import Record, evenly, record_of, rows_of
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.open_loop import sliding
from don_gym.fitting.assembly import architecture_of, scaling_of, weights_of
from don_gym.fitting.inspection import Units, glitches_in, hard_stops, period_of, time_scales
from don_gym.fitting.selection.dead_time import with_delay_lines
from don_gym.fitting.selection.hidden_states import slowest_mode, whitened
from don_gym.fitting.selection.validation import are_repeats, log_folds
from don_gym.fitting.training.chains import chains
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.problem import Noise, Problem, filtered, tracked


def one_run(y, step=1.0, u=None):
    y = np.reshape(y, (len(y), -1))
    u = np.zeros((len(y), 0)) if u is None else np.reshape(u, (len(y), -1))
    return Record(y, u, np.append(np.full(len(y) - 1, step), 0))


def no_limits(n):
    return np.outer([-np.inf, np.inf], np.ones(n))


def random_field(rng, longest=0.05, stages=4, width=4, depth=1, **shape):
    terms = 3 if stages == 1 else 1
    field = empty_field(Architecture(3, 2, **shape), np.ones(5, bool), no_limits(3), longest, terms)
    field = replace(field.widened(width, depth, rng) if width else field, stages=stages)
    return field.with_flat(0.5 * rng.standard_normal(field.flat.size) * field.free)


def flow(field, x, u, h):
    steps = Record(x.repeat(2, axis=0), u.repeat(2, axis=0), np.tile([h, 0.0], len(x)))
    return field.simulate(steps, steps.runs, x)[1::2]


SHAPES = [{}, {"angles": (0,), "depth": 2}, {"angles": (1,), "ignore": (0,), "mirror": True}]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_field_is_integrated_as_scipy_does(shape):
    rng = np.random.default_rng(0)
    field, x, u = random_field(rng, **shape), rng.standard_normal(3), rng.standard_normal(2)

    def rate(x, u):
        phi = np.append(field.shape.encode(x, u), 1)
        z = np.tanh(phi @ field.first) * (phi @ field.gate)
        for layer in field.deeper:
            z = np.tanh(np.append(z, 1) @ layer) * (phi @ field.gate)
        return field.out @ np.append(phi, z)

    def slope(t, x):
        return (rate(x, u) - rate(-x, -u)) / 2 if shape.get("mirror") else rate(x, u)

    expected = solve_ivp(slope, (0, 0.4), x, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(flow(field, x[None], u[None], 0.4)[0], expected, atol=1e-5)


@pytest.mark.parametrize("stages", [1, 2, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_sensitivities_match_finite_differences(shape, stages):
    """With a hidden state, missing readings, uneven steps, a hard stop and a filter's gains."""
    rng = np.random.default_rng(1)
    field = random_field(rng, stages=stages, **shape)
    field = replace(field, limits=np.array([[-np.inf, -0.2, -np.inf], [np.inf, 0.2, np.inf]]))
    y, dt = 0.15 * rng.standard_normal((15, 2)), np.append(rng.uniform(0.02, 0.2, 14), 0)
    y[[4, 9], [0, 1]] = np.nan
    record, noise = Record(y, rng.standard_normal((15, 2)), dt), Noise.over(0.5, np.full(2, 0.01), 3, 0.1)
    problem = Problem.of_log(field, record, np.array([[2, 15]]), noise, 1.0)
    z, errors = problem.flat, problem.residuals
    expected = np.column_stack([(errors(z + d) - errors(z - d)) / 2e-6 for d in 1e-6 * np.eye(len(z))])
    gram, gradient, jacobian = problem.linearise(z)
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)
    np.testing.assert_allclose(np.triu(gram), np.triu(expected.T @ expected), atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(gradient, errors(z) @ expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("stages", [1, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_deeponet_holds_the_field_exactly(shape, stages):
    rng = np.random.default_rng(6)
    field = random_field(rng, stages=stages, **shape)
    a = architecture_of(field, (2 * np.pi,) * len(field.shape.angles), None, None)
    scaling = scaling_of(field, Units(np.zeros(5), np.ones(5), np.ones(5, bool), 1.0, True), np.ones(3))
    weights = {name: array[None] for name, array in weights_of(field, a).items()}
    x, u = rng.uniform(-1, 1, (20, 3)), rng.standard_normal((20, 2))
    model = Surrogate(a, scaling, weights, ("a", "b", "c"), ("u", "v"), no_limits(5), no_limits(3), x)
    for h in (0.001, 0.03, 0.12):
        np.testing.assert_allclose(model.step(x, u, h), flow(field, x, u, h), atol=1e-7)


@pytest.mark.parametrize("shape", [{}, {"angles": (0,)}])
def test_whitening_leaves_the_outputs_alone(shape):
    rng = np.random.default_rng(2)
    field, u = random_field(rng, width=0, **shape), rng.standard_normal((50, 2))
    states = 1 + rng.standard_normal((50, 3)) @ rng.standard_normal((3, 3))
    shown = np.column_stack([states[:, len(shape) : 2], np.ones(50)])
    rest = states[:, 2] - shown @ np.linalg.lstsq(shown, states[:, 2])[0]
    moved = np.column_stack([states[:, :2], rest / rest.std()])
    np.testing.assert_allclose(
        flow(whitened(field, states, 2), moved, u, 0.3)[:, :2], flow(field, states, u, 0.3)[:, :2], atol=1e-5
    )


def linear_field(a, b, longest):
    (n, m), a = np.shape(b), np.array(a, float)
    field = empty_field(Architecture(n, m), np.ones(n + m, bool), no_limits(n), longest, 1)
    return replace(field, out=np.column_stack([a, b, np.zeros(n)]), stages=4)


def test_a_delay_line_shifts_the_step_response():
    late, t = with_delay_lines(linear_field([[-1]], [[1]], 0.05), np.array([0.8]), 6), np.arange(100) * 0.05
    record = one_run(0 * t, 0.05, np.ones(100))
    response = late.simulate(record, record.runs, np.zeros((1, 7)))[:, 0]
    np.testing.assert_allclose(response, 1 - np.exp(-np.maximum(t - 0.8, 0)), atol=0.025)


def test_a_long_delay_line_keeps_the_gain_and_the_phase_of_a_sine():
    t = np.arange(400) * 0.05
    late = with_delay_lines(linear_field([[-1]], [[1]], 0.05), np.array([2.0]), 12)
    record = one_run(0 * t, 0.05, np.sin(3 * (t + 0.025)))
    response = late.simulate(record, record.runs, np.zeros((1, 13)))[300:, 0]
    np.testing.assert_allclose(response, np.imag(np.exp(3j * (t[300:] - 2)) / (1 + 3j)), atol=1e-3)


def test_a_filter_that_loses_track_starts_anew():
    field, record = (
        linear_field([[0.5, 1], [0, 0.5]], np.zeros((2, 0)), 0.1),
        one_run(np.sin(np.arange(900) / 10), 0.1),
    )
    noise = Noise.over(10.0, np.array([1e-2]), 2, 0.1)
    assert np.abs(filtered(field, record, record.runs, noise).states).max() > 100
    states, rows = tracked(field, record, record.runs, noise)
    assert rows.max() > 800 and np.abs(states[:, 0] - record.outputs[rows, 0]).max() < 3


def test_the_filters_give_the_gaussian_posterior():
    """On a linear model without drift, they must equal the least-squares estimate of the first state."""
    rates, y = np.array([[-0.1, 0.2], [-0.1, -0.2]]), np.random.default_rng(3).standard_normal(9)
    a = expm(rates)
    sees = np.array([np.linalg.matrix_power(a, k)[0] for k in range(6)]) / 0.4

    def posterior(mean, covariance):
        precision = np.linalg.inv(covariance)
        first = np.linalg.solve(sees.T @ sees + precision, sees.T @ y[2:8] / 0.4 + precision @ mean)
        return np.linalg.matrix_power(a, 5) @ first

    prior = {"mean": np.array([0.5, -1]), "covariance": np.array([[2, 0.3], [0.3, 0.5]])}
    encoder = prior | {"noise": np.array([0.4]), "drift": np.zeros(2), "rows": 6}
    found = encode(lambda x, u, h: x @ a.T, encoder, one_run(y), np.array([7]))[0]
    np.testing.assert_allclose(found, posterior(**prior), atol=1e-7)
    field, noise = linear_field(rates, np.zeros((2, 0)), 0.05), Noise(np.zeros(2), np.array([0.16]))
    found = filtered(field, one_run(y), np.array([[2, 8]]), noise).states[-1]
    np.testing.assert_allclose(found, posterior(np.array([y[2], 0]), np.eye(2)), atol=1e-7)


def test_steps_chain_into_runs_by_label_and_by_continuity():
    data = Transitions([0, 1, 2, 7, 8], [10, 11, 12, 13, 14], 0.5, [1, 2, 3, 8, 9], run=[0, 0, 0, 0, 1])
    record = record_of(data)
    assert record.outputs.ravel().tolist() == [0, 1, 2, 3, 7, 8, 8, 9]
    assert record.runs.tolist() == [[0, 4], [4, 6], [6, 8]]


def single_steps(kept, hold):
    """300 steps of x ← kept·x + u, with each input held so long, and a reset before step 100."""
    u, x, rows = np.random.default_rng(0).normal(size=300 // hold).repeat(hold), 0.0, []
    for i, push in enumerate(u):
        x *= i != 100
        rows += [x, x := kept * x + push]
    return Record(np.c_[rows], np.c_[u.repeat(2)], np.tile([1.0, 0.0], 300))


def test_a_chain_stops_at_a_reset_at_a_held_out_step_and_at_the_end():
    steps = np.delete(np.arange(300), 52)
    found = dict(zip(steps, chains(single_steps(0.9, 4), 2 * steps).tolist(), strict=True))
    assert found[10] == [20, 22, 24, 26, 28, 30, 32, 34]
    assert found[50] == [100, 102, *[103] * 6]
    assert found[97] == [194, 196, 198, *[199] * 5]
    assert found[299] == [598, *[599] * 7]


@pytest.mark.parametrize(("kept", "hold", "stride"), [(0.9, 1, 1), (0.2, 4, 1), (0.9, 4, 2)])
def test_no_chains_under_white_inputs_in_a_quick_system_or_of_steps_that_stand_alone(kept, hold, stride):
    origins = 2 * np.arange(0, 300, stride)
    np.testing.assert_array_equal(chains(single_steps(kept, hold), origins), origins[:, None])


@pytest.mark.parametrize(("a", "rate"), [([[-0.5, 1], [0, -2]], 0.5), ([[0, 0.01], [-0.01, 0]], np.inf)])
def test_only_a_real_mode_can_be_the_slowest(a, rate):
    field = empty_field(Architecture(2, 1), np.ones(3, bool), no_limits(2), 1.0, 1)
    assert slowest_mode(replace(field, out=np.pad(a, ((0, 0), (0, 2)))))[0] == pytest.approx(rate)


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


def runs_of(lengths):
    dt = np.full(sum(lengths), 0.1)
    dt[np.cumsum(lengths) - 1] = 0
    return Record(np.zeros((len(dt), 1)), np.zeros((len(dt), 0)), dt)


def six_runs(experiments):
    rng, t = np.random.default_rng(0), np.arange(200)
    u = np.concatenate([np.sin(t / (5 + 3 * (run % experiments))) for run in range(6)])[:, None]
    return Record(rng.normal(u, 0.03), u, np.tile(np.append(np.full(199, 0.1), 0), 6))


def test_an_experiment_is_held_out_with_its_repeats():
    record = six_runs(3)
    held = [set(range(6)) - set(record.run_of[fold.train[:, 0]]) for fold in log_folds(record, 5, 1)]
    assert sorted(map(sorted, held)) == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize(("experiments", "expected"), [(1, True), (2, True), (3, False), (6, False)])
def test_repeats_that_cannot_be_held_out_together_are_recognised(experiments, expected):
    record = six_runs(experiments)
    assert are_repeats(record, log_folds(record, 2, 1)) == expected


def test_several_runs_are_held_out_whole():
    assert all(set(np.diff(fold.train).ravel()) == {1000} for fold in log_folds(runs_of([1000] * 6), 5, 1))


@pytest.mark.parametrize("lengths", [[20], [1000], [300, 2, 5, 700], [6] * 40, [3000] * 7])
def test_held_out_rows_are_whole_stretches_that_training_never_sees(lengths):
    record, scored = runs_of(lengths), []
    for fold in log_folds(record, 5, 1):
        held = np.setdiff1d(np.arange(len(record)), rows_of(fold.train))
        assert set(rows_of(fold.windows)) <= set(held)
        assert all(record.run_of[a] == record.run_of[b - 1] for a, b in [*fold.train, *fold.windows])
        assert 0.1 < len(held) / len(record) < 0.35
        scored += held.tolist()
    assert len(scored) == len(set(scored))


def test_a_long_log_is_sampled_from_end_to_end():
    spans = evenly(np.array([[0, 100_000]]), 4000)
    assert (np.diff(spans).sum(), spans[0, 0], spans[-1, 1]) == (4000, 0, 100_000)


def test_the_pace_of_a_noisy_sine():
    t = np.arange(20_000) * 0.01
    record = one_run(np.sin(t) + 0.1 * np.random.default_rng(5).standard_normal(len(t)), 0.01)
    # The mean square of sin(t + s) - sin(t) reaches the variance at s = π/3.
    assert time_scales(record, np.zeros(1))[0] == pytest.approx(np.pi / 3, rel=0.2)


def test_only_a_real_hard_stop_is_found():
    t = np.arange(2000) * 0.02
    full = np.minimum(np.sin(t), 0.8)
    settles = np.round(1 - np.exp(-t), 3)
    coarse = np.round(np.sin(t) * 15)
    rests_first = np.maximum(t - 5, 0)
    limits = hard_stops(one_run(np.column_stack([full, settles, coarse, rests_first])), ())
    assert limits.tolist() == [[-np.inf] * 4, [0.8, np.inf, np.inf, np.inf]]


@pytest.mark.parametrize(("turn", "low"), [(2 * np.pi, -np.pi), (360, 0), (1, 0), (4096, 0), (73.0, 10)])
def test_a_wrap_is_found_in_any_unit_and_nothing_else_is_one(turn, low):
    t, rng = np.arange(1500) * 0.02, np.random.default_rng(7)
    turns = 2.3 * np.sin(0.5 * t) + 0.1 * t
    spiky = np.where(np.arange(1500) % 200 == 50, 30, turns)
    others = [turns, np.sign(np.sin(t)) + 0.01 * rng.standard_normal(1500), rng.random(1500), spiky]
    record = one_run(turn * np.column_stack([turns % 1, *others]) + low)
    assert [period_of(record, i) for i in range(5)] == pytest.approx([turn, 0, 0, 0, 0], rel=1e-3)


def test_glitches_are_told_from_a_quick_response():
    rng, u = np.random.default_rng(8), np.arange(600) // 50 % 2.0
    slow, kick = np.sin(np.arange(600) * 0.03), np.append([0, 0], np.diff(u)[:-1])
    y = np.column_stack([slow, slow + kick]) + 0.01 * rng.standard_normal((600, 2))
    y[[33, 210, 211, 477], 0] = 9, -999, -999, 2.5
    assert np.argwhere(glitches_in(one_run(y, u=u))).tolist() == [[33, 0], [210, 0], [211, 0], [477, 0]]
