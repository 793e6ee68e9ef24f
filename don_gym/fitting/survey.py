"""What a log shows before any fitting: its time scale, its noise and its hard stops."""

import numpy as np

from don_gym.data.record import Record, cut

HELD_OUT_SHARE = 5
"""One stretch in this many is held out."""


def varies(columns: np.ndarray) -> np.ndarray:
    """Which of the columns (R, k) change by more than rounding."""
    return np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)


def time_scale(record: Record, angles: tuple[int, ...]) -> float:
    """The seconds in which the quickest output typically moves by its own spread, noise aside."""
    moving = varies(record.outputs)
    y = record.outputs[:, moving]
    variance = y.var(axis=0)
    turning = np.isin(np.flatnonzero(moving), angles)
    variance[turning] = np.minimum(variance[turning], 3.0)
    longest = max(1, int(np.diff(record.runs)[record.run_of].mean()) // 3)
    rows = np.arange(0, len(record), 1 + len(record) // 50_000)
    floor = None
    for lag in np.unique(np.geomspace(1, longest, 60).astype(int)):
        first = rows[rows + lag < record.runs[record.run_of[rows], 1]]
        if not len(first):
            break
        change = np.mean((y[first + lag] - y[first]) ** 2, axis=0)
        floor = change if floor is None else floor
        # An output that is mostly noise says nothing of the pace, unless all of them jump like that.
        clear = floor < variance
        if not clear.any() or (change - floor / 2 >= variance)[clear].any():
            break
    return float(lag * record.dt[record.dt > 0].mean())


def noise_of(record: Record) -> np.ndarray:
    """(p,), the outputs' white noise, from third differences, in which smooth motion nearly cancels."""
    inside = record.run_of[3:] == record.run_of[:-3]
    if not inside.any():
        return np.zeros(record.outputs.shape[1])
    return np.sqrt(np.mean(np.diff(record.outputs, 3, axis=0)[inside] ** 2, axis=0) / 20)


def hard_stops(record: Record, angles: tuple[int, ...]) -> np.ndarray:
    """(2, p), the extremes that an output runs into and stays at, like a full tank; infinite elsewhere."""
    limits = np.outer([-np.inf, np.inf], np.ones(record.outputs.shape[1]))
    for i, column in enumerate(record.outputs.T):
        values, counts = np.unique(column, return_counts=True)
        if i in angles or len(values) < 20:
            continue
        for side, (value, tally) in enumerate([(values[0], counts), (values[-1], counts[::-1])]):
            arrivals = np.flatnonzero((column[1:] == value) & (column[:-1] != value) & (record.dt[:-1] > 0))
            # A steady state is crept up to, and a coarse sensor repeats its other readings just as often.
            abrupt = np.abs(column[np.maximum(arrivals - 2, 0)] - value) > 5e-3 * np.ptp(values)
            if tally[0] >= max(8, 6 * tally[1:6].max()) and abrupt.any() and tally[0] >= 3 * len(arrivals):
                limits[side, i] = value
    return limits


def split(record: Record, pace: float, fold: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Stretches (k, 2) to train on and to hold out: a fifth of the time, in pieces of several ``pace``."""
    durations = record.clock[record.runs[:, 1] - 1] - record.clock[record.runs[:, 0]]
    total = durations.sum()
    length = np.clip(max(5 * pace, 100 * record.step), total / 50, total / HELD_OUT_SHARE)
    # Runs differ in ways that their own other stretches give away, so given enough they are held out whole.
    if durations.max() <= total / (HELD_OUT_SHARE - 0.5):
        length = max(length, durations.max())
    pieces = np.clip(np.round(durations / length), 1, np.diff(record.runs).ravel() // 2)
    blocks = cut(record.runs, pieces.astype(int))
    # Taken by size, so that a few scraps of runs cannot make up the whole held-out part.
    sizes = np.diff(blocks).ravel()
    fair = np.flatnonzero(sizes >= np.median(np.repeat(sizes, sizes)) / 4)
    held = np.zeros(len(blocks), bool)
    held[fair[(min(2, len(fair) - 1) + fold) % HELD_OUT_SHARE :: HELD_OUT_SHARE]] = True
    kept = blocks[~held]
    joins = (kept[1:, 0] == kept[:-1, 1]) & (record.dt[kept[:-1, 1] - 1] > 0)
    return np.column_stack([kept[np.append(True, ~joins), 0], kept[np.append(~joins, True), 1]]), blocks[held]


def evenly(spans: np.ndarray, most: int) -> np.ndarray:
    """The ``spans`` (k, 2), or about ``most`` of their rows in stretches from all over them."""
    lengths = np.diff(spans).ravel()
    if lengths.sum() <= most:
        return spans
    blocks = cut(spans, -(-lengths // (most // 8)))
    count = max(1, round(len(blocks) * most / lengths.sum()))
    return blocks[np.linspace(0, len(blocks) - 1, count).astype(int)]
