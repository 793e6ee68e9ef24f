"""A wide network that remembers through fixed lags of the outputs and the inputs, as a NARX model does.

A small network must find out what its hidden states stand for, under a filter that leans on it meanwhile.
That can fail on a rough log. Lags follow from the log alone, so plain free runs can train on them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.data.record import evenly, rows_of
from don_gym.fitting.parallel import side_by_side
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.candidate import MARGIN, NEAR, Candidate, better
from don_gym.fitting.selection.growth import REACH
from don_gym.fitting.selection.hidden_states import with_lags
from don_gym.fitting.selection.search import MANY_ROWS, Search
from don_gym.fitting.training.estimate import RATE, Estimate, improve_wide
from don_gym.fitting.training.filtering import LEAST_VARIANCE, Noise, filtered

QUICKEST, SLOWEST = 1.4, 5.0
"""Time constants, in rows."""
FADED = 6
"""The time constants in a history, after which a lag has forgotten how it began."""
COUNTS = ((2, 3), (2, 2), (2, 1), (1, 1), (1, 0), (0, 0))
"""Of the lags behind each output and each input. A system gets the first that it has room for."""
UNEXPLAINED = 0.05
"""The error of long free runs, in spreads and beyond the sensors' noise, from which it is worth a try."""
GLANCE = 400
"""The steps of training that show whether it has a chance."""


def or_lag_bank(search: Search, best: Candidate, linear: Candidate) -> Candidate:
    """The ``best`` model of a log, or such a network if that is better. Without history it has no lags."""
    left = np.mean(best.errors[:, 0] ** 2, axis=0) - 2 * search.record.roughness
    given = search.sized or search.iterations is not None
    if search.single or given or search.rows < MANY_ROWS or left.max() < UNEXPLAINED**2:
        return best
    bank, steps = _bank(search), int(np.clip(search.rows / 8, 1500, 4000))
    # Lagrange's equations hold beyond the log, and without lags a wide network has had its turn.
    if best.estimates[0].taught or (best.field.reach and not bank.lags):
        return best

    def networks(parts: list[np.ndarray], steps: int) -> list[Estimate]:
        return side_by_side(partial(_network, search, bank, steps), parts, search.rng)

    for length, allowed in ((GLANCE, NEAR), (steps, -MARGIN)):
        found = search.judged(networks([fold.train for fold in search.folds], length))
        if better(best, found, -allowed) is best:
            return best
    # A score also counts rows that were fitted. The best of many tries has had some luck on the others.
    if found.error > min((1 + MARGIN) * best.error, linear.error):
        return best
    return replace(found, on_all_rows=lambda count: networks([search.record.runs] * count, 2 * steps))


def _bank(search: Search) -> Estimate:
    """The lags, as yet without effect, and a filter that takes the readings as they are."""
    record, p, step = search.record, len(search.moving), search.record.step
    # Whole steps take half the work, but only even rows without angles give them their other lengths.
    whole = np.std(record.dt[record.dt > 0]) < 0.05 * step and not search.still.shape.angles
    field = replace(search.still, longest=search.longest, stages=1 if whole else 2)
    outputs = [column for i in np.flatnonzero(search.moving).tolist() for column in field.columns(i)]
    inputs = (np.flatnonzero(field.heard) - field.shape.inputs - 1).tolist()
    slowest = min(SLOWEST, search.history / FADED)
    room = (MOST_STATES - 8 * np.count_nonzero(search.delays) - p) * (search.history > 1)
    counts = next(each for each in COUNTS if np.dot(each, [len(outputs), len(inputs)]) <= max(room, 0))
    for columns, count in zip((outputs, inputs), counts, strict=True):
        for rows in np.geomspace(QUICKEST, slowest, count if slowest > 1.5 * QUICKEST else min(count, 1)):
            field = with_lags(field, np.eye(len(field.shown))[columns], 1 / (rows * step))
    lags = len(field.scale) - p
    noise = Noise(np.repeat([1 / step, 0.0], [p, lags]), record.roughness + LEAST_VARIANCE)
    return Estimate(field, noise, shrinkage=1.5, lags=lags)


def _network(
    search: Search, bank: Estimate, steps: int, spans: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """From least squares on the ``spans``. Training on at a lower rate does worse than beginning anew."""
    record, field, p, some = search.record, bank.field, len(search.moving), evenly(spans, 12_000)
    assert bank.noise is not None
    rows, x = rows_of(some), filtered(field, record, some, bank.noise).states
    at = np.flatnonzero((np.diff(rows) == 1) & (record.dt[rows[:-1]] > 0))
    rates = (x[at + 1] - x[at]) / record.dt[rows[at], None]
    out = field.fitted_to(field.basis(x[at], record.inputs[rows[at]]), rates, 0.01).out
    field = replace(field, out=np.vstack([out[:p], field.out[p:]]), reach=REACH)
    width = 2 ** round(np.log2(np.clip(0.6 * search.rows**0.5, 32, 128)))
    return improve_wide(bank.changed(field.widened(width, 2, rng)), record, spans, steps, 2 * RATE, rng)
