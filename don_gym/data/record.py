"""Logs as rows in time: the form that rollouts are fitted and scored on."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import comb

import numpy as np

from don_gym.data.sensors import to_profile
from don_gym.data.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Record:
    """R rows of p outputs and m inputs, in runs that lie end to end.

    Attributes:
        outputs: (R, p), NaN where a reading is missing.
        inputs: (R, m), each held until the next row.
        dt: (R,), the seconds until the next row; zero on a run's last row.
    """

    outputs: np.ndarray
    inputs: np.ndarray
    dt: np.ndarray

    def __len__(self) -> int:
        return len(self.dt)

    @cached_property
    def runs(self) -> np.ndarray:
        """(k, 2), each run's first row and the row after its last."""
        stops = np.flatnonzero(self.dt == 0) + 1
        return np.column_stack([np.append(0, stops[:-1]), stops])

    @cached_property
    def run_of(self) -> np.ndarray:
        """(R,), the run that each row is in."""
        return np.repeat(np.arange(len(self.runs)), np.diff(self.runs).ravel())

    @cached_property
    def clock(self) -> np.ndarray:
        """(R,), seconds since the first row, standing still between two runs."""
        return np.append(0.0, np.cumsum(self.dt[:-1]))

    @cached_property
    def step(self) -> float:
        """The usual time between two rows."""
        return float(np.median(self.dt[self.dt > 0]))

    @cached_property
    def filled(self) -> np.ndarray:
        """The outputs, with each missing reading interpolated within its run."""
        missing = np.isnan(self.outputs)
        filled = self.outputs.copy() if missing.any() else self.outputs
        # A pause between runs that is longer than any of them keeps the interpolation to its own.
        clock = self.clock + 1e3 * self.clock[-1] * self.run_of
        for i in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
            seen = ~missing[:, i]
            filled[~seen, i] = np.interp(clock[~seen], clock[seen], self.outputs[seen, i])
        return filled

    @cached_property
    def roughness(self) -> np.ndarray:
        """(p,), the largest variance that white noise on each output can have, by its differences."""
        bounds = np.full(self.outputs.shape[1], np.inf)
        for i, seen in enumerate(np.isfinite(self.outputs).T):
            y, run = self.outputs[seen, i], self.run_of[seen]
            for k in range(1, 5):
                if len(changes := np.diff(y, k)[run[k:] == run[:-k]]):
                    bounds[i] = min(bounds[i], np.mean(changes**2) / comb(2 * k, k))
        return bounds

    def pick(self, spans: np.ndarray) -> "Record":
        """The stretches (k, 2) as runs of their own."""
        rows = rows_of(spans)
        dt = self.dt[rows]
        dt[np.cumsum(np.diff(spans).ravel()) - 1] = 0
        return Record(self.outputs[rows], self.inputs[rows], dt)

    def unwrapped(self, periods: np.ndarray) -> "Record":
        """Without the jumps of angles that were logged within one turn. A period of 0 marks no angle."""
        outputs = self.outputs.copy()
        for i, period in enumerate(periods[: outputs.shape[1]]):
            seen = np.flatnonzero(np.isfinite(outputs[:, i]))
            if period and len(seen) and np.ptp(outputs[seen, i]) <= 1.05 * period:
                turns = np.append(0, np.cumsum(np.round(np.diff(outputs[seen, i]) / period)))
                run = self.run_of[seen]
                outputs[seen, i] -= period * (turns - turns[np.searchsorted(run, run)])
        return replace(self, outputs=outputs)

    def every(self, stride: int) -> np.ndarray:
        """Every ``stride``-th row of each run, and its last."""
        return np.flatnonzero(
            ((np.arange(len(self)) - self.runs[self.run_of, 0]) % stride == 0) | (self.dt == 0)
        )

    def thinned(self, stride: int) -> "Record":
        """The rows of ``every``, which stand for the rest: the inputs are averaged from one to the next, and
        each output is read off a parabola through the readings around it."""
        kept = self.every(stride)
        dt, first = np.add.reduceat(self.dt, kept), self.inputs[0]
        # Measured from the first row, so that a constant input stays exactly constant.
        means = np.add.reduceat((self.inputs - first) * self.dt[:, None], kept) / np.where(dt, dt, 1)[:, None]
        outputs, reach = self.filled[kept], np.arange(-stride + 1, stride)
        own = self.runs[self.run_of[kept]]
        inside = np.flatnonzero((kept + reach[0] >= own[:, 0]) & (kept + reach[-1] < own[:, 1]))
        near = kept[inside, None] + reach
        times = (self.clock[near] - self.clock[kept[inside], None]) / (stride * self.step)
        shares = np.linalg.pinv(times[..., None] ** np.arange(3))[:, 0]
        outputs[inside] += np.einsum("kr,krp->kp", shares, self.filled[near] - outputs[inside, None])
        outputs[np.add.reduceat(np.isfinite(self.outputs), kept) == 0] = np.nan
        return Record(outputs, np.where(dt[:, None] > 0, first + means, self.inputs[kept]), dt)

    def where(self, mask: np.ndarray) -> np.ndarray:
        """The stretches (k, 2) of two rows or more, each within a run, that a ``mask`` (R,) covers."""
        steps = mask & np.roll(mask, -1) & (self.dt > 0)
        return np.flatnonzero(np.diff(steps, prepend=False)).reshape(-1, 2) + np.array([0, 1])

    def only(self, mask: np.ndarray) -> "Record":
        """With the stretches that a ``mask`` (R,) covers as its runs."""
        return self if mask.all() else self.pick(self.where(mask))

    def delayed(self, delays: np.ndarray) -> "Record":
        """With each input arriving late by its delay (m,). Before a run, it is taken to have been steady."""
        if not delays.any():
            return self
        inputs, begun = self.inputs.copy(), self.clock[self.runs[self.run_of, 0]]
        span, first = np.where(self.dt, self.dt, self.step), self.runs[self.run_of, 0]
        for i in np.flatnonzero(delays):
            area = np.append(0, np.cumsum(self.inputs[:-1, i] * self.dt[:-1]))
            ends = self.clock - delays[i] + np.array([0 * span, span])
            areas = np.interp(np.maximum(ends, begun), self.clock, area)
            areas += np.minimum(ends - begun, 0) * self.inputs[first, i]
            inputs[:, i] = np.where(self.dt > 0, (areas[1] - areas[0]) / span, self.inputs[:, i])
        return replace(self, inputs=inputs)


