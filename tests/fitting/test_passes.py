"""Passes over many spans at once, which the kernels deal out to lanes, against each span on its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.training import objective
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.filtering import Noise, filtered, retuned
from don_gym.fitting.training.monomials import with_terms
from don_gym.fitting.training.objective import Objective
from don_gym.fitting.training.passes import smoothed
from don_gym.fitting.training.problem import Problem


def rough_log(seed, longest_span=40, hidden=1):
    """A network, a log with uneven steps and missing readings, and spans of it that may overlap."""
    rng = np.random.default_rng(seed)
    p, m, count = rng.integers([1, 0, 1], [4, 3, 20])
    n, rows = p + hidden, 10 * longest_span
    limits = np.outer([-np.inf, 0.5], np.ones(n))
    field = empty_field(Architecture(int(n), int(m)), np.ones(n + m, bool), limits, 0.1, 1)
    field = replace(field, stages=int(rng.choice([1, 2, 4]))).widened(3, 1, rng)
    field = replace(field, out=0.3 * rng.normal(size=field.out.shape) - np.eye(*field.out.shape))
    y = np.where(rng.random((rows, p)) < 0.1, np.nan, 0.2 * rng.normal(size=(rows, p)))
    record = Record(y, rng.normal(size=(rows, m)), np.append(rng.uniform(0.02, 0.35, rows - 1), 0))
    firsts = rng.integers(rows - longest_span, size=count)
    spans = np.column_stack([firsts, firsts + rng.integers(2, longest_span + 1, count)])
    return field, record, spans, Noise.over(0.5 + seed % 3, np.full(p, 0.01), n, 0.1)


@pytest.mark.parametrize("seed", range(12))
def test_a_span_is_filtered_and_smoothed_alike_whatever_spans_are_beside_it(seed):
    field, record, spans, noise = rough_log(seed)
    together = filtered(field, record, spans, noise, transitions=True)
    alone = [filtered(field, record, span[None], noise, transitions=True) for span in spans]
    for name in ("states", "errors", "weights", "gains", "transitions"):
        np.testing.assert_array_equal(getattr(together, name), np.vstack([getattr(io, name) for io in alone]))
    pulls = [smoothed(field.plan, record, span[None], io)[1] for span, io in zip(spans, alone, strict=True)]
    np.testing.assert_array_equal(smoothed(field.plan, record, spans, together)[1], np.vstack(pulls))


@pytest.mark.parametrize("seed", range(6))
def test_the_smoother_counts_each_row_once(seed):
    """With each span 8 times over, all lanes have equal shares. Without, some run on into the next."""
    field, record, spans, noise = rough_log(seed)
    once, often = (
        smoothed(field.plan, record, each, filtered(field, record, each, noise, transitions=True))[0]
        for each in (spans, np.tile(spans, (8, 1)))
    )
    np.testing.assert_allclose(once, often, rtol=1e-10)


def test_the_smoother_measures_the_noise_along_a_long_run_of_an_unstable_system():
    """Two unstable modes under feedback, with twice the variances that the filter is told of."""
    rng, rows, a = np.random.default_rng(0), 4000, np.array([[1.0, 0.7], [-0.3, 2.0]])
    x, u = np.zeros((2, rows, 2))
    for k, push in enumerate(0.1 * rng.standard_normal((rows - 1, 2))):
        u[k] = -5 * x[k]
        x[k + 1] = x[k] + 0.1 * (a @ x[k] + u[k]) + push
    record = Record(x + 0.2 * rng.standard_normal(x.shape), u, np.append(np.full(rows - 1, 0.1), 0))
    field = empty_field(Architecture(2, 2), np.ones(4, bool), np.outer([-np.inf, np.inf], [1, 1]), 0.1, 1)
    field = replace(field, out=np.c_[a, np.eye(2), np.zeros(2)])
    io = filtered(field, record, record.runs, Noise(np.full(2, 0.05), np.full(2, 0.02)), transitions=True)
    np.testing.assert_allclose(smoothed(field.plan, record, record.runs, io)[0], 2, rtol=0.1)


def van_der_pol():
    """The true field, a log that hides the speed and reads the rest to 1e-5, pieces of it, and its speeds."""
    times = 0.1 * np.arange(3000)
    path = solve_ivp(
        lambda _, x: [x[1], 0.5 * (1 - x[0] ** 2) * x[1] - x[0]], (0, 300), [2, 0], t_eval=times, rtol=1e-11
    )
    y = path.y[:1].T + 1e-5 * np.random.default_rng(0).standard_normal((3000, 1))
    record = Record(y, np.zeros((3000, 0)), np.append(np.diff(times), 0))
    field = empty_field(Architecture(2, 0), np.ones(2, bool), np.outer([-np.inf, np.inf], [1, 1]), 0.02, 1)
    field = replace(field, out=np.array([[0, 1, 0], [-1, 0.5, 0]]), stages=4)
    field = with_terms(field, {(0, 0, 1): np.array([0, -0.5])})
    return field, record, np.arange(0, 3000, 250)[:, None] + [0, 250], path.y[1]


def test_each_piece_of_a_log_is_trained_from_its_own_hidden_state():
    field, record, pieces, speeds = van_der_pol()
    problem = Problem.of_log(field, record, pieces, Noise(np.full(2, 1e-6), np.full(1, 1e-10)), 1.0, False)
    np.testing.assert_allclose(problem.starts[:, 1], speeds[pieces[:, 0]], atol=2e-3)


def test_a_filters_first_rows_are_not_taken_for_the_noise_of_a_precise_sensor():
    field, record, pieces, _ = van_der_pol()
    noise = retuned(field, record, pieces, Noise(np.full(2, 1e-4), np.full(1, 1e-4)), 25)
    assert np.sqrt(noise.sensor[0]) == pytest.approx(1e-5, rel=0.2)
    assert noise.process.max() < 1e-8


def differences(problem):
    z, errors = problem.flat, problem.residuals
    return np.column_stack([(errors(z + d) - errors(z - d)) / 2e-7 for d in 1e-7 * np.eye(len(z))])


@pytest.mark.parametrize("seed", range(12))
def test_derivatives_carry_over_where_a_span_goes_on_in_another_lane(seed):
    field, record, spans, noise = rough_log(seed, 2 + 9 * (seed % 4))
    problem = Objective(Problem.of_log(field, record, spans, noise, 1.0, False))
    expected, (_, gradient, jacobian) = differences(problem), problem.linearise(problem.flat)
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)
    np.testing.assert_allclose(gradient, problem.residuals(problem.flat) @ expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_of_single_steps(seed):
    field, record, spans, _ = rough_log(seed, 2, hidden=0)
    problem = Objective(Problem.of_steps(field, record, spans))
    np.testing.assert_allclose(problem.linearise(problem.flat)[2], differences(problem), atol=1e-5)


def test_the_gradient_of_many_single_steps_is_exact_and_their_curvature_near():
    field, record, _, _ = rough_log(0, 2000, hidden=0)
    field = replace(field, limits=np.outer([-np.inf, np.inf], np.ones(len(field.scale))))
    problem = Objective(Problem.of_steps(field, record, np.arange(19_001)[:, None] + [0, 2]))
    assert_exact_gradient_and_near_curvature(problem)


@pytest.mark.parametrize("entries", [2**23, 2**16])
def test_the_gradient_of_a_long_log_is_exact_and_its_curvature_near(entries, monkeypatch):
    monkeypatch.setattr(objective, "JACOBIAN_ENTRIES", entries)
    field, record, spans, noise = rough_log(0, 900, hidden=9)
    field = replace(field, limits=np.outer([-np.inf, np.inf], np.ones(len(field.scale))))
    assert_exact_gradient_and_near_curvature(
        Objective(Problem.of_log(field, record, spans, noise, 1.0, False))
    )


def assert_exact_gradient_and_near_curvature(problem):
    z, way = problem.flat, np.random.default_rng(0).normal(size=len(problem.flat))
    slope = (problem.residuals(z + 1e-7 * way) - problem.residuals(z - 1e-7 * way)) / 2e-7
    gram, gradient, jacobian = problem.linearise(z)
    assert jacobian is None
    assert gradient @ way == pytest.approx(slope @ problem.residuals(z), rel=1e-5)
    assert way @ gram @ way == pytest.approx(slope @ slope, rel=0.25)
