"""How a network's units are picked, and the sparse networks of large systems."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym import Transitions, fit
from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.filtering import Noise, filtered, unexplained
from don_gym.fitting.training.objective import Objective
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.pursuit import aimed


def euler_field(n, step):
    """Of dx/dt = -x, with one input."""
    field = empty_field(
        Architecture(n, 1), np.ones(n + 1, bool), np.outer([-np.inf, np.inf], np.ones(n)), step, 1
    )
    return replace(field, out=-np.eye(n, n + 2), gated=False)


def test_the_pulls_on_a_log_add_up_to_the_slope_of_its_likelihood():
    rng, field = np.random.default_rng(0), euler_field(2, 0.1)
    field = replace(field, out=field.out + 0.5 * rng.normal(size=field.out.shape))
    record = Record(rng.normal(size=(30, 1)), rng.normal(size=(30, 1)), np.append(np.full(29, 0.1), 0))
    noise, nudge = Noise(np.array([0.3, 0.2]), np.array([0.5])), 1e-4 * np.outer([0, 1], [0, 0, 0, 1])
    up, down = (
        -np.sum(
            filtered(replace(field, out=field.out + sign * nudge), record, record.runs, noise).errors ** 2
        )
        / 2
        for sign in (1, -1)
    )
    pulls = unexplained(field, record, record.runs, noise)[2]
    assert 0.1 * pulls[:, 1].sum() == pytest.approx((up - down) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("friction", [0.0, 0.5])
def test_a_unit_is_picked_for_friction_and_none_for_noise(friction):
    rng = np.random.default_rng(1)
    x, u = rng.normal(size=(1000, 6)), rng.normal(size=(1000, 1))
    rates = -x + 0.05 * rng.normal(size=x.shape)
    rates[:, 1] -= friction * np.sign(x[:, 4])
    outputs = np.stack([x, x + 0.1 * rates], axis=1).reshape(-1, 6)
    record = Record(outputs, u.repeat(2, axis=0), np.tile([0.1, 0], 1000))
    field = replace(euler_field(6, 0.1), sparse=True).widened(1, 1, rng)
    found = aimed(Estimate(field), record, record.runs, rng).field
    assert np.flatnonzero(found.first[:-1, 0]).tolist() == [4] * bool(friction)
    assert np.flatnonzero(found.out[:, -1]).tolist() == [1] * bool(friction)


def chain_of_masses(count, seed, noise):
    """Single steps of six masses on springs, with dry friction and a motor that saturates."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(count, 12)), rng.uniform(-2, 2, (count, 1))
    springs = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)

    def slope(_, flat):
        q, v = np.hsplit(flat.reshape(count, 12), 2)
        return np.c_[v, np.clip(u, -1, 1) * np.eye(6)[0] - q @ springs - 0.5 * np.tanh(8 * v)].ravel()

    end = solve_ivp(slope, (0, 0.1), x.ravel(), rtol=1e-8, atol=1e-9).y[:, -1].reshape(count, 12)
    return x, u, 0.1, end + noise * rng.normal(size=end.shape)


def test_a_large_system_with_friction_is_learned_from_few_noisy_steps_and_can_train_on():
    (x, u, dt, end), (*fresh, exact) = chain_of_masses(450, 0, 0.002), chain_of_masses(500, 1, 0)
    first = fit(Transitions(x[:300], u[:300], dt, end[:300]), progress=False)
    second = fit(Transitions(x, u, dt, end), start=first, progress=False)
    errors = [np.std(model.step(*fresh) - exact) for model in (first, second)]
    assert errors[1] < errors[0] < 0.001  # half the noise
    assert second.recipe["searched"] == 300


def test_a_sparse_networks_weight_stays_free_when_it_passes_through_zero():
    rng, dense = np.random.default_rng(0), euler_field(2, 0.1)
    dense = dense.widened(3, 1, rng)
    field = replace(dense, out=dense.out + 1, sparse=True)
    record = Record(rng.normal(size=(4, 2)), np.ones((4, 1)), np.tile([0.1, 0], 2))
    objective = Objective(Problem.of_steps(field, record, record.runs))
    np.testing.assert_array_equal(objective.at(0 * objective.flat).free, field.free)
