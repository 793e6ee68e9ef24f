"""Inputs of which a log shows no effect. A model uses them to fit its own errors, and is the worse for it."""

from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, ROUGH, Candidate, better
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import windows_in
from don_gym.fitting.training.estimate import Estimate

SLIGHT, FAINT = 0.1, 0.03
"""The largest effect, in spreads of an output, of an input that may be left out, and that on a rough log.

There disturbances make most of the spread, and an action that does a tenth as much is all that a user has.
"""


def without_idle_inputs(search: Search, best: Candidate) -> Candidate:
    """Without the inputs that do less than a log's model errs. A slow one can pass for any disturbance."""
    first, record = best.estimates[0], search.record
    if first.field.heard.sum() < 2:
        return best
    start = first.field.shape.features - record.inputs.shape[1]
    usual = np.append(np.zeros(start), record.inputs.mean(axis=0))

    def deaf(inputs: list[int], estimate: Estimate) -> Estimate:
        return estimate.changed(estimate.field.blind_to([start + i for i in inputs], usual))

    runs = partial(search.free_runs, windows=windows_in(record, record.runs, search.history))
    own = runs(first)
    most = np.minimum(np.median(best.errors[:, 0], axis=0), SLIGHT if best.error < ROUGH else FAINT)

    def is_idle(i: int) -> bool:
        # An input that is seldom used is judged by what it does when it is. Its kurtosis says how seldom.
        moves = (record.inputs[:, i] - usual[start + i]) ** 2
        seldom = max(1, np.mean(moves**2) / (np.mean(moves) ** 2 + 1e-300) / 3)
        return bool(np.all(seldom * np.mean((runs(deaf([i], first)) - own) ** 2, axis=0) <= most**2))

    idle = list(filter(is_idle, np.flatnonzero(first.field.heard & (search.delays == 0)).tolist()))
    if not 0 < len(idle) < first.field.heard.sum():
        return best
    trial = search.trained(best, partial(deaf, idle), 18)
    closer = search.criterion(*trial.estimates) < search.criterion(*best.estimates)
    return trial if trial.error < best.error * (1 + 2 * MARGIN * closer) else best


def with_inputs_revised(search: Search, best: Candidate) -> Candidate:
    """A first network chose the inputs, but the ``best`` one tells a weak effect from none far better."""
    field = best.field
    if search.single or field.kind != "network" or field.sparse or search.first_order(field):
        return best
    columns = len(field.shown) - 1 - field.shape.inputs + np.flatnonzero(search.still.heard & ~field.heard)

    def hearing(estimate: Estimate) -> Estimate:
        wired, shown = estimate.field.wired.copy(), estimate.field.shown.copy()
        wired[:, columns], shown[columns] = wired[:, -1:], True
        return estimate.changed(replace(estimate.field, wired=wired, shown=shown))

    if len(columns) and not search.first_order(hearing(best.estimates[0]).field):
        best = better(best, search.trained(best, hearing, 18), 4 * MARGIN)
    return without_idle_inputs(search, best)
