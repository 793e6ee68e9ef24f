"""Logs as rows in time: the form that rollouts are fitted and scored on."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from don_gym.data.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Record:
    """R rows of p outputs and m inputs, in runs that lie end to end.

    Attributes:
        outputs: (R, p).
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
            if period and np.ptp(outputs[:, i]) <= 1.05 * period:
                for start, stop in self.runs:
                    outputs[start:stop, i] = np.unwrap(outputs[start:stop, i], period=period)
        return replace(self, outputs=outputs)

    def thinned(self, stride: int) -> "Record":
        """Every ``stride``-th row and each run's last, with the inputs averaged in between."""
        place = np.arange(len(self)) - self.runs[self.run_of, 0]
        kept = np.flatnonzero((place % stride == 0) | (self.dt == 0))
        dt, first = np.add.reduceat(self.dt, kept), self.inputs[0]
        # Measured from the first row, so that a constant input stays exactly constant.
        means = np.add.reduceat((self.inputs - first) * self.dt[:, None], kept) / np.where(dt, dt, 1)[:, None]
        return Record(self.outputs[kept], np.where(dt[:, None] > 0, first + means, self.inputs[kept]), dt)


def rows_of(spans: np.ndarray) -> np.ndarray:
    """The rows that the spans (k, 2) cover, in order."""
    lengths = spans[:, 1] - spans[:, 0]
    return np.arange(lengths.sum()) + np.repeat(spans[:, 0] - (np.cumsum(lengths) - lengths), lengths)


def cut(spans: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Each of the spans (k, 2) in its number of nearly equal ``pieces`` (k,)."""
    edges = (
        np.linspace(span[0], span[1], count + 1).astype(np.int64)
        for span, count in zip(spans, pieces, strict=True)
    )
    return np.array([pair for edge in edges for pair in pairwise(edge)]).reshape(-1, 2)


def record_of(data: Transitions) -> Record:
    """Chain steps into runs. One ends where the label changes, or the next step starts somewhere else."""
    ends = (data.next_state[:-1] != data.state[1:]).any(axis=1)
    if data.run is not None:
        ends |= data.run[:-1] != data.run[1:]
    last = np.append(np.flatnonzero(ends), len(data) - 1)
    return Record(
        np.insert(data.state, last + 1, data.next_state[last], axis=0),
        np.insert(data.inputs, last + 1, data.inputs[last], axis=0),
        np.insert(data.dt, last + 1, 0.0),
    )
