"""Lagrange's equations as a teacher, against the closed forms of chains of point masses and a cart-pole."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from don_gym import Transitions, fit
from don_gym.data.record import Record
from don_gym.fitting.training.lagrangian import fit_mechanism

DT = 0.03
THREE_JOINTS = pytest.mark.xfail(strict=True, reason="55 % off, which is why fit tries only two")


def chain(q, v, u):
    """Unit masses on rods of 0.5 m, in relative angles, with a motor on the last joint."""
    k = q.shape[-1]
    add, index = np.tril(np.ones((k, k))), np.arange(k)
    angle, speed = q @ add.T, v @ add.T
    masses, apart = 0.25 * (k - np.maximum.outer(index, index)), angle[..., None] - angle[..., None, :]
    force = -np.sum(masses * np.sin(apart) * speed[..., None, :] ** 2, axis=-1)
    force += (u * (index == k - 1) - 0.15 * v) @ np.linalg.inv(add) - 4.9 * (k - index) * np.sin(angle)
    return np.linalg.solve(masses * np.cos(apart), force[..., None])[..., 0] @ np.linalg.inv(add).T


def cart(q, v, u):
    """On a spring, with a pole that hangs at 0."""
    s, c = np.sin(q[..., 1]), np.cos(q[..., 1])
    push = u[..., 0] + 0.15 * s * v[..., 1] ** 2 - 2 * v[..., 0] - 3 * q[..., 0]
    torque, det = -1.47 * s - 0.02 * v[..., 1], 0.13 - (0.15 * c) ** 2
    return (
        np.stack([0.1 * push - 0.15 * c * torque, 1.3 * torque - 0.15 * c * push], axis=-1) / det[..., None]
    )


def logged(system, k, size, rows=1500, seed=0, start=0.0):
    u = lfilter(*butter(4, 0.1), np.random.default_rng(seed).standard_normal((rows, 1)), axis=0)
    u, x = size * u / u.std(), [np.append(np.full(k, start), np.zeros(k))]
    for held in u[:-1]:
        slopes = [0.0]
        for share in (0, 0.5, 0.5, 1):
            z = x[-1] + share * DT * slopes[-1]
            slopes.append(np.append(z[k:], system(z[:k], z[k:], held)))
        x.append(x[-1] + DT * np.array([1, 2, 2, 1]) @ slopes[1:] / 6)
    return np.array(x), u


def noisy(x, share=0.01):
    return x + share * x.std(axis=0) * np.random.default_rng(1).standard_normal(x.shape)


def steps(y, u):
    return Transitions(y[:-1], u[:-1], DT, y[1:], run=np.zeros(len(y) - 1, int))


def follows_lagrange(model):
    return any("Lagrange" in sentence for sentence in model.held_out["found"])


@pytest.mark.parametrize(
    ("system", "k", "size", "start"),
    [
        (chain, 2, 1.0, 0),
        (chain, 2, 0, 1.0),
        (cart, 2, 3, 0),
        pytest.param(chain, 3, 1, 0, marks=[pytest.mark.slow, THREE_JOINTS]),
    ],
)
def test_the_equations_hold_at_twice_the_logs_size(system, k, size, start):
    (x, u), pace = logged(system, k, size, start=start), 0.2
    dt = np.append(np.full(len(x) - 1, DT / pace), 0)
    log = Record(noisy(x, 0.003) * np.repeat([1, pace], k), u, dt)
    found = fit_mechanism(log, log.runs, [1] if system is cart else list(range(k)))
    (q, v), u = np.hsplit((2 if size else 1) * x, 2), 2 * u
    expected = system(q, v, u)
    assert np.std(found.accelerations(q, v * pace, u) / pace**2 - expected) < 0.08 * expected.std()


def largest_error(model, x, u, warm=1):
    """Over half seconds, in units of the spread."""
    firsts, times, p = np.arange(warm, len(x) - 20, 25), DT * np.arange(18), x.shape[1]
    starts = [
        model.warm_up(x[i + 1 - warm : i + 1], u[i + 1 - warm : i + 1], DT * np.arange(warm)) for i in firsts
    ]
    rows = firsts + np.arange(18)[:, None]
    errors = model.rollout(np.array(starts), u[rows[:-1]], times)[..., :p] - x[rows]
    return np.max(np.sqrt(np.mean(errors**2, axis=(0, 1))) / x.std(axis=0))


def test_a_carts_log_in_any_units_and_order_predicts_larger_motions():
    def as_logged(x):
        return (x * [1000, 1, -1, 60] + [50, 0, 0, 0])[:, [3, 0, 1, 2]]

    (x, u), (wider, more) = logged(cart, 2, 1.5), logged(cart, 2, 2.4, 600, seed=1)
    model = fit(steps(noisy(as_logged(x), 0.02), u), angles=(2,), progress=False)
    assert follows_lagrange(model)
    assert largest_error(model, as_logged(wider), more) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 3])
def test_encoders_alone_do_with_history(members):
    (x, u), (wider, more) = logged(chain, 2, 0.8, 2500), logged(chain, 2, 1.2, 600, seed=1)
    model = fit(steps(noisy(x[:, :2]), u), angles=(0, 1), history="auto", members=members, progress=False)
    assert (model.hidden, model.members) == (2, members)
    assert largest_error(model, wider[:, :2], more, warm=50) < 0.05


@pytest.mark.slow
def test_forces_that_no_potential_gives_are_not_called_a_mechanism():
    def whirled(q, v, u):
        return chain(q, v, u) + 4 * np.sin(2 * q[::-1]) * [1, -1] - 2 * v * np.abs(v[::-1])

    (x, u), (fresh, more) = logged(whirled, 2, 1.5), logged(whirled, 2, 1.2, 600, seed=1)
    model = fit(steps(noisy(x), u), angles=(0, 1), progress=False)
    assert not follows_lagrange(model)
    assert largest_error(model, fresh, more) < 0.03
