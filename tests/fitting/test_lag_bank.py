"""The wide network whose hidden states are fixed lags."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import don_gym
from don_gym import Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting import procedure
from don_gym.fitting.preparation import prepare
from don_gym.fitting.selection import lag_bank
from don_gym.fitting.selection.linear import linear_model
from don_gym.fitting.selection.nonlinear import Choice
from don_gym.fitting.training.filtering import filtered


def log(y, u):
    return Transitions(y[:-1], u[:-1], 0.5, y[1:], run=np.zeros(len(y) - 1, int))


def rectifier(rows, seed):
    """A lag, its absolute value, and another lag. No linear model explains any of it."""
    u = np.random.default_rng(seed).uniform(-1, 1, rows // 5).repeat(5)
    return lfilter([0, 0.3], [1, -0.7], np.abs(lfilter([0, 0.4], [1, -0.6], u)))[:, None], u[:, None]


def search_of(y, u, history=50, **given):
    prepared = prepare(log(y, u), Architecture(y.shape[1], u.shape[1]), True)
    settings = replace(procedure.Settings(history, 1, None, None, None, 0), **given)
    return procedure._search(settings, history, len, prepared, np.ones(len(prepared.record), bool))


@pytest.fixture(scope="module")
def model():
    """From a fit in which no small network is tried."""

    def only_linear(search, ladder, *_):
        return Choice(ladder[0], ladder[0], ladder[0])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(procedure, "choose", only_linear)
        return fit(log(*rectifier(3000, 0)), history="auto", progress=False)


@pytest.mark.parametrize(("parts", "most"), [(1, 0.05), (3, 0.15)])
def test_it_follows_another_log_in_whole_steps_and_in_shorter_ones(model, parts, most):
    y, u = rectifier(400, 1)
    start = model.warm_up(y[:50], u[:50], 0.5 * np.arange(50))
    held = u[49:-1].repeat(parts, axis=0)
    run = model.rollout(start, held, np.arange(len(held) + 1) * 0.5 / parts)[::parts, :1]
    assert np.sqrt(np.mean((run - y[49:]) ** 2)) < most * y.std()


def test_the_model_says_what_its_hidden_states_are(model):
    assert "Lags of the readings, as 5 hidden states, improve the predictions." in model.held_out["found"]


def test_training_leaves_the_lags_as_they_are(model):
    """Each is a weighted mean of its own past and one signal, so it follows from the log alone."""
    y, u = rectifier(60, 2)
    times, constants = 0.5 * np.arange(60), [1.4, 5, 1.4, np.sqrt(1.4 * 5), 5]
    found = [model.warm_up(y[:stop], u[:stop], times[:stop])[1:] for stop in range(52, 61)]
    for lag, signal, rows in zip(np.transpose(found), [y, y, u, u, u], constants, strict=True):
        own = lfilter([0, 1 / rows], [1, 1 / rows - 1], signal[:, 0])[51:]
        assert np.corrcoef(lag, own)[0, 1] > 0.9999


def test_the_filter_of_training_gives_the_lags_of_the_readings():
    search = search_of(*rectifier(3000, 0))
    bank, record = lag_bank._bank(search), search.record
    states = filtered(bank.field, record, record.runs, bank.noise).states
    np.testing.assert_allclose(states[:, 2], lfilter([0, 0.2], [1, -0.8], record.outputs[:, 0]), atol=0.01)


@pytest.mark.parametrize(
    ("outputs", "inputs", "history", "lags"),
    [(2, 3, 50, 13), (12, 12, 50, 48), (22, 11, 50, 33), (40, 5, 50, 0), (2, 3, 8, 5), (2, 3, 1, 0)],
)
def test_the_lags_fit_into_a_model_and_fade_within_its_history(outputs, inputs, history, lags):
    signals = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(300, outputs + inputs)), axis=0)
    assert lag_bank._bank(search_of(signals[:, :outputs], signals[:, outputs:], history)).lags == lags


@pytest.mark.parametrize(("rows", "given"), [(1500, {}), (3000, {"width": 8}), (3000, {"iterations": 6})])
def test_a_short_log_or_a_given_effort_rules_it_out(rows, given):
    search = search_of(*rectifier(rows, 0), **given)
    linear = linear_model(search)
    assert lag_bank.or_lag_bank(search, linear, linear) is linear


@pytest.mark.slow
def test_the_default_fit_follows_a_cheetah_whose_speeds_are_hidden():
    pytest.importorskip("mujoco")
    data, test = (don_gym.collect("HalfCheetah-v5", steps, seed=steps) for steps in (10_000, 1000))
    seen = Transitions(
        data.state[:, :8], data.action, data.dt, data.next_state[:, :8], run=np.arange(10_000) // 1000
    )
    model, y, u = fit(seen, history="auto", progress=False), test.state[:, :8], test.action
    rows, times = np.arange(50, 990, 10), 0.05 * np.arange(50)
    starts = np.array([model.warm_up(y[at - 49 : at + 1], u[at - 49 : at + 1], times) for at in rows])
    own = model.step(starts, u[rows], 0.05)[:, :8]

    def past(y, u, at):
        return np.hstack([*(np.c_[y, u][at - k] for k in range(5)), np.ones((len(at), 1))])

    known = np.flatnonzero(np.arange(10_000) % 1000 >= 5)
    arx = past(y, u, rows) @ np.linalg.lstsq(past(seen.state, seen.action, known), seen.next_state[known])[0]
    assert any(each.startswith("Lags of the readings") for each in model.held_out["found"])
    assert np.linalg.norm(own - y[rows + 1]) < 0.6 * np.linalg.norm(arx - y[rows + 1])
