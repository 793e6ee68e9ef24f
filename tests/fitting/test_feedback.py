"""Logs in which a controller fights disturbances."""

import numpy as np
import pytest
from scipy.signal import lfilter

from don_gym import Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting import procedure
from don_gym.fitting.preparation import prepare
from don_gym.fitting.selection.feedback import FOUGHT, undone

PLANT = [0, 0.2], [1, -0.8]


def logged(rows, seed, gain=1.5, aim=0.6):
    """A lag under PI control with this ``gain``, whose set point steps while a slow load disturbs it."""
    rng, y, u, integral = np.random.default_rng(seed), np.zeros(rows + 1), np.zeros(rows + 1), 0.0
    wanted = aim * rng.uniform(-1, 1, rows // 25 + 1).repeat(25)
    load = lfilter([0.15], [1, -0.9], rng.normal(size=rows))
    for k in range(rows):
        integral += 0.1 * (wanted[k] - y[k])
        u[k] = gain * (wanted[k] - y[k] + integral) if gain else wanted[k]
        y[k + 1] = 0.8 * y[k] + 0.2 * (u[k] + load[k])
    return y[:, None], u[:, None]


def log(y, u):
    return Transitions(y[:-1], u[:-1], 1.0, y[1:], run=np.zeros(len(y) - 1, int))


def found_in(data):
    return undone(prepare(data, Architecture(1, 1), True)) > FOUGHT


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("gain", [0, 0.7, 1.5, 3])
def test_a_closed_loop_is_told_from_an_open_one(gain, seed):
    assert found_in(log(*logged(1500, seed, gain))) == bool(gain)


@pytest.mark.parametrize("seed", range(3))
def test_an_input_that_is_logged_with_its_result_is_no_controller(seed):
    y, u = logged(1500, seed, gain=0)
    assert not found_in(log(y, np.roll(u, 1)))


def test_what_the_user_calls_a_disturbance_is_no_controller():
    y, u = logged(1500, 0)
    assert not found_in(Transitions(y[:-1], u[:-1, :0], 1.0, y[1:], disturbance=u[:-1]))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_the_model_has_the_plants_own_response_to_a_step(seed):
    model = fit(log(*logged(2500, seed)), history="auto", progress=False)
    start, times = model.warm_up(np.zeros(50), np.zeros(50), np.arange(50.0)), np.arange(21.0)
    up, down = (model.rollout(start, np.full((20, 1), size), times)[:, 0] for size in (0.3, -0.3))
    np.testing.assert_allclose((up - down) / 0.6, lfilter(*PLANT, np.ones(21)), atol=0.15)
    assert any("chosen by its errors from row to row" in each for each in model.held_out["found"])
    assert not any("Do not rely on it" in each for each in model.held_out["warnings"])


@pytest.mark.parametrize(("share", "tried"), [(0.02, True), (0.1, False)])
def test_a_trace_of_feedback_rules_out_the_network_on_lags(monkeypatch, share, tried):
    """It would halve the held-out error, and triple that of the actions' effect."""
    calls = []
    monkeypatch.setattr(procedure, "undone", lambda _: share)
    monkeypatch.setattr(procedure, "or_lag_bank", lambda _, best, __: calls.append(best) or best)
    fit(log(*logged(300, 0)), iterations=0, progress=False)
    assert bool(calls) == tried


def test_without_history_a_warning_names_the_controller_and_the_cure():
    warnings = fit(log(*logged(1000, 0)), iterations=6, progress=False).held_out["warnings"]
    assert any("fought disturbances" in each and "--history auto" in each for each in warnings)
