"""What a log's past says about its future beyond the last row: hidden states, and dead time."""

from dataclasses import replace

import numpy as np

from don_gym.data.record import Record, inner_rows
from don_gym.fitting.training.field import Field

MOST_ROWS = 6000


def _means(columns: np.ndarray, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(k, blocks, columns), the means between ``edges``, which count from each of the ``rows`` (k,)."""
    sums = np.vstack([np.zeros(columns.shape[1]), np.cumsum(columns, axis=0)])
    return np.diff(sums[rows[:, None] + edges], axis=1) / np.diff(edges)[:, None]


def _edges(reach: int, count: int) -> np.ndarray:
    """From 0 to ``reach``, ever further apart."""
    return np.append(0, np.unique(np.round(np.geomspace(1, reach, count)))).astype(int)


def _rows(record: Record, spans: np.ndarray, back: int, ahead: int) -> np.ndarray:
    rows = inner_rows(spans, back, ahead)
    return rows[:: 1 + len(rows) // MOST_ROWS]


def least_squares(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = design.T @ design
    return np.linalg.solve(
        gram + (1e-9 * np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram)), design.T @ targets
    )


def _reach(record: Record, spans: np.ndarray, paces: float) -> int:
    lengths = np.diff(spans).ravel()
    return int(max(1, min(max(paces / record.step, 12), np.median(lengths.repeat(lengths)) // 5)))


def dead_times(record: Record, spans: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(m,), how long each input's latest values can be left out of a linear prediction at no cost."""
    y, u, reach = record.filled, record.inputs, _reach(record, spans, 3.0)
    reach = min(reach, max(12, len(record) // 12))
    rows, delays = _rows(record, spans, 2 * reach, 1), np.zeros(u.shape[1])
    if (blocks := min(len(rows) // (5 * (y.shape[1] + u.shape[1])), 7)) < 2:
        return delays
    edges = -_edges(min(reach, 2**blocks), blocks)[::-1] if blocks < 7 else -_edges(reach, 7)[::-1]
    targets = y[rows + 1][:, outputs]
    for i in np.flatnonzero(np.ptp(u, axis=0)):
        others = np.c_[
            _means(np.c_[y, np.delete(u, i, 1)], rows + 1, edges).reshape(len(rows), -1), np.ones(len(rows))
        ]
        directions, sizes, _ = np.linalg.svd(others, full_matrices=False)
        basis = directions[:, sizes > 1e-7 * sizes[0]]
        rest, lags, costs = targets - basis @ (basis.T @ targets), _edges(reach, 30), []
        for lag in lags:
            own = _means(u[:, [i]], rows + 1 - lag, edges)[..., 0]
            own -= basis @ (basis.T @ own)
            costs.append(
                len(rows)
                * np.log(np.mean((rest - own @ least_squares(own, rest)) ** 2, axis=0) + 1e-14).sum()
            )
        alike = np.array(costs) <= min(costs) + 6 * outputs.sum() + 0.01 * (costs[-1] - min(costs))
        if not alike[-1]:  # if it is, the input has no effect to speak of
            delays[i] = lags[alike].max() * record.step
    return delays


def with_states(field: Field, rates: np.ndarray, reading: np.ndarray) -> Field:
    """With more hidden states, whose ``rates`` (k, f + k) are linear in the new features.

    ``reading`` (f + k, f) gives the old features as sums of the new ones.
    """
    (k, _), f, at = rates.shape, len(field.shown), field.shape.features - field.shape.inputs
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


def with_lag(field: Field, rate: float, rng: np.random.Generator) -> Field:
    """With a hidden state that follows a random mix of the others and the inputs, as yet without effect."""
    at, f = field.shape.features - field.shape.inputs, len(field.shown)
    mix = rng.standard_normal(f) * field.read * np.where(np.arange(f) < at, 0.4, 1)
    mix[-1] = 0
    rates = rate * np.insert(mix / (np.linalg.norm(mix) + 1e-300), at, -1.0)
    return with_states(field, rates[None], np.insert(np.eye(f), at, 0.0, axis=0))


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
