"""Dead time as hidden states, so that a model fitted to shifted inputs takes the real ones at any step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.validation import states_at, windows_in
from don_gym.fitting.training.estimate import Estimate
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
    # The matrix is far from normal. Steps that only suit its eigenvalues would feed the network wild stages.
    longest = field.longest / np.ceil(field.longest * np.linalg.norm(a, 2) / delays[late].min() / 2)
    return replace(with_states(field, rates, reading), stages=4, longest=longest)


def line_errors(
    estimate: Estimate, log: Record, delays: np.ndarray, history: int, orders: Sequence[int], runs: int = 25
) -> Iterator[np.ndarray]:
    """(p,) for each of the ``orders``: the RMSE by which its delay lines miss a field's exact dead times.

    It is large for an output that follows an input at once, or that bends it first. It comes from about
    so many free ``runs``.
    """
    # From all over the log, since it is the quickest inputs that call for states.
    windows, field, late = windows_in(log, log.runs, history), estimate.field, np.flatnonzero(delays)
    windows, p = windows[:: 1 + len(windows) // runs], log.outputs.shape[1]
    record, x = (
        log.pick(windows),
        states_at(field, estimate.estimator, log.delayed(delays), windows[:, 0], history),
    )
    exact = field.simulate(record.delayed(delays), record.runs, x)[:, :p]
    for order in np.minimum(orders, max(1, (MOST_STATES - x.shape[1]) // len(late))).tolist():
        resting = np.kron(record.inputs[record.runs[:, 0]][:, late], np.eye(order)[0])
        lined = with_delay_lines(field, delays, order).simulate(record, record.runs, np.c_[x, resting])
        yield np.sqrt(np.mean((lined[:, :p] - exact) ** 2, axis=0))


def delay_order(estimate: Estimate, log: Record, delays: np.ndarray, history: int, own: np.ndarray) -> int:
    """The fewest states for each dead time whose error is small beside the model's ``own`` RMSE (p,)."""
    moving, shares = estimate.field.moving[: len(own)], []
    for errors in line_errors(estimate, log, delays, history, range(1, MOST_ORDER + 1)):
        shares.append(np.mean((errors / (own + 1e-12))[moving]))
        if shares[-1] < 0.3:
            break
    # What a model errs by adds to this, and each further state has its price.
    return int(np.argmin(np.log(np.hypot(1, shares)) + 0.02 * np.arange(len(shares)))) + 1
