"""What least squares on a log's past rows tell before any model is trained: its poles and its dead times."""

import numpy as np

from don_gym.data.record import Record, inner_rows

MOST_ROWS = 6000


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


def least_squares(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = design.T @ design
    return np.linalg.solve(
        gram + (1e-9 * np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram)), design.T @ targets
    )


def poles(record: Record, lags: int) -> np.ndarray:
    """Of the least-squares ARX model: the factor by which each of its modes changes in a row."""
    rows, y, u = _rows(record, lags - 1), record.filled, record.inputs
    past, n = rows[:, None] - np.arange(lags), lags * y.shape[1]
    if len(rows) < 3 * (n + lags * u.shape[1]):
        return np.ones(1)
    design = np.c_[y[past].reshape(len(rows), -1), u[past].reshape(len(rows), -1), np.ones(len(rows))]
    return np.linalg.eigvals(np.vstack([least_squares(design, y[rows + 1])[:n].T, np.eye(n)])[:n])


def _reach(record: Record) -> int:
    """The longest dead time to look for, in rows."""
    lengths = np.diff(record.runs).ravel()
    wanted = max(12, min(3 / record.step, len(record) // 12))
    return int(max(1, min(wanted, np.median(lengths.repeat(lengths)) // 5)))


def dead_times(record: Record, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m,), how long each input's latest values can be left out of a linear prediction at no cost.

    A slow start looks much the same, so also (m,), which are certain: one row more loses most of the effect.
    """
    y, u, reach, sure = record.filled, record.inputs, _reach(record), np.zeros(record.inputs.shape[1], bool)
    rows, delays = _rows(record, 2 * reach), np.zeros(u.shape[1])
    if (blocks := min(len(rows) // (5 * (y.shape[1] + u.shape[1])), 7)) < 2:
        return delays, sure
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
            last = np.flatnonzero(alike)[-1]
            delays[i], loss = lags[last] * record.step, costs[last + 1] - costs[last]
            sure[i] = last > 1 and loss > max(100, 0.6 * (costs[-1] - min(costs)))
    return delays, sure
