"""What data show before any fitting: angles that wrap, hard stops, the time scale and the units."""

from dataclasses import dataclass

import numpy as np

from don_gym.data.record import Record, inner_rows
from don_gym.deeponet.architecture import Architecture

TURNS = (2 * np.pi, 360, 1, 400, 100, 1000, 3600, 36000, *2 ** np.arange(8, 25))
"""Full turns in common units: radians, degrees, revolutions, gons, and the counts of encoders."""


def varies(columns: np.ndarray) -> np.ndarray:
    """Which of the columns (R, k) change by more than rounding."""
    return np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)


def period_of(record: Record, output: int) -> float:
    """The full turn of an output that keeps jumping from one end of its range to the other; otherwise 0."""
    seen = np.flatnonzero(np.isfinite(record.outputs[:, output]))
    y, joined = record.outputs[seen, output], np.diff(record.run_of[seen]) == 0
    if len(np.unique(y)) < 20:
        return 0.0
    low, high = np.quantile(y, [0.002, 0.998])
    change = np.diff(y)[joined]
    jumps = np.abs(change) > 0.5 * (high - low)
    upper = y > (low + high) / 2
    # A glitch comes straight back, a sentinel is one value, and a quick signal also makes middling steps.
    if not 0 < jumps.mean() < 0.3 or min(len(np.unique(y[side])) for side in (upper, ~upper)) < 8:
        return 0.0
    if np.all(jumps <= np.roll(jumps, 1) | np.roll(jumps, -1)):
        return 0.0
    usual = np.quantile(np.abs(change[~jumps]), 0.99)
    at = np.flatnonzero(jumps)
    sizes, doubt = np.abs(change[at]), usual
    if joined.mean() > 0.8:  # in a log, the steps on either side say how far it moved during the jump
        around = np.array([np.where(np.roll(jumps, k), np.nan, np.roll(change, k))[at] for k in (1, -1)])
        moved = np.nansum(around, axis=0) / np.maximum(np.isfinite(around).sum(axis=0), 1)
        sizes, doubt = np.abs(change[at] - moved), np.quantile(np.abs(np.diff(change[~jumps])), 0.95)
    size = float(np.median(sizes)) if joined.mean() > 0.8 else max(np.ptp(y), sizes.max())
    known = [
        turn for turn in TURNS if abs(turn - size) <= max(doubt, 0.01 * turn) and high - low < 1.02 * turn
    ]
    period = float(min(known, key=lambda turn: abs(turn - size))) if known else size
    left = np.abs(change[at] - period * np.sign(change[at]))
    fits = np.mean(left <= 1.5 * usual) >= 0.8 and usual < 0.36 * period and high - low < 1.02 * period
    # Without a known unit it takes many jumps, since a counter that is reset looks much the same.
    return period if fits and (known or len(at) >= 5) else 0.0


