"""Linear models with more hidden states than can be added one by one, as a structure's many modes need."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from don_gym.data.record import evenly
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.candidate import MARGIN, STATE_COST, Candidate, better, simplest
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.linear import regressed
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.subspace import Subspace, most_lags, subspace
from don_gym.fitting.selection.validation import FOLDS
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.filtering import Noise, retuned
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.step_size import alike, vector_field

HIDDEN = (1, 2, 4, 6, 9, 13, 18, 25, 36, 50)
AMPLE = 18
RIDGES = (1e-3, 3e-2, 1e-5, 1e-8)


def high_order(search: Search) -> Candidate | None:
    """The best model of whole steps that a subspace gives, if the log's rows are many and evenly spaced."""
    record = search.record
    if not (lags := _lags(search)):
        return None

    @cache
    def spaces(ridge: float) -> list[Subspace]:
        return [subspace(record, fold.train, lags, ridge) for fold in search.folds]

    def judged(ridge: float, hidden: int) -> Candidate:
        return search.judged(_of_order(search, spaces(ridge), hidden))

    def best_ridge(hidden: int) -> tuple[float, Candidate]:
        # A small ridge leaves room for spurious modes, which may grow too slowly to show.
        found = [(ridge, judged(ridge, hidden)) for ridge in RIDGES]
        return found[np.argmin([each.score + 2 * MARGIN * i for i, (_, each) in enumerate(found)])]

    ridge, ample = best_ridge(AMPLE)
    best, chosen, failures = judged(ridge, HIDDEN[0]), ridge, 0
    for hidden in HIDDEN[1:]:
        if hidden == 2 * AMPLE:
            ridge, found = best_ridge(hidden)
        else:
            found = judged(ridge, hidden)
        if better(best, found, 2 * MARGIN) is found:
            best, chosen, failures = found, ridge, 0
        # Each of many equal modes adds little, until the last ones.
        elif (failures := failures + 1) > (hidden < AMPLE) and better(best, ample, 3 * MARGIN) is best:
            break

    for hidden in range(best.hidden - 1, max([0, *(k for k in HIDDEN if k < best.hidden)]), -1):
        if best.hidden > AMPLE or simplest([best, found := judged(chosen, hidden)], STATE_COST / 4) is best:
            break
        best = found

    def on_all_rows(count: int) -> list[Estimate]:
        whole, hidden = subspace(record, record.runs, lags, chosen), best.hidden
        part = np.arange(len(whole.rows)) * max(count, FOLDS) // len(whole.rows)
        kept = [part != i for i in range(count)] if count > 1 else [part >= 0]
        shares = (Subspace(whole.rows[k], whole.states[:, k], whole.surprise[k]) for k in kept)
        return [_realised(search, share, hidden) for share in shares]

    return replace(best, on_all_rows=on_all_rows)


def of_orders(search: Search, orders: Iterable[int], like: Candidate) -> Iterator[Candidate]:
    """A model with each of these numbers of hidden states, if the log allows any; see ``_in_form_of``."""
    if lags := _lags(search):
        spaces = [subspace(search.record, fold.train, lags, RIDGES[0]) for fold in search.folds]
        yield from (_in_form_of(search, _of_order(search, spaces, hidden), like) for hidden in orders)


def _in_form_of(search: Search, estimates: list[Estimate], like: Candidate) -> Candidate:
    """A subspace's ``estimates`` as vector fields, if the model that they are to be ``like`` is one.

    A network of whole steps would be exact at one length of step alone.
    """
    if like.field.stages > 1:
        fields = alike([vector_field(each.field, search.record.step) for each in estimates])
        estimates = list(map(Estimate.changed, estimates, fields))
    return search.judged(estimates)


def _lags(search: Search) -> int:
    """From how many past rows a subspace may predict, or 0 if the log does not suit one."""
    record, p, steps = search.record, len(search.moving), search.record.dt[search.record.dt > 0]
    lags = min(search.history - 1, *(most_lags(record, fold.train) for fold in search.folds))
    even = np.mean(np.abs(steps / record.step - 1)) <= 0.1
    return lags if lags >= 4 and even and p == len(search.still.shape.plain) < MOST_STATES else 0


def _of_order(search: Search, spaces: list[Subspace], hidden: int) -> list[Estimate]:
    hidden = min(hidden, *(space.states.shape[2] - len(search.moving) for space in spaces))
    return [_realised(search, space, hidden) for space in spaces]


def _realised(search: Search, space: Subspace, hidden: int) -> Estimate:
    record, still, p, f = search.record, search.still, len(search.moving), len(search.still.shown)
    still = replace(still, longest=search.longest)
    field = with_states(still, np.zeros((hidden, f + hidden)), np.insert(np.eye(f), [p] * hidden, 0, axis=0))
    estimate = regressed(search, field, space)
    variance = np.mean(space.surprise**2, axis=0) + 1e-12
    noise = Noise(np.append(variance, np.full(hidden, variance.mean())) / record.step, variance / 2)
    spans = evenly(search.folds[0].train, int(np.clip(2e7 / (p + hidden) ** 3, 400, 2000)))
    noise = retuned(estimate.field, record, spans, noise, 5)
    level = Problem.of_log(estimate.field, record, spans, noise, 0, False).level
    return replace(estimate, noise=noise, level=level)
