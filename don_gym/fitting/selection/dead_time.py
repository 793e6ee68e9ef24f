"""Dead time as hidden states, so that a model fitted to shifted inputs takes the real ones at any step."""

from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.search import Candidate, Search
from don_gym.fitting.selection.validation import states_at, windows_in
from don_gym.fitting.training.field import Field

MOST_ORDER = 12


def _pade(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and c of the strictly proper Padé approximation of a unit delay.

    Its states are the Legendre coefficients of the input over that time (Voelker et al., 2019).
    """
    k = np.arange(order)
    size, sign = np.sqrt(2 * k + 1), (-1.0) ** k
    return -np.outer(size, size) * np.where(k[:, None] < k, 1, np.outer(sign, sign)), size * sign, size


def with_delay_lines(field: Field, delays: np.ndarray, order: int) -> Field:
    """A field that was fitted to delayed inputs, with ``order`` more hidden states to delay each itself."""
    late, (a, b, c), f = np.flatnonzero(delays), _pade(order), len(field.shown)
    extra, at = order * len(late), field.shape.features - field.shape.inputs
    rates, reading = np.zeros((extra, f + extra)), np.insert(np.eye(f), [at] * extra, 0.0, axis=0)
    for j, i in enumerate(late):
        line = np.arange(j * order, (j + 1) * order)
        reading[:, at + i], reading[at + line, at + i] = 0.0, c
        rates[line[:, None], at + line], rates[line, at + extra + i] = a / delays[i], b / delays[i]
    quickest = np.abs(np.linalg.eigvals(a)).max() / delays[late].min()
    longest = field.longest / np.ceil(field.longest * quickest / 1.2)
    return replace(with_states(field, rates, reading), stages=4, longest=longest)


def delay_order(search: Search, best: Candidate, sensor: np.ndarray) -> int:
    """The fewest states for each dead time whose error is small beside the model's own.

    That is its held-out error without the sensors' variances ``sensor`` (p,).
    """
    # From all over the log, since it is the quickest inputs that call for states.
    windows = windows_in(search.record, search.record.runs, search.history)
    estimate, windows, p = best.estimates[0], windows[:: 1 + len(windows) // 40], len(search.moving)
    record, late = search.record.pick(windows), np.flatnonzero(best.delays)
    x = states_at(best.field, estimate.estimator, best.record, windows[:, 0], search.history)
    exact = best.field.simulate(record.delayed(best.delays), record.runs, x)[:, :p]
    squares = best.errors[:, 0].mean(axis=0) ** 2
    own, shares = np.sqrt(np.maximum(squares - 2 * sensor, 0.15 * squares)) + 1e-12, []
    for order in range(1, int(np.clip((64 - x.shape[1]) // len(late), 1, MOST_ORDER)) + 1):
        resting = np.kron(record.inputs[record.runs[:, 0]][:, late], np.eye(order)[0])
        lined = with_delay_lines(best.field, best.delays, order)
        errors = lined.simulate(record, record.runs, np.c_[x, resting])[:, :p] - exact
        shares.append(np.mean((np.sqrt(np.mean(errors**2, axis=0)) / own)[search.moving]))
        if shares[-1] < 0.3:
            break
    # What a model errs by adds to this, and each further state has its price.
    return int(np.argmin(np.log(np.hypot(1, shares)) + 0.02 * np.arange(len(shares)))) + 1