def time_scales(record: Record, turns: np.ndarray) -> np.ndarray:
    """(p,), the seconds in which each output typically moves by its own spread, noise aside.

    It is infinite for a constant output, and for one that is mostly noise unless all of them are.
    """
    y = record.filled
    variance = np.minimum(y.var(axis=0), np.where(turns, (turns / 3.6) ** 2, np.inf))
    longest = max(1, int(np.diff(record.runs)[record.run_of].mean()) // 3)
    rows, lags = (
        np.arange(0, len(record), 1 + len(record) // 5000),
        np.unique(np.geomspace(1, longest, 40).astype(int)),
    )
    firsts = (rows[rows + lag < record.runs[record.run_of[rows], 1]] for lag in lags)
    change = np.array(
        [np.mean((y[at + lag] - y[at]) ** 2, axis=0) for lag, at in zip(lags, firsts, strict=True)]
    )
    clear = varies(y) & (change[0] < variance)
    reached = change - change[0] / 2 >= variance
    lag = np.where(reached.any(axis=0), lags[reached.argmax(axis=0)], longest)
    return np.where(clear, lag, np.inf if clear.any() else 1) * record.dt[record.dt > 0].mean()


def is_smooth(log: Record, stride: int) -> bool:
    """Whether a scaled log loses little, other than noise, if so many rows are made one.

    An input that varies within them counts too, since a saturation does not answer to its mean.
    """
    near = inner_rows(log.runs, 0, 4 * stride)
    near = near[:: 1 + len(near) // 5000, None]
    if not len(near):
        return False
    fourth = np.diff(log.filled[near + stride * np.arange(5)], 4, axis=1)[:, 0]
    # Fourth differences of white noise have 70 times its variance.
    quick = np.mean(fourth**2, axis=0) / 70 - log.roughness
    within = log.inputs[near + np.arange(stride)].var(axis=1).mean(axis=0)
    return bool(np.all(quick < 0.03**2) and np.all(within < 0.2**2))


def hard_stops(record: Record, angles: tuple[int, ...]) -> np.ndarray:
    """(2, p), the extremes that an output runs into and stays at, like a full tank; infinite elsewhere."""
    limits = np.outer([-np.inf, np.inf], np.ones(record.outputs.shape[1]))
    for i, column in enumerate(record.filled.T):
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


def is_noisy(record: Record) -> bool:
    """Whether consecutive steps show sensor noise, which makes each error of a linear model undo the last."""
    at = np.flatnonzero(record.dt > 0)[:20_000]
    y = record.filled[:, varies(record.filled) & (record.filled[at + 1] != record.filled[at]).any(axis=0)]
    chained = np.diff(at) == 1
    if chained.sum() < 100 or not y.size:
        return False
    design = np.column_stack([y[at], record.inputs[at]])
    design = np.column_stack(
        [(design - design.mean(axis=0)) / (design.std(axis=0) + 1e-300), np.ones(len(at))]
    )
    design *= record.dt[at, None]
    change = y[at + 1] - y[at]
    left = change - design @ np.linalg.lstsq(design, change)[0]
    undone = -np.sum((left[1:] * left[:-1])[chained], axis=0) / (
        np.sum(left**2, axis=0) + 1e-6 * np.sum(change**2, axis=0) + 1e-300
    )
    return bool(undone.min() > 3 / np.sqrt(chained.sum()) or np.median(undone) > 0.3)


@dataclass(frozen=True, eq=False)
class Units:
    """The map from the data's units to a field's, in which everything is about 1.

    Attributes:
        center, spread: (p + m,), of the outputs and then the inputs. Angles come out in radians.
        moving: (p + m,), false for a constant column.
        pace: the unit of time, in seconds.
        symmetric: whether the center is zero, as a mirror needs.
    """

    center: np.ndarray
    spread: np.ndarray
    moving: np.ndarray
    pace: float
    symmetric: bool

    @classmethod
    def of(cls, record: Record, shape: Architecture, pace: float | None) -> "Units":
        """Without a ``pace``, it is the time in which the quickest output moves by its spread."""
        columns, p = np.hstack([record.filled, record.inputs]), shape.states
        center, spread, moving = columns.mean(axis=0), columns.std(axis=0), varies(columns)
        turning = list(shape.periodic)
        center[turning], spread[turning] = 0.0, shape.turns[turning] / (2 * np.pi)
        near_zero = np.abs(center) <= spread
        near_zero[list(shape.ignore)] = True
        if symmetric := shape.mirror or bool(near_zero.all()):
            moved = np.ones(len(center), bool)
            moved[list(shape.ignore)] = False
            center, spread = center * ~moved, np.hypot(center * moved, spread)
        center = np.where(moving | symmetric, center, columns[0])
        spread = np.where(moving, spread, np.where(columns[0], np.abs(columns[0]), 1.0))
        if pace is None:
            at = np.flatnonzero(record.dt > 0)
            change = np.sum((columns[at + 1, :p] - columns[at, :p]) ** 2, axis=0) / spread[:p] ** 2
            pace = float(np.sqrt(np.sum(record.dt**2) / change.max())) if change.any() else record.step
        return cls(center, spread, moving, pace, symmetric)

    def scaled(self, record: Record) -> Record:
        p = record.outputs.shape[1]
        outputs, inputs = (
            (record.outputs - self.center[:p]) / self.spread[:p],
            (record.inputs - self.center[p:]) / self.spread[p:],
        )
        return Record(outputs, inputs * self.moving[p:], record.dt / self.pace)


def two_levelled(inputs: np.ndarray) -> tuple[int, ...]:
    """The ``inputs`` (T, m) that are nearly always at one end of their range or the other."""
    low, high = np.quantile(inputs, [0.01, 0.99], axis=0)
    between = np.abs(inputs - (low + high) / 2) < 0.4 * (high - low)
    return tuple(np.flatnonzero((high > low) & (between.mean(axis=0) < 0.005)).tolist())
