"""Fields, their derivatives and filters, each against something worked out another way."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from don_gym import Surrogate
from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.estimator import encode
from don_gym.fitting.assembly import architecture_of, scaling_of, weights_of
from don_gym.fitting.inspection import Units
from don_gym.fitting.selection.hidden_states import slowest_mode, whitened
from don_gym.fitting.selection.structure import hints
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.filtering import Noise, filtered, tracked
from don_gym.fitting.training.objective import Objective
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.second_order import levenberg_marquardt
from don_gym.fitting.training.step_size import unaliased, vector_field


def one_run(y, step=1.0, u=None):
    y = np.reshape(y, (len(y), -1))
    u = np.zeros((len(y), 0)) if u is None else np.reshape(u, (len(y), -1))
    return Record(y, u, np.append(np.full(len(y) - 1, step), 0))


def no_limits(n):
    return np.outer([-np.inf, np.inf], np.ones(n))


def random_field(rng, longest=0.05, stages=4, width=4, depth=1, kinked=0.0, **shape):
    terms = 3 if stages == 1 else 1
    field = empty_field(Architecture(3, 2, **shape), np.ones(5, bool), no_limits(3), longest, terms)
    field = replace(field, gated=not kinked, kinked=kinked)
    field = replace(field.widened(width, depth, rng) if width else field, stages=stages)
    return field.with_flat(0.5 * rng.standard_normal(field.flat.size) * field.free)


def flow(field, x, u, h):
    steps = Record(x.repeat(2, axis=0), u.repeat(2, axis=0), np.tile([h, 0.0], len(x)))
    return field.simulate(steps, steps.runs, x)[1::2]


SHAPES = [
    {},
    {"angles": (0,), "depth": 2},
    {"angles": (1,), "ignore": (0,), "mirror": True},
    {"kinked": 0.5, "width": 5, "mirror": True},
]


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
    problem = Objective(Problem.of_log(field, record, np.array([[2, 15]]), noise, 1.0, True))
    z, errors = problem.flat, problem.residuals
    expected = np.column_stack([(errors(z + d) - errors(z - d)) / 2e-6 for d in 1e-6 * np.eye(len(z))])
    gram, gradient, jacobian = problem.linearise(z)
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)
    np.testing.assert_allclose(np.triu(gram), np.triu(expected.T @ expected), atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(gradient, errors(z) @ expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_step_and_its_jacobian_are_right_at_any_size(seed):
    """The kernels work on four rows or columns at a time, and past the ends of matrices."""
    rng = np.random.default_rng(seed)
    n, m, width, depth = (int(each) for each in rng.integers([1, 0, 1, 1], [19, 4, 40, 4]))
    field = empty_field(Architecture(n, m), np.ones(n + m, bool), no_limits(n), 0.1, 1)
    field = replace(field, reach=2.0 * (seed % 2)).widened(width, depth, rng)
    field = field.with_flat(field.flat + 0.2 * rng.standard_normal(field.flat.size))
    x, u = rng.standard_normal((1, n)), rng.standard_normal((1, m))

    def euler(x):
        return x + 0.1 * field.basis(x, u.repeat(len(x), axis=0)) @ field.out.T

    np.testing.assert_allclose(flow(field, x, u, 0.1), euler(x), atol=1e-10)
    record = Record(x.repeat(2, axis=0), u.repeat(2, axis=0), np.array([0.1, 0]))
    found = filtered(field, record, record.runs, Noise(np.ones(n), np.ones(n)), True).transitions[1]
    np.testing.assert_allclose(
        found.T, (euler(x + 1e-6 * np.eye(n)) - euler(x - 1e-6 * np.eye(n))) / 2e-6, atol=1e-7
    )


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


@pytest.mark.parametrize(("a", "rate"), [([[-0.5, 1], [0, -2]], 0.5), ([[0, 0.01], [-0.01, 0]], np.inf)])
def test_only_a_real_mode_can_be_the_slowest(a, rate):
    field = empty_field(Architecture(2, 1), np.ones(3, bool), no_limits(2), 1.0, 1)
    assert slowest_mode(replace(field, out=np.pad(a, ((0, 0), (0, 2)))))[0] == pytest.approx(rate)


def test_a_log_shows_a_rate_that_its_field_has_missed():
    t = np.arange(2000) * 0.02
    x = np.column_stack([np.sin(t) + np.sin(2.3 * t), (np.cos(t) + 2.3 * np.cos(2.3 * t)) / 4 - 0.5])
    field, record = linear_field(-np.eye(2), np.zeros((2, 0)), 0.02), one_run(x, 0.02)
    assert not hints(field, x, record.inputs, 2, 0.1, None)
    (hint,) = hints(field, x, record.inputs, 2, 0.1, record)
    assert (hint.state, hint.rate) == (0, 1) and hint.line == pytest.approx((4, 2), rel=0.01)


@pytest.mark.parametrize(("stages", "rate"), [(2, -1.9), (4, -2.7)])
def test_a_mode_that_only_the_integrator_makes_slow_gets_its_own_rate(stages, rate):
    field = replace(linear_field([[-0.1, 0.3], [0, rate]], [[0.2], [1.0]], 1.0), stages=stages)
    x, u = np.random.default_rng(0).standard_normal((2, 20, 2))
    exact = expm(np.pad(unaliased(field).out, ((0, 2), (0, 0))))[:2, :3]
    np.testing.assert_allclose(np.c_[x, u[:, :1]] @ exact.T, flow(field, x, u[:, :1], 1.0), atol=1e-12)


@pytest.mark.parametrize(("size", "stages"), [(0.2, 2), (1.0, 4)])
def test_whole_steps_become_the_vector_field_that_gives_them(size, stages):
    rates = size * np.array([[0, 1, 0.3, 0], [-1, -0.2, 1, 0]])
    change = (expm(np.pad(rates, ((0, 2), (0, 0)))) - np.eye(4))[:2]
    found = vector_field(replace(linear_field(change[:, :2], change[:, 2:3], 1.0), stages=1), 1.0)
    np.testing.assert_allclose(found.out, rates, atol=1e-12)
    assert found.stages == stages


@pytest.mark.parametrize("pole", [0.0, -0.7])
def test_a_mode_that_no_vector_field_has_still_settles_where_it_did(pole):
    found = vector_field(replace(linear_field([[pole - 1]], [[3.0]], 1.0), stages=1), 1.0)
    np.testing.assert_allclose(flow(found, np.zeros((1, 1)), np.ones((1, 1)), 30.0), 3 / (1 - pole))


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_a_field_that_is_blind_to_an_input_acts_as_under_its_usual_value(shape):
    field, rng = random_field(np.random.default_rng(0), **shape), np.random.default_rng(1)
    x, u, f = rng.standard_normal((9, 3)), rng.standard_normal((9, 2)), field.shape.features
    blind = field.blind_to([f - 1], np.full(f, 0.7))
    np.testing.assert_allclose(flow(blind, x, u, 0.05), flow(field, x, u * [1, 0] + [0, 0.7], 0.05))
    assert blind.heard.tolist() == [True, False]
    assert blind.widened(8, 1, rng).first[f - 1].tolist() == [0] * 8


def test_one_stiff_weight_does_not_hold_back_the_others():
    slopes = np.array([1e7, 1, 2, 3])
    problem = SimpleNamespace(
        residuals=lambda flat: slopes * (flat - 1),
        linearise=lambda flat: (np.diag(slopes**2), slopes**2 * (flat - 1), None),
    )
    first = next(levenberg_marquardt(problem, np.zeros(4), np.zeros(4)))
    np.testing.assert_allclose(first.flat, 1, rtol=0.01)
