"""Logs as machines leave them: under feedback, in gusts, and while something drifts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from don_gym import Transitions, fit
from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.selection.growth import scout
from don_gym.fitting.selection.linear import linear_model
from don_gym.fitting.selection.orders import with_drift
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.upsets import runs_away
from don_gym.fitting.selection.validation import log_folds
from don_gym.fitting.training.estimate import Estimate, improve
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.filtering import Noise
from don_gym.fitting.training.passes import roll
from don_gym.fitting.training.problem import Problem


def log(y, u):
    return Transitions(y[:-1], u[:-1], 1.0, y[1:], run=np.zeros(len(y) - 1, int))


def lag(rate, gain):
    """dx/dt = gain·u - rate·x, for steps of 0.2."""
    field = empty_field(Architecture(1, 1), np.ones(2, bool), np.array([[-np.inf], [np.inf]]), 0.2, 1)
    return replace(field, out=np.array([[-rate, gain, 0.0]]), stages=4)


def one_run(y, u):
    return Record(y[:, None], u[:, None], np.append(np.full(len(y) - 1, 0.2), 0))


def search_of(record, history, rng):
    folds, still = log_folds(record, 1, history), replace(lag(0.0, 0.0), stages=1)
    return Search(
        *(record, np.ones(len(record), bool), np.zeros(1), folds, still, False, history, np.zeros(2)),
        *(None, None, None, rng, len, [], []),
    )


@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_repeat_the_readings_but_for_rounding_leave_a_model_that_runs(seed):
    """Six loops with proportional control, and a seventh input that moves at will."""
    rng, y, u = np.random.default_rng(seed), np.zeros((600, 6)), np.zeros((600, 7))
    u[:, 6] = rng.uniform(-1, 1, 60).repeat(10)
    for k in range(599):
        u[k, :6] = np.round(-0.7 * y[k], 4)
        y[k + 1] = 0.8 * y[k] + 0.2 * u[k, :6] + 0.3 * u[k, 6] + rng.normal(0, 0.15, 6)
    model = fit(log(y, u), iterations=6, progress=False)
    assert np.std(model.rollout(y[0], u[:-1], np.arange(600.0)) - y) < 0.6 * y.std()
    assert np.abs(model.step(np.zeros((7, 6)), np.eye(7), 1.0)).max() < 2
    assert sum("u4, u5 followed the state" in each for each in model.held_out["warnings"]) == 1


def test_gusts_bend_a_robust_fit_less():
    misses, pole = {False: [], True: []}, np.exp(-0.2)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        u, gusts = rng.uniform(-1, 1, 60).repeat(10), np.where(np.arange(600) % 150 < 15, 0.3, 0.02)
        y = lfilter([0, 1], [1, -pole], (1 - pole) * u + gusts * rng.standard_normal(600))
        record, noise = one_run(y, u), Noise(np.full(1, 0.05), np.full(1, 1e-6))
        for robust, found in misses.items():
            field = improve(Estimate(lag(0.5, 0.5), noise, robust=robust), record, record.runs, 18).field
            found.append(field.out[0, :2] - [-1, 1])
    assert np.linalg.norm(misses[True]) < 0.7 * np.linalg.norm(misses[False])


def test_a_forecast_begins_where_its_filter_ends_and_only_the_rest_is_scored():
    """This filter believes every reading, so the first forecast is the last of them, one step on."""
    y = np.random.default_rng(0).standard_normal(12)
    record, noise = one_run(y, np.zeros(12)), Noise(np.ones(1), np.full(1, 1e-10))
    problem = Problem.of_forecasts(lag(1.0, 1.0), record, record.runs, noise, 5)
    errors = roll(problem.field.plan, record, record.runs, problem.starts, problem.blank()).errors[:, 0]
    assert np.abs(errors[:5]).max() < 1e-7 < np.abs(errors[5:]).min()
    assert errors[5] / problem.weights[5, 0] == pytest.approx(np.exp(-0.2) * y[4] - y[5], abs=1e-5)


def test_a_model_must_stay_in_bounds_on_the_rows_that_were_left_out_too():
    """The log has a gain of 1. With one of 30, only the large input of those rows carries a model off."""
    u = np.where(np.arange(300) // 30 == 5, 1.0, 0.01)
    record = one_run(lfilter([0, 0.2], [1, -0.8], u), u)
    search = replace(search_of(record, 1, np.random.default_rng(0)), counted=u < 1)
    assert runs_away(search, Estimate(lag(1.0, 30.0))) and not runs_away(search, Estimate(lag(1.0, 1.0)))


def test_a_slow_drift_is_carried_into_the_forecast():
    """A network without hidden states, for a motor whose load wanders, gains one that follows the load."""
    rng = np.random.default_rng(0)
    u, load = rng.uniform(-1, 1, 300).repeat(4), 0.02 * np.sin(np.arange(1200) / 130)
    y = lfilter([0, 1], [1, -0.8], 0.2 * u + load)
    search = search_of(one_run(rng.normal(y, 0.002), u), 50, rng)
    plain = scout(search, linear_model(search), 4)
    drifting = with_drift(search, plain)
    assert drifting.hidden == 1 and drifting.errors[0, 0, 0] < plain.errors[0, 0, 0] / 2
    assert with_drift(replace(search, history=1), plain) is plain
