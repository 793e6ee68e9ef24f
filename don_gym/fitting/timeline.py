"""Where a log's times mislead: stamps that jitter about even samples, and resets that no gap marks."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from don_gym.data.record import Record, inner_rows
from don_gym.fitting.flaws import input_jumps, listed

SMOOTHED = 63
"""The rows over which stamps are evened out, so that a sample rate may still change."""
LONGEST_LAG = 50


def with_true_time(logged: Record, turns: np.ndarray) -> tuple[Record, list[str]]:
    """With a new run at each reset and with jitter evened out; and what was found, in sentences."""
    found = []
    if len(resets := resets_in(logged.unwrapped(turns))):
        logged = replace(logged, dt=np.where(np.isin(np.arange(len(logged)), resets), 0.0, logged.dt))
        found.append(
            "The state leaps as at a reset, so a new run was begun after "
            f"row{'s' * (len(resets) > 1)} {listed([str(row + 1) for row in resets])}."
        )
    if (even := even_steps(logged.unwrapped(turns))) is not None:
        logged = replace(logged, dt=even)
        found.append("The readings are more evenly spaced than their times, so those were evened out.")
    return logged, found


def resets_in(record: Record) -> np.ndarray:
    """The rows after which most outputs leap at once, and at least two. An impact moves no position so."""
    rows, spread = inner_rows(record.runs, 3, 4), record.filled.std(axis=0)
    if len(rows) < 50:
        return rows[:0]
    change = np.diff(record.outputs, axis=0)
    own, around = change[rows], change[[rows - 1, rows + 1]]
    beyond = np.abs(own - np.clip(own, around.min(axis=0), around.max(axis=0)))
    usual = np.quantile(np.nan_to_num(beyond), 0.9, axis=0) + 0.01 * spread
    leaps = (beyond > 4 * usual) & (np.abs(own) > 1.5 * np.abs(around).max(axis=0))
    large = (leaps & (beyond > 0.3 * spread)).any(axis=1) & (record.dt[rows] < 1.8 * record.step)
    most = leaps.sum(axis=1) > max(1, np.count_nonzero(usual) / 2)
    sure = large & most & (beyond > 8 * usual).any(axis=1)
    # Where resets are the rule, one may happen to land near the last position.
    resets = rows[large if sure.sum() > large.sum() / 4 else sure]
    return resets[:0] if _driven(record, resets) else resets


def _driven(record: Record, rows: np.ndarray) -> bool:
    """Whether the leaps after these rows are a quick answer to the inputs, which a reset makes jump too."""
    jumps, leaps = input_jumps(record), np.diff(record.filled, axis=0)[rows]
    if len(rows) < 3:
        return bool(jumps[rows].all())
    for lag in range(LONGEST_LAG):
        at = np.maximum(rows + 1 - lag, 1)
        pushes = record.inputs[at] - record.inputs[at - 1]
        left = np.sum((leaps - pushes @ np.linalg.lstsq(pushes, leaps)[0]) ** 2, axis=0)
        if jumps[at].mean() > 0.7 and np.any(left < 0.3 * (1 - 2 / len(rows)) * np.sum(leaps**2, axis=0)):
            return True
    return False


def even_steps(record: Record) -> np.ndarray | None:
    """The steps (R,) evened out, if the outputs move as far in one that is stamped short as in a long one."""
    rows, even = inner_rows(record.runs, 2, 3), record.dt.copy()
    if len(rows) < 100 or np.std(record.dt[rows]) < 0.05 * np.mean(record.dt[rows]):
        return None
    for first, stop in record.runs[np.diff(record.runs).ravel() > 1]:
        even[first : stop - 1] = uniform_filter1d(record.dt[first : stop - 1], SMOOTHED, mode="reflect")
    change, excess = np.diff(record.outputs, axis=0), (record.dt / np.where(even, even, 1))[rows] - 1
    around = convolve1d(change, [0.25, 0.25, 0, 0.25, 0.25], axis=0)
    own, around = (np.nan_to_num(each[rows] + 0 * (change + around)[rows]) for each in (change, around))
    # Only an output that moves as in the steps around can tell. The slope is 1 if the stamps are true.
    left, pushes = own - around, around * excess[:, None]
    telling = (np.sum(left**2, axis=0) < 0.5 * np.sum(own**2, axis=0)) & pushes.any(axis=0)
    left, pushes = left[:, telling], pushes[:, telling]
    highest = np.sum(left * pushes, axis=0) + 4 * np.linalg.norm(left * pushes, axis=0)
    return even if telling.any() and np.median(highest / np.sum(pushes**2, axis=0)) < 0.4 else None
