"""The filter that recovers hidden states, on exact models."""

import numpy as np
import pytest

from don_gym.data.record import Record
from don_gym.deeponet import estimator

ENCODER = {
    "mean": np.array([1.0, 0.3]),
    "covariance": np.eye(2),
    "noise": np.array([0.01]),
    "drift": np.full(2, 1e-8),
    "rows": np.array(40),
}


def folded(x, u, dt):
    """The reading is a square of the hidden state, which leaves its sign to be told from the inputs."""
    hidden = 0.97 * x[:, 1] + 0.05 * u[:, 0]
    return np.column_stack([hidden**2, hidden])


def log(rows=2000):
    u, x = np.random.default_rng(0).uniform(-2, 2, (rows // 10, 1)).repeat(10, axis=0), [np.zeros((1, 2))]
    for each in u[:-1]:
        x.append(folded(x[-1], each[None], 1.0))
    x = np.vstack(x)
    return x, Record(x[:, :1], u, np.append(np.ones(rows - 1), 0))


def test_a_filter_on_the_wrong_branch_tries_again(monkeypatch):
    (x, record), rows = log(), np.arange(50, 2000, 10)

    def wrong():
        return np.abs(estimator.encode(folded, ENCODER, record, rows)[:, 1] - x[rows, 1]) > 0.02

    left = wrong()
    monkeypatch.setattr(estimator, "RETRIES", ())
    assert left.sum() < wrong().sum() / 2 and not (left & ~wrong()).any()


@pytest.mark.parametrize("history", [3, 8, 40])
@pytest.mark.parametrize("size", [0.0, 0.3])
def test_a_disturbance_is_no_reason_to_forget_rows(monkeypatch, size, history):
    """A linear filter has no wrong branch, so its first try stands, however badly the readings fit."""
    (x, record), rows = log(400), np.arange(0, 400, 7)
    record.outputs[:] = np.random.default_rng(1).normal(x[:, 1:], size)

    def linear(x, u, dt):
        return (0.97 * x[:, 1:] + 0.05 * u).repeat(2, axis=1)

    encoder = ENCODER | {"rows": np.array(history)}
    states = estimator.encode(linear, encoder, record, rows)
    monkeypatch.setattr(estimator, "RETRIES", ())
    np.testing.assert_array_equal(states, estimator.encode(linear, encoder, record, rows))
