"""Adds hidden states to a field, and changes what they stand for."""

from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.regression import least_squares
from don_gym.fitting.training.field import Field


def with_states(field: Field, rates: np.ndarray, reading: np.ndarray) -> Field:
    """With k more hidden states, whose ``rates`` (k·terms, f + k) are linear in the new features.

    ``reading`` (f + k, f) gives the old features as sums of the new ones.
    """
    f, at = len(field.shown), field.shape.features - field.shape.inputs
    k = len(reading) - f
    out = np.vstack(
        [
            np.hstack([field.out[:, :f] @ reading.T, field.out[:, f:]]),
            np.pad(rates, ((0, 0), (0, field.width))),
        ]
    )
    # A rate that is tied to one state stays so, and all the others read the new states.
    wired = np.insert(field.wired, [at] * k, field.wired[:, -1:], axis=1)
    return replace(
        field,
        shape=replace(field.shape, states=field.shape.states + k),
        out=out,
        gate=reading @ field.gate,
        first=reading @ field.first,
        wired=np.vstack([wired, *[wired.any(axis=0)] * k]),
        shown=np.abs(reading) @ field.shown > 0,
        scale=np.append(field.scale, np.ones(k)),
        limits=np.hstack([field.limits, np.outer([-np.inf, np.inf], np.ones(k))]),
    )


def with_lags(field: Field, mixes: np.ndarray, rate: float) -> Field:
    """With hidden states that follow the ``mixes`` (k, f) of its features, as yet without effect."""
    places, k = [field.shape.features - field.shape.inputs] * len(mixes), len(mixes)
    rates = rate * np.insert(mixes, places, -np.eye(k), axis=1)
    return with_states(field, rates, np.insert(np.eye(len(field.shown)), places, 0.0, axis=0))


def with_lag(field: Field, rate: float, rng: np.random.Generator) -> Field:
    """With one that follows a random mix of the states and the inputs."""
    at, f = field.shape.features - field.shape.inputs, len(field.shown)
    mix = rng.standard_normal(f) * field.read * np.where(np.arange(f) < at, 0.4, 1)
    mix[-1] = 0
    return with_lags(field, mix[None] / (np.linalg.norm(mix) + 1e-300), rate)


def behind_lag(field: Field, which: int, rate: float) -> Field:
    """With a hidden state that follows one of the inputs, and that the field reads in its place."""
    at, f = field.shape.features - field.shape.inputs, len(field.shown)
    reading, rates = np.insert(np.eye(f), at, 0.0, axis=0), np.zeros((1, f + 1))
    reading[[at, at + 1 + which], at + which], rates[0, [at, at + 1 + which]] = (1, 0), (-rate, rate)
    return with_states(field, rates, reading)


def with_pushes(field: Field, sizes: np.ndarray, rate: float) -> Field:
    """With a hidden state that pushes each state for which ``sizes`` (n,) has a size, and fades slowly."""
    pushed, n = np.flatnonzero(sizes), len(field.scale)
    field = with_lags(field, np.zeros((len(pushed), len(field.shown))), rate)
    out = field.out.copy()
    out[pushed, [field.columns(n + k)[0] for k in range(len(pushed))]] = sizes[pushed]
    return replace(field, out=out)


def whitened(field: Field, states: np.ndarray, p: int) -> Field:
    """A linear field, with hidden states of unit spread that hold only what the p outputs do not show.

    One that nearly repeats an output would need large weights. ``states`` (N, n) are the field's own.
    """
    a, n = field.shape, len(field.scale)
    shown, x = [i for i in a.plain if i < p], np.column_stack([states, np.full(len(states), 1 - a.mirror)])
    share = least_squares(x[:, [*shown, n]], x[:, p:n])
    rest = x[:, p:n] - x[:, [*shown, n]] @ share
    values, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
    root = vectors * np.sqrt(np.maximum(values, 1e-4)) @ vectors.T
    out, seen, hidden = (
        field.out.copy(),
        *([field.columns(i)[0] for i in group] for group in (shown, range(p, n))),
    )
    out[:, [*seen, -1]] += out[:, hidden] @ share.T
    out[:, hidden] = out[:, hidden] @ root
    out[p:] = np.linalg.solve(root, out[p:] - share[:-1].T @ out[shown])
    return replace(field, out=out)


def slowest_mode(field: Field) -> tuple[float, np.ndarray]:
    """Of a linear vector field in plain states: its rate, and the weights (n,) that read it off a state.

    Only real modes count, so the rate is infinite if all of them oscillate.
    """
    values, left = np.linalg.eig(field.out[:, : len(field.scale)].T)
    rates = np.where(values.imag == 0, np.abs(values), np.inf)
    return float(rates.min()), left[:, rates.argmin()].real


def with_constant(field: Field, states: np.ndarray, p: int) -> Field:
    """That field, with its slowest mode as the last hidden state, which stays as it begins.

    It has unit spread over the field's own ``states`` (N, n).
    """
    n, mode = len(field.scale), slowest_mode(field)[1]
    change = np.vstack([np.delete(np.eye(n), p + np.abs(mode[p:]).argmax(), axis=0), mode])
    out, wired = change @ field.out, field.wired.copy()
    out[:, :n] = out[:, :n] @ np.linalg.pinv(change)
    out[-1], wired[-1] = 0.0, False
    return standardised(replace(field, out=out, wired=wired), n - 1, states @ mode)[0]


def standardised(field: Field, constant: int, values: np.ndarray) -> tuple[Field, np.ndarray]:
    """A linear field and the ``values`` (N,) of its ``constant`` state, in units where their spread is 1."""
    center = values.mean() * (1 - field.shape.mirror)
    spread, out, column = (
        np.sqrt(np.mean((values - center) ** 2)) + 1e-6,
        field.out.copy(),
        field.columns(constant)[0],
    )
    out[:, -1] += center * out[:, column]
    out[:, column] *= spread
    return replace(field, out=out), (values - center) / spread
