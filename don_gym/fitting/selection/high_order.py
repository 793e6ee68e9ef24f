"""Linear models with more hidden states than can be added one by one, as a structure's many modes need."""

from dataclasses import replace
from functools import cache

import numpy as np

from don_gym.data.record import evenly
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.linear import regressed
from don_gym.fitting.selection.search import MARGIN, Candidate, Search, better
from don_gym.fitting.selection.subspace import Subspace, most_lags, subspace
from don_gym.fitting.selection.validation import FOLDS
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.problem import Noise, retuned

HIDDEN = (1, 2, 4, 6, 9, 13, 18, 24, 32, 42, 56)
AMPLE = 18
RIDGES = (1e-3, 3e-2, 1e-5, 1e-8)


def high_order(search: Search) -> Candidate | None:
    """The best model of whole steps that a subspace gives, if the log's rows are many and evenly spaced."""
    record, p, steps = search.record, len(search.moving), search.record.dt[search.record.dt > 0]
    lags = min(search.history - 1, *(most_lags(record, fold.train) for fold in search.folds))
    if (
        lags < 4
        or p >= MOST_STATES
        or len(search.still.shape.plain) < p
        or np.mean(np.abs(steps / record.step - 1)) > 0.1
    ):
        return None

    @cache
    def spaces(ridge: float) -> list[Subspace]:
        return [subspace(record, fold.train, lags, ridge) for fold in search.folds]

    def judged(ridge: float, hidden: int) -> Candidate:
        hidden = min(hidden, *(space.states.shape[2] - p for space in spaces(ridge)))
        estimates = [_realised(search, space, hidden) for space in spaces(ridge)]
        return search.judged(estimates, record, np.zeros(record.inputs.shape[1]))

    # A small ridge leaves room for spurious modes, which may grow too slowly to show.
    ample = {ridge: judged(ridge, AMPLE) for ridge in RIDGES}
    ridge = min(RIDGES, key=lambda ridge: ample[ridge].score + 2 * MARGIN * RIDGES.index(ridge))
    best, failures = judged(ridge, HIDDEN[0]), 0
    for hidden in HIDDEN[1:]:
        before, best = best, better(best, judged(ridge, hidden), 2 * MARGIN)
        failures = (failures + 1) * (best is before)
        # Each of many equal modes adds little, until the last ones.
        if failures > (hidden < AMPLE) and better(best, ample[ridge], 3 * MARGIN) is best:
            break

    def on_all_rows(count: int) -> list[Estimate]:
        whole, hidden = subspace(record, record.runs, lags, ridge), len(best.field.scale) - p
        part = np.arange(len(whole.rows)) * max(count, FOLDS) // len(whole.rows)
        kept = [part != i for i in range(count)] if count > 1 else [part >= 0]
        shares = (Subspace(whole.rows[k], whole.states[:, k], whole.surprise[k]) for k in kept)
        return [_realised(search, share, hidden) for share in shares]

    return replace(best, on_all_rows=on_all_rows)


def _realised(search: Search, space: Subspace, hidden: int) -> Estimate:
    record, still, p, f = search.record, search.still, len(search.moving), len(search.still.shown)
    still = replace(still, longest=search.longest)
    field = with_states(still, np.zeros((hidden, f + hidden)), np.insert(np.eye(f), [p] * hidden, 0, axis=0))
    estimate = regressed(search, field, record, space)
    variance = np.mean(space.surprise**2, axis=0) + 1e-12
    noise = Noise(np.append(variance, np.full(hidden, variance.mean())) / record.step, variance / 2)
    spans = evenly(search.folds[0].train, int(np.clip(2e7 / (p + hidden) ** 3, 400, 2000)))
    return replace(estimate, noise=retuned(estimate.field, record, spans, noise, 5))
