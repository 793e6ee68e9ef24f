import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym import InputError, Tableau
from don_gym.data.sampling import sample_steps
from don_gym.deeponet.rollout import DivergenceError
from don_gym.deeponet.schemes import method_of
from don_gym.studies.scores import held_response
from don_gym.systems import System

MIDPOINT = Tableau([[0, 0], [0.5, 0]], [0, 1])
KUTTA = Tableau([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6])
ORDERS = [("euler", 1), ("rk2", 2), ("rk2_pc", 2), (MIDPOINT, 2), (KUTTA, 3), ("rk4", 4)]
START = np.array([1.0, 0.0])


def wave(t, x):
    return 0.8 * np.sin(2 * t)


def order(model, system, u, **options):
    """By halving the step twice, after checking that the limit is SciPy's, which never holds the input."""
    truth = solve_ivp(lambda t, x: system.field(x, [u(t, x)]), (0, 2), START, rtol=1e-10, atol=1e-10).y[:, -1]
    ends = [model.rollout(START, u, np.linspace(0, 2, steps + 1), **options)[-1] for steps in (10, 20, 40)]
    coarse, fine = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    assert np.linalg.norm(ends[-1] - truth) < 1.5 * fine + 1e-5
    return np.log2(coarse / fine)


@pytest.mark.parametrize(("scheme", "expected"), ORDERS)
def test_order_on_the_logistic_equations_closed_form(scheme, expected):
    def flow(x, h):
        return x / (x + (1 - x) * np.exp(-h))

    def error(steps):
        x = np.array([0.1])
        for _ in range(steps):
            x = method_of(scheme).step(lambda _, x, h: flow(x, h) * (1 - flow(x, h)), x, np.array(2 / steps))
        return abs(x[0] - flow(0.1, 2))

    assert np.log2(error(64) / error(128)) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(("scheme", "expected"), ORDERS)
def test_order_through_the_compiled_model(exact, duffing, scheme, expected):
    assert order(exact, duffing, lambda t, x: 0.3, scheme=scheme) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(
    ("scheme", "sensors", "expected"),
    [
        ("direct", None, 1),
        ("rk2", None, 1),
        ("rk4", None, 1),
        ("rk2_pc", None, 2),
        ("direct", [0.5], 2),
        ("rk2", [0, 1], 2),
        ("rk4", [0, 0.5, 1], 4),
    ],
)
def test_order_under_a_varying_input(exact, duffing, scheme, sensors, expected):
    assert order(exact, duffing, wave, scheme=scheme, sensors=sensors) == pytest.approx(expected, abs=0.25)


def test_the_corrector_is_second_order_under_feedback(exact, duffing):
    assert order(exact, duffing, lambda t, x: -0.5 * x[1], scheme="rk2_pc") == pytest.approx(2, abs=0.25)


def test_the_direct_scheme_has_no_error_of_its_own_on_any_grid(exact, duffing):
    times = np.cumsum(np.random.default_rng(0).uniform(1e-4, 0.5, 20))
    starts = np.array([[1.0, 0.0], [-0.3, 0.4], [0.0, 0.0]])

    def u(t, x):
        return 0.2 * np.cos(t) - 0.3 * x[:, 1]

    np.testing.assert_allclose(
        exact.rollout(starts, u, times), held_response(duffing, starts, u, times), atol=1e-6
    )


def test_rk2_is_the_papers_formula(exact, duffing):
    h, u, following = 0.2, 0.3, -0.5
    for scheme, last in (("rk2", u), ("rk2_pc", following)):
        k1, k2 = duffing.field(START, [u]), duffing.field(duffing.step(START, last, h), [last])
        stepped = exact.step(START, u, h, scheme=scheme, next_u=following)
        np.testing.assert_allclose(stepped, START + h * np.add(k1, k2) / 2, atol=1e-5)


@pytest.mark.parametrize("scheme", ["direct", "rk2", "rk2_pc", "rk4"])
def test_an_array_of_inputs_equals_the_function_that_made_it(exact, scheme):
    times = np.linspace(0, 1, 6)
    by_array = exact.rollout(START, wave(times, None)[:, None], times, scheme=scheme)
    np.testing.assert_array_equal(by_array, exact.rollout(START, wave, times, scheme=scheme))


def test_a_long_corrected_step_is_its_pieces_under_a_ramp(exact):
    whole = exact.step(START, 0.0, 0.6, scheme="rk2_pc", next_u=0.9)
    pieces = exact.rollout(START, [[0.0], [0.3], [0.6], [0.9]], [0, 0.2, 0.4, 0.6], scheme="rk2_pc")
    np.testing.assert_allclose(whole, pieces[-1], atol=1e-10)


@pytest.mark.parametrize("scheme", ["direct", "rk2", "rk4"])
def test_a_batch_of_mixed_steps_equals_its_rows(exact, scheme):
    x, h = np.random.default_rng(1).uniform(-0.7, 0.7, (4, 2)), np.array([0.0, 0.05, 0.3, 0.9])
    rows = [exact.step(x[i], 0.2, h[i], scheme=scheme) for i in range(4)]
    np.testing.assert_allclose(exact.step(x, 0.2, h, scheme=scheme), rows, atol=1e-10)
    np.testing.assert_array_equal(rows[0], x[0])
    assert exact.step(x[:0], 0.2, 0.1, scheme=scheme).shape == (0, 2)


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        ([[0, 1], [0, 0]], [0.5, 0.5], "not explicit"),
        ([[0]], [0.9], "sum to 1"),
        ([[0]], [0.5, 0.5], "shape"),
    ],
)
def test_bad_tableaux_are_refused(a, b, words):
    with pytest.raises(InputError, match=words):
        Tableau(a, b)


def test_mistakes_in_a_rollout_are_named(exact):
    with pytest.raises(InputError, match="Did you mean 'rk4'"):
        exact.rollout(START, wave, [0, 1], scheme="rk44")
    with pytest.raises(InputError, match="increasing"):
        exact.rollout(START, wave, [0, 1, 1])
    with pytest.raises(InputError, match="need 3 inputs"):
        exact.rollout(START, np.zeros((7, 1)), [0, 1, 2, 3])


def test_divergence_is_not_blamed_on_the_start(projected):
    rng = np.random.default_rng(0)
    data = sample_steps(
        System(lambda x, u: (x[0],), ("x",)), rng.normal(size=(200, 1)), np.zeros((200, 0)), 1, rng
    )
    growth = projected(data, 0, 5)
    with pytest.raises(DivergenceError, match="diverged at t = "):
        growth.rollout([1.0], None, np.arange(0, 2000, 50))
