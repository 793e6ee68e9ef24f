"""A wide network that remembers through fixed lags of the outputs and the inputs, as a NARX model does.

A small network must find out what its hidden states stand for, under a filter that leans on it meanwhile.
That can fail on a rough log. Lags follow from the log alone, so plain free runs can train on them.
"""

from dataclasses import replace

import numpy as np

from don_gym.data.record import evenly, rows_of
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.growth import wide_from
from don_gym.fitting.selection.hidden_states import with_lags
from don_gym.fitting.selection.search import MANY_ROWS, MARGIN, Candidate, Search, better
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.filtering import LEAST_VARIANCE, Noise, filtered

QUICKEST, SLOWEST = 1.4, (4.0, 9.0)
"""Time constants, in rows. Within its range, the slowest is a fifth of a pace."""
FADED = 6
"""The time constants in a history, after which a lag has forgotten how it began."""
COUNTS = ((2, 3), (2, 2), (2, 1), (1, 1), (1, 0), (0, 0))
"""Of the lags behind each output and each input. A system gets the first that it has room for."""
RIDGES = (1e-6, 1e-4, 1e-2)
UNEXPLAINED = 0.02
"""The error of long free runs, in spreads and beyond the sensors' noise, from which it is worth a try."""


def or_lag_bank(search: Search, best: Candidate) -> Candidate:
    """The ``best`` model of a log, or such a network if it has the lower score and held-out error."""
    left = np.mean(best.errors[:, 0] ** 2, axis=0) - 2 * search.record.roughness
    given = search.sized or search.iterations is not None
    if search.single or given or search.rows < MANY_ROWS or left.max() < UNEXPLAINED**2:
        return best
    search = search.aside()
    bank = _bank(search)
    if not bank.lags and best.field.reach:
        return best
    starts = ([_regressed(search, bank, fold.train, ridge) for fold in search.folds] for ridge in RIDGES)
    linear = min(map(search.judged, starts), key=lambda c: c.score)
    found = wide_from(search, linear, 32 if search.rows < 3 * MANY_ROWS else 64, 2, best.score)
    # The best of many tries on the same rows has had some luck.
    return better(best, found) if found.error < (1 + MARGIN) * best.error else best


def _bank(search: Search) -> Estimate:
    """The lags, as yet without effect, and a filter that all but takes the readings as they are."""
    record, p, step = search.record, len(search.moving), search.record.step
    whole = search.longest < 1.01 * step or np.std(record.dt[record.dt > 0]) < 0.05 * step
    field = replace(
        search.still, longest=search.longest, stages=1 if whole and not search.still.shape.angles else 2
    )
    outputs = [column for i in np.flatnonzero(search.moving).tolist() for column in field.columns(i)]
    inputs = (np.flatnonzero(field.heard) - field.shape.inputs - 1).tolist()
    slowest = min(np.clip(0.2 / step, *SLOWEST), search.history / FADED)
    room = (MOST_STATES - 8 * np.count_nonzero(search.delays) - p) * (search.history > 1)
    counts = next(each for each in COUNTS if np.dot(each, [len(outputs), len(inputs)]) <= max(room, 0))
    for columns, count in zip((outputs, inputs), counts, strict=True):
        for rows in np.geomspace(QUICKEST, slowest, count if slowest > 1.5 * QUICKEST else min(count, 1)):
            field = with_lags(field, np.eye(len(field.shown))[columns], 1 / (rows * step))
    lags, change = len(field.scale) - p, np.diff(record.filled, axis=0)[record.dt[:-1] > 0]
    process = np.pad(np.mean(change**2, axis=0) / step, (0, lags))
    return Estimate(field, Noise(process, record.roughness + LEAST_VARIANCE), lags=lags)


def _regressed(search: Search, bank: Estimate, spans: np.ndarray, ridge: float) -> Estimate:
    """With the outputs' rates by least squares on the ``spans``."""
    record, field, p, spans = search.record, bank.field, len(search.moving), evenly(spans, 12_000)
    assert bank.noise is not None
    rows, x = rows_of(spans), filtered(field, record, spans, bank.noise).states
    at = np.flatnonzero((np.diff(rows) == 1) & (record.dt[rows[:-1]] > 0))
    rates = (x[at + 1] - x[at]) / record.dt[rows[at], None]
    out = field.fitted_to(field.basis(x[at], record.inputs[rows[at]]), rates, ridge).out
    return bank.changed(replace(field, out=np.vstack([out[:p], field.out[p:]])))
