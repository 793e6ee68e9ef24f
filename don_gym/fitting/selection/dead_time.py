"""Dead time as hidden states, so that a model fitted to shifted inputs takes the real ones at any step."""

from dataclasses import replace
from math import factorial

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.search import Candidate, Search
from don_gym.fitting.selection.validation import states_at
from don_gym.fitting.training.field import Field

MOST_ORDER = 8


def _pade(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and c of the strictly proper Padé approximation of a unit delay, with states of like size."""
    k = np.arange(order + 1)
    terms = [
        [factorial(2 * order - 1 - j) * factorial(d) / (factorial(j) * factorial(d - j)) for j in k[: d + 1]]
        for d in (order - 1, order)
    ]
    zeros, poles = np.array(terms[0]) * (-1.0) ** k[:-1], np.array(terms[1])
    # In units of 1 / order, so that the companion form is well conditioned.
    zeros, poles = zeros * float(order) ** k[:-1], poles * float(order) ** k
    a, b = np.eye(order, k=1), np.eye(order)[-1]
    a[-1] = -poles[:-1] / poles[-1]
    root = np.linalg.cholesky(solve_continuous_lyapunov(a, -np.outer(b, b)))
    root *= np.linalg.norm(np.linalg.solve(a @ root, b))
    return order * np.linalg.solve(root, a @ root), order * np.linalg.solve(root, b), zeros / poles[-1] @ root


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


def delay_order(search: Search, best: Candidate) -> int:
    """The fewest states for each dead time whose error is small beside the model's own."""
    estimate, windows, p = best.estimates[0], search.folds[0].windows, len(search.moving)
    record, late = search.record.pick(windows), np.flatnonzero(best.delays)
    x = states_at(best.field, estimate.estimator, best.record, windows[:, 0], search.history)
    exact = best.field.simulate(record.delayed(best.delays), record.runs, x)[:, :p]
    most = int(np.clip((64 - len(best.field.scale)) // len(late), 1, MOST_ORDER))
    shares = []
    for order in range(1, most + 1):
        a, b, _ = _pade(order)
        resting = np.kron(record.inputs[record.runs[:, 0]][:, late], -np.linalg.solve(a, b))
        states = with_delay_lines(best.field, best.delays, order).simulate(
            record, record.runs, np.c_[x, resting]
        )
        errors = np.sqrt(np.mean((states[:, :p] - exact) ** 2, axis=0))
        shares.append(np.mean((errors / (best.errors[:, 0].mean(axis=0) + 1e-12))[search.moving]))
        if shares[-1] < 0.4:
            break
    # What a model errs by adds to this, and each further state has its price.
    return int(np.argmin(np.log(np.hypot(1, shares)) + 0.03 * np.arange(len(shares)))) + 1
