"""Open-loop rollouts over windows of a log, all stepped together."""

from collections.abc import Iterator

import numpy as np

from don_gym.data.record import Record
from don_gym.deeponet.estimator import Step

STARTS_PER_WINDOW = 10


def sliding(record: Record, spans: np.ndarray, length: float) -> np.ndarray:
    """Windows (k, 2) of ``length`` seconds that fit in the ``spans``, one starting every tenth of that."""
    found, slack = [np.zeros((0, 2), np.int64)], 1e-6 * min(length, record.step)
    for start, stop in spans:
        t = record.clock[start:stop] - record.clock[start]
        # Several starts on one row count once, so a grid finer than the rows adds nothing.
        _, first = np.unique(np.floor((t + slack) * STARTS_PER_WINDOW / length), return_index=True)
        first = first[t[first] + length <= t[-1] + slack]
        found.append(start + np.column_stack([first, np.searchsorted(t, t[first] + length + slack)]))
    windows = np.vstack(found)
    return windows[windows[:, 1] - windows[:, 0] > 1]


def run_free(
    step: Step, record: Record, windows: np.ndarray, starts: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Step from ``starts`` (k, n) on the inputs alone; yield the live windows, their rows and states."""
    live, x = np.arange(len(windows)), starts
    for k in range(1, int(np.diff(windows).max())):
        going = windows[live, 0] + k < windows[live, 1]
        live = live[going]
        rows = windows[live, 0] + k
        # A model that diverges is to score badly, not to overflow.
        x = np.clip(
            np.nan_to_num(step(x[going], record.inputs[rows - 1], record.dt[rows - 1])), -1e100, 1e100
        )
        yield live, rows, x


def rmse(step: Step, record: Record, windows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(p,), over every row of every window but its first."""
    p = record.outputs.shape[1]
    total = np.zeros(p)
    for _, rows, x in run_free(step, record, windows, starts):
        total += np.sum((x[:, :p] - record.outputs[rows]) ** 2, axis=0)
    return np.sqrt(total / np.sum(np.diff(windows) - 1))
