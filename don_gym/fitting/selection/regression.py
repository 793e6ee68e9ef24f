"""What least squares on a log's past rows tell before any model is trained: its poles and its dead times."""

from functools import cache
from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record, inner_rows

MOST_ROWS = 6000
RIDGE = 1e-9
LUCK = 40
"""The χ² that an idle input may save, since a log's errors are not independent."""
MOST_POLES = 150
UNCONTROLLABLE = 0.7
"""A growth per row that no controller could have kept in check, so inputs that repeat outputs made it up."""
PLAIN = 0.2
"""The share of a prediction's variance that an input explains if its effect is plain to see."""


def _means(columns: np.ndarray, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(k, blocks, columns), the means between ``edges``, which count from each of the ``rows`` (k,)."""
    sums = np.vstack([np.zeros(columns.shape[1]), np.cumsum(columns, axis=0)])
    return np.diff(sums[rows[:, None] + edges], axis=1) / np.diff(edges)[:, None]


def _edges(reach: int, count: int) -> np.ndarray:
    """From 0 to ``reach``, ever further apart."""
    return np.append(0, np.unique(np.round(np.geomspace(1, reach, count)))).astype(int)


def _rows(record: Record, back: int) -> np.ndarray:
    rows = inner_rows(record.runs, back, 1)
    return rows[:: 1 + len(rows) // MOST_ROWS]


def least_squares(design: np.ndarray, targets: np.ndarray, ridge: float = RIDGE) -> np.ndarray:
    gram = design.T @ design
    return np.linalg.solve(
        gram + (ridge * np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram)), design.T @ targets
    )


def poles(record: Record, lags: int, ridge: float = RIDGE) -> np.ndarray:
    """Of the least-squares ARX model: the factor by which each of its modes changes in a row."""
    rows, y, u = _rows(record, lags - 1), record.filled, record.inputs
    past, n = rows[:, None] - np.arange(lags), lags * y.shape[1]
    if len(rows) < 3 * (n + lags * u.shape[1]):
        return np.ones(1)
    design = np.c_[y[past].reshape(len(rows), -1), u[past].reshape(len(rows), -1), np.ones(len(rows))]
    return np.linalg.eigvals(np.vstack([least_squares(design, y[rows + 1], ridge)[:n].T, np.eye(n)])[:n])


def growth(record: Record) -> float:
    """The logarithm of the factor by which an error grows in a row, which is positive for an unstable system.

    Noise hides it from few lags, and many lags make up modes, so it is the median of three models.
    """
    orders = [lags for lags in (3, 6, 12) if lags == 3 or lags * record.outputs.shape[1] <= MOST_POLES]
    rate = float(np.median([np.log(np.abs(poles(record, lags, 1e-5)).max() + 1e-9) for lags in orders]))
    return rate if rate < UNCONTROLLABLE else 0.0


def _reach(record: Record, rows: int) -> int:
    """The longest dead time to look for: three paces or so many ``rows``, as far as the log allows."""
    lengths = np.diff(record.runs).ravel()
    wanted = max(12, min(max(3 / record.step, rows), len(record) // 12))
    return int(max(1, min(wanted, np.median(lengths.repeat(lengths)) // 5)))


def dead_times(record: Record, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m,), how long each input's latest values can be left out of a linear prediction at no cost.

    A slow start looks much the same, so also (m,), which are certain: one row more loses most of the effect.
    """
    delays, sure = np.zeros(record.inputs.shape[1]), np.zeros(record.inputs.shape[1], bool)
    near, far = _reach(record, 0), _reach(record, 60)
    gains = np.zeros(len(delays))
    for i in np.flatnonzero(np.ptp(record.inputs, axis=0)).tolist():
        found = _onset(record, outputs, i, near)
        # Among many lags, luck gives an idle input an effect. So a far one must be plain to see.
        if (
            found.lag > 0.6 * near
            and far > 1.5 * near
            and (later := _onset(record, outputs, i, far)).gain > PLAIN
        ):
            found = later
        if found.lag < np.inf:
            delays[i], sure[i], gains[i] = found.lag * record.step, found.sure, found.gain
    # Beside an input that explains far more, one that does no better than luck has no dead time to speak of.
    return delays * (sure | (gains > min(LUCK / len(record), 0.1 * gains.max(initial=0)))), sure


class Onset(NamedTuple):
    """The ``lag`` in rows at which an input begins to act, if it does, and its ``gain`` in log variance."""

    lag: float = np.inf
    sure: bool = False
    gain: float = 0.0


def _onset(record: Record, outputs: np.ndarray, which: int, reach: int) -> Onset:
    y, u, rows = record.filled, record.inputs, _rows(record, 2 * reach)
    if (blocks := min(len(rows) // (5 * (y.shape[1] + u.shape[1])), 7)) < 2:
        return Onset()
    edges = -_edges(min(reach, 2**blocks) if blocks < 7 else reach, blocks)[::-1]
    others = _means(np.c_[y, np.delete(u, which, 1)], rows + 1, edges).reshape(len(rows), -1)
    directions, sizes, _ = np.linalg.svd(np.c_[others, np.ones(len(rows))], full_matrices=False)
    basis, targets = directions[:, sizes > 1e-7 * sizes[0]], y[rows + 1][:, outputs]
    rest = targets - basis @ (basis.T @ targets)

    @cache
    def cost(lag: int) -> float:
        own = _means(u[:, [which]], rows + 1 - lag, edges)[..., 0]
        own -= basis @ (basis.T @ own)
        squares = np.mean((rest - own @ least_squares(own, rest)) ** 2, axis=0)
        return float(len(rows) * np.log(squares + 1e-14).sum())

    lags = _edges(reach, 30).tolist()
    while True:
        costs = np.array([cost(lag) for lag in lags])
        gain = costs[-1] - costs.min()
        last = np.flatnonzero(costs <= costs.min() + 6 * outputs.sum() + 0.01 * gain)[-1]
        if last + 1 == len(lags):
            return Onset()
        if lags[last + 1] == lags[last] + 1:
            loss = costs[last + 1] - costs[last]
            return Onset(lags[last], last > 1 and loss > max(100, 0.6 * gain), gain / len(rows))
        lags.insert(last + 1, (lags[last] + lags[last + 1]) // 2)
