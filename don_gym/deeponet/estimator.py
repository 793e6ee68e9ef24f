"""Recovers the whole state from recent outputs and inputs, with an extended Kalman filter on the model.

A model's encoder holds the filter's settings: the ``mean`` (n,) and ``covariance`` (n, n) of the states in
the data, the outputs' ``noise`` (p,), the states' ``drift`` (n,) as a variance per second, and the most
``rows`` to read. The filter steps the model itself, so rows may come at any times.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.data.record import Record
from don_gym.errors import InputError, finite

Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Maps states (N, n), inputs (N, m) and time steps (N,) to the next states."""
LOST = 10.0
"""A filter has lost track if its last squared errors are so many times what noise and drift explain."""
RETRIES = ((0.1, 1.0), (0.2, -1.0), (0.35, 0.0), (0.5, 0.0))
"""How it then tries again: without this share of the history, and with hidden states so many spreads off."""
RUNAWAY = 1e6
"""A step that magnifies a change of the state so many times has lost the estimate, which then begins anew."""


def encode(step: Step, encoder: Mapping[str, np.ndarray], record: Record, rows: np.ndarray) -> np.ndarray:
    """The states (k, n) at ``rows`` (k,), each from its own run's outputs up to that row and none later.

    A reading that is NaN is skipped. A model without an encoder starts from the readings as they are.
    """
    if not encoder:
        return record.outputs[rows]
    first = np.maximum(rows + 1 - int(encoder["rows"]), record.runs[record.run_of[rows], 0])
    return on_track(partial(_filter, step, encoder, record), first, rows)


def on_track(
    run: Callable[[np.ndarray, np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray]],
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """The states (k, n) at the ``last`` rows (k,), by a filter that begins at the ``first`` ones or later.

    A nonlinear filter's first corrections are large, and may leave it on a wrong branch for good.

    Args:
        run: from the rows at which it begins, is scored from and ends, and a shift of its first hidden
            states, gives those states and (k,) its mean squared errors over what noise and drift explain.
    """
    scored = last - (last - first) // 4
    states, errors = run(first, scored, last, 0.0)
    for share, shift in RETRIES:
        # On fewer rows, another try could win by chance.
        if not len(lost := np.flatnonzero(~(errors < LOST) & (last - scored >= 4))):
            break
        other, its = run((first + share * (last - first)).astype(int)[lost], scored[lost], last[lost], shift)
        # It must be far better, since a disturbance upsets all the tries alike.
        found = its < np.nan_to_num(errors[lost], nan=np.inf) / 4
        states[lost[found]], errors[lost[found]] = other[found], its[found]
    return states


def _filter(
    step: Step,
    encoder: Mapping[str, np.ndarray],
    record: Record,
    first: np.ndarray,
    scored: np.ndarray,
    rows: np.ndarray,
    shift: float,
) -> tuple[np.ndarray, np.ndarray]:
    # In units of each state's spread, since kelvin beside mol/L would make the matrices singular.
    unit = np.sqrt(np.diag(encoder["covariance"]))
    n, p = len(unit), record.outputs.shape[1]
    noise, drift = np.diag((encoder["noise"] / unit[:p]) ** 2), np.diag(encoder["drift"] / unit**2)
    start = encoder["mean"] + shift * unit * (np.arange(n) >= p)
    doubt = encoder["covariance"] / np.outer(unit, unit)
    x, covariance = np.tile(start, (len(rows), 1)), np.tile(doubt, (len(rows), 1, 1))
    squares = np.zeros(len(rows))
    nudges = 1e-5 * np.vstack([np.zeros(n), np.diag(unit)])
    for k in range(int((rows - first).max()) + 1):
        live = np.flatnonzero(first + k <= rows)
        at, mean, prior = first[live] + k, x[live], covariance[live]
        if k:
            held = (array[at - 1].repeat(n + 1, axis=0) for array in (record.inputs, record.dt))
            moved = step((mean[:, None] + nudges).reshape(-1, n), *held).reshape(-1, n + 1, n)
            with np.errstate(over="ignore", invalid="ignore"):
                mean, slopes = moved[:, 0], (moved[:, 1:] - moved[:, :1]) / (1e-5 * unit)
                prior = slopes.mT @ prior @ slopes + record.dt[at - 1, None, None] * drift
            # A glitch can throw the estimate to where a model runs away.
            anew = ~(np.abs(slopes).max(axis=(1, 2)) < RUNAWAY)
            mean[anew], prior[anew] = start, doubt
        innovation = (record.outputs[at] - mean[:, :p]) / unit[:p]
        change, covariance[live] = correction(prior, np.eye(p, n), noise, innovation)
        x[live] = mean + unit * change
        usual = np.diag(noise) + record.dt[at - 1, None] * np.diag(drift)[:p]
        shares = np.where(np.isfinite(record.outputs[at]), innovation**2 / usual, 0.0)
        squares[live] += np.where(at >= scored[live], shares.mean(axis=1), 0.0)
    return x, squares / (rows + 1 - scored)


def correction(covariance: Any, sensing: np.ndarray, noise: np.ndarray, innovation: Any) -> tuple[Any, Any]:
    """A Kalman filter's update: the change (..., n) of the estimate, and its new covariance (..., n, n).

    The readings are ``sensing`` (p, n) times the state, plus noise of the diagonal covariance ``noise``.
    An ``innovation`` (..., p) that is not finite marks a missing one.
    """
    read = np.isfinite(innovation)
    rows = np.where(read[..., None], sensing, 0.0)
    shared = rows @ covariance
    gain = np.linalg.solve(shared @ rows.mT + noise, shared).mT
    kept = np.eye(sensing.shape[1]) - gain @ rows
    change = (gain @ np.where(read, innovation, 0.0)[..., None])[..., 0]
    return change, kept @ covariance @ kept.mT + gain @ noise @ gain.mT


def warm_up(
    step: Step,
    encoder: Mapping[str, np.ndarray],
    periods: np.ndarray,
    m: int,
    outputs: ArrayLike,
    u: ArrayLike | None,
    times: ArrayLike,
) -> np.ndarray:
    """See ``Surrogate.warm_up``. ``periods`` (p,) are the outputs', and ``m`` counts the inputs."""
    p = len(periods)
    t, y = finite("times", times), finite("The outputs", outputs)
    if t.ndim != 1 or len(t) == 0 or (np.diff(t) <= 0).any():
        raise InputError("times must be a list of one or more strictly increasing numbers.")
    if u is None and m:
        raise InputError(f"The system has {m} input(s), but none was given.")
    inputs = np.zeros((len(t), 0)) if u is None else finite("The input", u)
    y, inputs = (array[:, None] if array.ndim == 1 else array for array in (y, inputs))
    if y.shape != (len(t), p):
        raise InputError(f"The outputs must have shape ({len(t)}, {p}), a row for each time, not {y.shape}.")
    if inputs.shape not in ((len(t), m), (len(t) - 1, m)):
        raise InputError(
            f"The input must have shape ({len(t)}, {m}), a row for each time, not {inputs.shape}."
        )
    if not encoder:
        return y[-1].copy()
    record = Record(y, inputs, np.append(np.diff(t), 0.0)).unwrapped(periods)
    state = encode(step, encoder, record, np.array([len(t) - 1]))[0]
    state[:p] += y[-1] - record.outputs[-1]
    return state
