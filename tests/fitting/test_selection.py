"""How models are told apart: by poles, and by runs that are long or under other inputs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

from don_gym import Transitions, fit
from don_gym.data.record import Record, rows_of
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.ensembles import steadiest
from don_gym.fitting.selection.regression import poles
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import log_folds, long_runs
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import empty_field

STEP = 0.2


def log(y, u, runs=1):
    dt = np.full((runs, len(y) // runs), STEP)
    dt[:, -1] = 0
    return Record(y[:, None], u[:, None], dt.ravel())


def held(rows, every=5, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, rows // every).repeat(every)


def lag(u, rate):
    """Of dx/dt = -rate·x + u."""
    return lfilter([0, -np.expm1(-rate * STEP) / rate], [1, -np.exp(-rate * STEP)], u)


def search_of(record):
    still = empty_field(Architecture(1, 1), np.ones(2, bool), np.array([[-np.inf], [np.inf]]), STEP, 1)
    given, rng = (None, None, None), np.random.default_rng(0)
    return Search(
        record,
        np.ones(len(record), bool),
        np.zeros(1),
        log_folds(record, 2, 1),
        still,
        False,
        1,
        np.zeros(2),
        *given,
        rng,
        len,
        [],
        [],
    )


def lag_model(search, rate):
    return Estimate(replace(search.still, out=np.array([[-rate, 1, 0.0]]), stages=4))


def test_poles_are_the_roots_of_the_filter():
    roots, u = [-0.4, 0.7 - 0.5j, 0.7 + 0.5j], held(400, 1)
    found = poles(log(lfilter([0, 1], np.poly(roots), u), u), 3)
    np.testing.assert_allclose(np.sort_complex(found), roots, atol=1e-5)


@pytest.mark.parametrize("short", [12, 40])
def test_with_a_dead_time_the_folds_stay_apart_and_lose_the_first_rows_of_each_run(short):
    lengths = np.array([44, 44, short, 44, 44, 44])
    dt, u = np.full(lengths.sum(), STEP), held(lengths.sum(), 1)
    dt[lengths.cumsum() - 1] = 0
    late = search_of(Record(lag(u, 1)[:, None], u[:, None], dt)).late(np.array([11 * STEP]), 11 * STEP)
    assert np.diff(late.record.runs).ravel().tolist() == [n - 11 for n in lengths if n > 12]
    np.testing.assert_allclose(late.record.inputs[:32, 0], u[:32], atol=1e-12)
    for fold in late.folds:
        assert len(fold.windows) and not np.isin(rows_of(fold.windows), rows_of(fold.train)).any()


def test_long_runs_need_a_long_log_of_a_stable_system():
    def rows_in_long_runs(record):
        return np.diff(long_runs(record, log_folds(record, 2, 1), 1)).sum()

    u, x = held(2000), np.zeros(2000)
    assert rows_in_long_runs(log(lag(u, 1), u)) == 2000
    assert rows_in_long_runs(log(lag(u, 1), u, runs=50)) == 0
    for k in range(1999):
        u[k] -= x[k]
        x[k + 1] = 1.05 * x[k] + STEP * u[k]
    assert rows_in_long_runs(log(x, u)) == 0


def test_a_model_that_drifts_off_loses_to_one_that_errs_more_at_first():
    disturbed = lag(held(2000), 0.15)
    search = search_of(log(disturbed, np.zeros(2000)))
    growing, settling = (search.judged([lag_model(search, rate)] * 2) for rate in (-0.03, 1.0))
    assert growing.error < settling.error and settling.score < growing.score
    # The right model of an unstable system drifts too, and must still beat one that is twice as far off.
    assert growing.score == pytest.approx(np.log(2 * growing.error), abs=0.01)


def test_a_last_fit_that_runs_away_under_other_inputs_gives_way_to_a_fold():
    u = held(2000)
    search = search_of(log(lag(u, 1), u))

    def network(rate, push=0.0):
        """With a unit that pushes the state on once it is past the log's highest."""
        field = lag_model(search, rate).field.widened(1, 1, search.rng)
        first = np.array([[200], [0], [-200 * (search.record.outputs.max() + 0.03)]])
        return Estimate(
            replace(field, out=np.array([[-rate, 1, push, push]]), first=first, gate=np.eye(3)[:, 2:])
        )

    best = search.judged([network(0.98), network(1.03)])
    right, runaway = network(1), network(1, push=2)
    assert search.scores([runaway])[0] < best.score
    assert steadiest(search, best, right) is right
    assert steadiest(search, best, runaway) in best.estimates


def test_a_mode_that_dies_within_a_row_is_fitted_to_the_noise():
    mix = np.array([[1, 0.7], [-0.6, 1]])
    rates = np.c_[mix @ np.diag([-0.05, -6]) @ np.linalg.inv(mix), mix @ [0.1, 2]]
    flow, u, x = expm(np.vstack([rates, np.zeros(3)]))[:2], held(600, 1)[:, None], np.zeros((601, 2))
    for k in range(600):
        x[k + 1] = flow @ np.append(x[k], u[k])
    y = np.random.default_rng(1).normal(x, 0.01 * x.std(axis=0))
    model = fit(Transitions(y[:-1], u, 1.0, y[1:], run=np.zeros(600)), progress=False)
    assert np.all(np.std(model.rollout(x[0], u, np.arange(601.0)) - x, axis=0) < 0.005 * x.std(axis=0))
