"""Dead time as hidden states, so that a model fitted to shifted inputs takes the real ones at any step."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import states_at, windows_in
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field

MOST_ORDER, MOST_CELLS = 12, 32
"""Of a line before a vector field, and of one before a field of whole steps."""
RUNS = 25
"""About how many free runs show what a line misses."""


class Line(NamedTuple):
    """A linear system of k states that gives its input back late.

    Attributes:
        rates, reading: (k, terms, k + 1) and (k + 1,), as sums of the states and then the input.
        rest: (k,), the states under a steady input of 1.
        longest: the longest step that it can take.
    """

    rates: np.ndarray
    reading: np.ndarray
    rest: np.ndarray
    longest: float


def _pade(field: Field, delay: float, order: int) -> Line:
    """The strictly proper Padé approximation.

    Its states are the Legendre coefficients of the input over the dead time (Voelker et al., 2019).
    """
    k = np.arange(order)
    size, sign = np.sqrt(2 * k + 1), (-1.0) ** k
    a = -np.outer(size, size) * np.where(k[:, None] < k, 1, np.outer(sign, sign)) / delay
    # The matrix is far from normal. Steps that only suit its eigenvalues would feed the network wild stages.
    longest = field.longest / np.ceil(field.longest * np.linalg.norm(a, 2) / 2)
    return Line(np.c_[a, size * sign / delay][:, None], np.append(size, 0), 1.0 * (k == 0), longest)


def _conveyor(field: Field, delay: float, order: int) -> Line:
    """Cells that hand the input on, by Fromm's scheme. A step as long as a cell is an exact shift."""
    cell = max(field.longest, delay / order)
    count = int(np.ceil(delay / cell - 1e-3))
    share = min(delay / cell - count + 1, 1.0)
    # The input and then each cell; those that are read hand on their plain value, which keeps the mean delay.
    values, slopes = np.roll(np.eye(count + 1), 1, axis=0), np.zeros((count + 1, count + 1))
    inner = np.arange(1, count - (share < 0.999))
    slopes[inner] = (values[inner + 1] - values[inner - 1]) / 4
    half, fluxes = field.longest / cell / 2, np.zeros((count + 1, field.terms, count + 1))
    fluxes[:, 0], fluxes[:, 1] = values + (1 - half) * slopes, -half * slopes
    reading = share * values[-1] + (1 - share) * values[-2]
    return Line(-np.diff(fluxes, axis=0) / cell, reading, np.ones(count), field.longest)


def with_delay_lines(field: Field, delays: np.ndarray, order: int) -> tuple[Field, np.ndarray]:
    """A field that was fitted to late inputs, with up to ``order`` more hidden states to delay each itself.

    Also (m, k), those states under a steady 1 in each input.
    """
    whole = field.stages == 1
    if whole and field.terms == 1:
        field = replace(field, out=np.insert(field.out, 1 + np.arange(len(field.out)), 0.0, axis=0))
    lines = {i: (_conveyor if whole else _pade)(field, delays[i], order) for i in np.flatnonzero(delays)}
    extra, f = sum(len(line.rest) for line in lines.values()), len(field.shown)
    at, done = field.shape.features - field.shape.inputs, 0
    rates, rest = np.zeros((extra, field.terms, f + extra)), np.zeros((len(delays), extra))
    reading = np.insert(np.eye(f), [at] * extra, 0.0, axis=0)
    for i, line in lines.items():
        states = slice(done, done := done + len(line.rest))
        columns = np.append(at + np.arange(extra)[states], at + extra + i)
        rates[states][..., columns], reading[columns, at + i] = line.rates, line.reading
        rest[i, states] = line.rest
    field = with_states(field, rates.reshape(-1, f + extra), reading)
    return replace(
        field, stages=1 if whole else 4, longest=min(each.longest for each in lines.values())
    ), rest


def _errors(search: Search, estimate: Estimate, orders: Iterable[int]) -> Iterator[np.ndarray]:
    """(p,) for each of the ``orders``: the RMSE by which its lines miss a field's exact dead times."""
    # From all over the log, since it is the quickest inputs that call for states.
    delays, field, p = search.delays, estimate.field, len(search.moving)
    windows = windows_in(search.record, search.record.runs, search.history)
    windows = windows[:: 1 + len(windows) // RUNS]
    record = search.logged.pick(search.in_log(windows))
    x = states_at(field, estimate.estimator, search.record, windows[:, 0], search.history)
    exact = field.simulate(record.delayed(delays), record.runs, x)[:, :p]
    for order in orders:
        lined, rest = with_delay_lines(field, delays, order)
        states = lined.simulate(record, record.runs, np.c_[x, record.inputs[record.runs[:, 0]] @ rest])
        yield np.sqrt(np.mean((states[:, :p] - exact) ** 2, axis=0))


def _most_order(search: Search, field: Field) -> int:
    room = (MOST_STATES - len(field.scale)) // np.count_nonzero(search.delays)
    return int(np.clip(room, 1, MOST_ORDER if field.stages > 1 else MOST_CELLS))


def least_missed(search: Search, estimate: Estimate) -> np.ndarray:
    """(p,), the RMSE that even the longest lines add."""
    return next(_errors(search, estimate, [_most_order(search, estimate.field)]))


def delay_order(search: Search, estimate: Estimate, own: np.ndarray) -> tuple[int, np.ndarray]:
    """The fewest states for each dead time whose error (p,) is small beside the model's ``own`` RMSE."""
    errors = []
    for each in _errors(search, estimate, range(1, 1 + _most_order(search, estimate.field))):
        errors.append(each)
        shares = np.mean((errors / (own + 1e-12))[:, search.moving], axis=1)
        if shares[-1] < 0.3:
            break
    # What a model errs by adds to this, and each further state has its price.
    best = int(np.argmin(np.log(np.hypot(1, shares)) + 0.02 * np.arange(len(shares))))
    return best + 1, errors[best]
