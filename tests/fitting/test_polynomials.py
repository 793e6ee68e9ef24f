"""Sparse polynomials: how a field holds one, which terms it keeps, and when `fit` prefers it."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import don_gym
from don_gym import Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.preparation import prepare
from don_gym.fitting.procedure import Settings, _search
from don_gym.fitting.selection.linear import linear_model
from don_gym.fitting.selection.polynomial import best_polynomial, is_evident
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.monomials import SIGNIFICANT, _pruned, monomials, terms_of, with_terms

DT = 0.2


def duffing(_, x, u):
    return [x[1], u - x[0] - 0.3 * x[1] - x[0] ** 3]


def run(law, rows, seed, size=1.0, n=2):
    """The states (rows + 1, n) from rest, under random levels (rows, 1) of this size."""
    u, states = size * np.random.default_rng(seed).uniform(-1, 1, rows // 10).repeat(10), [np.zeros((1, n))]
    for level in u[::10]:
        times = DT * np.arange(1, 11)
        states.append(
            solve_ivp(law, (0, times[-1]), states[-1][-1], t_eval=times, args=(level,), rtol=1e-9).y.T
        )
    return np.vstack(states), u[:, None]


def logged(x, u):
    y = x + 0.01 * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)
    return Transitions(y[:-1], u, DT, y[1:], run=np.zeros(len(u), int))


def fitted(x, u, **options):
    return fit(logged(x, u), progress=False, **options)


def error_of(model, x, u):
    return np.std(model.rollout(x[0], u, DT * np.arange(len(x))) - x) / x.std()


@pytest.mark.parametrize("degree", [2, 3])
def test_a_field_holds_any_polynomial_and_gives_its_terms_back(degree):
    rng = np.random.default_rng(degree)
    linear = empty_field(Architecture(3, 1), np.ones(4, bool), np.outer([-np.inf, np.inf], np.ones(3)), 1, 1)
    terms = {term: rng.normal(size=3) for term in monomials(linear, degree) if rng.random() < 0.4}
    field, points = with_terms(linear, terms), rng.normal(size=(20, 4))
    rates = sum(np.outer(points[:, term].prod(axis=1), weights) for term, weights in terms.items())
    np.testing.assert_allclose(field.basis(points[:, :3], points[:, 3:]) @ field.out.T, rates, atol=1e-6)
    np.testing.assert_equal(terms_of(field), terms)
    assert len(field.deeper) == degree - 2
    assert field.free.sum() == 3 * (5 + len(terms))


def test_pruning_agrees_with_least_squares_without_the_weakest_column_in_turn():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12))
    target = columns[:, [0, 5, 7]] @ [0.01, 1, -2] + rng.normal(size=60)

    def cost(kept):
        return np.linalg.lstsq(columns[:, kept], target)[1][0]

    kept = list(range(12))
    while (
        cost(fewer := min(([k for k in kept if k != i] for i in kept[1:]), key=cost))
        < cost(kept) + SIGNIFICANT
    ):
        kept = fewer
    found = _pruned(
        np.linalg.lstsq(columns, target)[0], np.linalg.inv(columns.T @ columns), np.arange(12) > 0
    )
    assert np.flatnonzero(found).tolist() == kept == [0, 5, 7]
    np.testing.assert_allclose(found[kept], np.linalg.lstsq(columns[:, kept], target)[0])


def test_a_hardening_spring_holds_under_twice_the_force_and_runs_as_an_env():
    model = fitted(*run(duffing, 800, 0))
    assert any("polynomial of degree 3" in sentence for sentence in model.held_out["found"])
    assert error_of(model, *run(duffing, 100, 1, size=2)) < 0.02
    env = gym.make("DeepONet-v0", model=model, task=don_gym.Task.hold(model, {"x0": 0.0}), dt=DT)
    start, push = env.reset(seed=0)[1]["state"], model.domain[:, 2].mean()
    reached = solve_ivp(duffing, (0, DT), start, args=(push,), rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(env.step(np.zeros(1))[4]["state"], reached, atol=2e-3)


def test_a_spring_between_masses_that_move_together_is_found():
    def pair(_, x, u):
        force = x[0] - x[1] + (x[0] - x[1]) ** 3
        return [x[2], x[3], u - x[0] - 0.2 * x[2] - force, 0.7 * force - 0.2 * x[3] - 0.3 * x[1]]

    model = fitted(*run(pair, 1000, 0, n=4))
    assert model.recipe["kind"] == "polynomial"
    assert error_of(model, *run(pair, 100, 1, n=4)) < 0.01


def test_the_cubic_terms_of_too_many_states_to_weigh_them_all_are_found():
    def chain(_, x, u):
        """Four Van der Pol oscillators, of which the first is pushed."""
        q, v, ends = x[:4], x[4:], np.pad(x[:4], 1, "edge")
        springs = [0.6, 1, 1.7, 2.5] * q - 0.4 * np.diff(ends, 2)
        return [*v, *(u * np.eye(4)[0] + 0.8 * (1 - q**2) * v - springs)]

    model, (x, u) = fitted(*run(chain, 1000, 0, n=8)), run(chain, 300, 1, n=8)
    assert model.recipe["kind"] == "polynomial"
    assert error_of(model, x[200:], u[200:]) < 0.02


def test_a_law_that_levels_off_gets_a_network():
    def saturating(_, x, u):
        return [2 * u - 0.3 * x[0] - np.tanh(3 * x[0])]

    model = fitted(*run(saturating, 600, 0, n=1))
    assert model.recipe["kind"] == "network"
    assert error_of(model, *run(saturating, 100, 1, size=1.5, n=1)) < 0.1


def test_the_search_ends_early_on_the_law_but_not_if_its_longest_runs_stray():
    prepared = prepare(logged(*run(duffing, 1000, 0)), Architecture(2, 1), False)
    search = _search(Settings(None, 1, None, None, None, 0), 1, len, prepared, np.ones(1001, bool))
    law = best_polynomial(search, linear := linear_model(search), [linear])
    assert is_evident(search, law, linear)
    assert not is_evident(search, replace(law, errors=law.errors * [[3], [1], [1]]), linear)


def test_a_glitch_in_the_history_does_not_lose_a_hidden_state():
    x, u = run(duffing, 800, 0)
    model, times = fitted(x[:, :1], u, history="auto"), DT * np.arange(100)
    assert (model.recipe["kind"], model.hidden) == ("polynomial", 1)
    x, u = run(duffing, 100, 1)
    past = np.where(np.arange(50) == 8, 500.0, x[:50, 0])
    ahead = model.rollout(model.warm_up(past, u[:50], times[:50]), u[49:99], times[49:])
    np.testing.assert_allclose(ahead[:, 0], x[49:100, 0], atol=0.02)
