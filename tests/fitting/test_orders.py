"""With `history`, hidden states that no linear model needs are found, and none are made up."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import don_gym
from don_gym import Transitions, fit

DT, HELD, NOISE = 0.2, 5, 0.02


def run(law, n, m, rows, seed):
    """The states (rows + 1, n) from rest, under random levels (rows, m)."""
    levels, states = np.random.default_rng(seed).uniform(-1, 1, (rows // HELD, m)), [np.zeros((1, n))]
    for u in levels:
        times = DT * np.arange(1, HELD + 1)
        states.append(solve_ivp(law, (0, times[-1]), states[-1][-1], t_eval=times, args=(u,), rtol=1e-9).y.T)
    return np.vstack(states), levels.repeat(HELD, axis=0)


def noisy(y, share=NOISE):
    return y + share * y.std(axis=0) * np.random.default_rng(0).normal(size=y.shape)


def fitted(y, u):
    data = Transitions(y[:-1], u, DT, y[1:], run=np.zeros(len(u), int))
    return fit(data, history="auto", progress=False)


def machine(_, x, u):
    """Two currents, each with a hidden flux behind it. The torque is their cross product."""
    speed, a, b, flux_a, flux_b = x
    torque = flux_a * b - flux_b * a
    return [4 * torque - 0.3 * speed, u[0] - a, u[1] - b, 0.3 * (a - flux_a), 0.3 * (b - flux_b)]


def spring(_, x, u):
    return [x[1], 2 * u[0] - x[0] - 0.3 * x[1] - x[0] ** 3]


def test_states_that_act_only_through_products_are_found():
    x, u = run(machine, 5, 2, 1000, 0)
    model = fitted(noisy(x[:, :3]), u)
    x, u = run(machine, 5, 2, 300, 1)
    times = DT * np.arange(len(x))
    ahead = model.rollout(model.warm_up(x[:50, :3], u[:50], times[:50]), u[49:], times[49:])
    assert np.sqrt(np.mean((ahead[:, 0] - x[49:, 0]) ** 2)) < 0.05 * x[:, 0].std()


@pytest.fixture(scope="module")
def measured():
    x, u = run(spring, 2, 1, 1000, 0)
    return fitted(noisy(x), u)


def test_a_nonlinearity_is_not_taken_for_hidden_states(measured):
    assert measured.hidden == 0
    assert measured.vector_field([1.0, 0.5], [0.2]) == pytest.approx([0.5, 0.4 - 1 - 0.15 - 1], rel=0.02)


def test_the_history_still_takes_noise_out_of_a_start_also_once_saved(measured, tmp_path):
    assert any("takes noise out" in sentence for sentence in measured.held_out["found"])
    measured.save(tmp_path / "spring.safetensors")
    model, (x, u) = don_gym.load(tmp_path / "spring.safetensors"), run(spring, 2, 1, 500, 1)
    y, ends = noisy(x), np.arange(50, 500, 15)
    starts = [model.warm_up(y[end - 50 : end], u[end - 50 : end], DT * np.arange(50)) for end in ends]
    assert np.std(starts - x[ends - 1]) < 0.5 * np.std(y - x)


def test_exact_readings_need_no_history():
    model = fitted(*run(spring, 2, 1, 400, 0))
    assert (model.hidden, model.recipe["history"]) == (0, None)
    assert model.warm_up([[0.0, 0.0], [0.3, 0.1]], [[0.0], [0.0]], [0, DT]).tolist() == [0.3, 0.1]