def rows_of(spans: np.ndarray) -> np.ndarray:
    """The rows that the spans (k, 2) cover, in order."""
    lengths = spans[:, 1] - spans[:, 0]
    return np.arange(lengths.sum()) + np.repeat(spans[:, 0] - (np.cumsum(lengths) - lengths), lengths)


def spans_of(rows: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The ``spans`` (k, 2) of some of a record's ``rows``, as spans of all of them."""
    return np.column_stack([rows[spans[:, 0]], rows[spans[:, 1] - 1] + 1])


def past_of(signals: np.ndarray, rows: np.ndarray, lags: int) -> np.ndarray:
    """(k, lags·s + 1), the ``signals`` (R, s) before each of the ``rows`` (k,), latest first, and a one."""
    return np.hstack([*(signals[rows - lag] for lag in range(1, lags + 1)), np.ones((len(rows), 1))])


def inner_rows(spans: np.ndarray, back: int, ahead: int) -> np.ndarray:
    """The rows that have so many others before and after them in their span."""
    inner = spans + np.array([back, -ahead])
    return rows_of(inner[inner[:, 1] > inner[:, 0]])


def cut(spans: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Each of the spans (k, 2) in its number of nearly equal ``pieces`` (k,)."""
    edges = (
        np.linspace(span[0], span[1], count + 1).astype(np.int64)
        for span, count in zip(spans, pieces, strict=True)
    )
    return np.array([pair for edge in edges for pair in pairwise(edge)]).reshape(-1, 2)


def ages_of(spans: np.ndarray) -> np.ndarray:
    """For each row of the ``spans`` (k, 2), end to end, how many of its own span come before it."""
    return np.asarray(rows_of(spans) - spans[:, 0].repeat(np.diff(spans).ravel()))


def evenly(spans: np.ndarray, most: int) -> np.ndarray:
    """The ``spans`` (k, 2), or about ``most`` of their rows in stretches from all over them."""
    lengths = np.diff(spans).ravel()
    if lengths.sum() <= most:
        return spans
    blocks = cut(spans, -(-lengths // max(2, most // 16, min(150, most // 4))))
    count = max(1, round(len(blocks) * most / lengths.sum()))
    return blocks[np.linspace(0, len(blocks) - 1, count).astype(int)]


def record_of(data: Transitions) -> Record:
    """Chain steps into runs. One ends where the label changes, or the next step starts somewhere else.

    Inputs that vary inside a step are given as the branch net takes them.
    """
    ends = (data.next_state[:-1] != data.state[1:]).any(axis=1)
    if data.run is not None:
        ends |= data.run[:-1] != data.run[1:]
    last = np.append(np.flatnonzero(ends), len(data) - 1)
    outputs = np.insert(data.state, last + 1, data.next_state[last], axis=0)
    if data.measured is not None:
        outputs[~np.insert(data.measured[:, 0], last + 1, data.measured[last, 1], axis=0)] = np.nan
    inputs = data.inputs
    if data.offsets is not None:
        inputs = to_profile(inputs, data.offsets / data.dt[:, None], inputs.shape[1]).reshape(len(data), -1)
    return Record(
        outputs,
        np.insert(inputs, last + 1, inputs[last], axis=0),
        np.insert(data.dt, last + 1, 0.0),
    )
