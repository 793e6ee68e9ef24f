"""The rows of one log, and the unbroken runs in them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from don_gym.errors import positive

GAP_FACTOR = 10
_NEIGHBOURS = 31


@dataclass(frozen=True, eq=False)
class Table:
    """Every data row of one source, with N rows, n states and m inputs.

    Attributes:
        name: the source, for messages.
        time: (N,), rising seconds since the first row that has a time; NaN where the cell is missing.
        written_time: (N,), the time column as the source has it; ``None`` when ``dt`` was given.
        state, action, disturbance: (N, n), (N, m) and (N, d), NaN where a cell is missing.
        line: (N,), where each row stands in the source.
        time_name, state_names, action_names: spelled as they were asked for, so that they agree across files.
        dt: the fixed step, or each of the N - 1 steps, when there is no time column.
        restarts: the rows that begin a new run whatever their time: episodes, or logs under repeated headers.
        place: what ``line`` counts: "line" in text and "row" in a sheet, from 1; "index" in arrays, from 0.
        notes: what the reader skipped or assumed.
        limits: (2, n), the states' hard stops, where the source knows them.
        units: of the states and inputs whose header gives one. Their values are never converted.
    """

    name: str
    time: np.ndarray
    written_time: np.ndarray | None
    state: np.ndarray
    action: np.ndarray
    line: np.ndarray
    time_name: str | None
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    disturbance: np.ndarray
    disturbance_names: tuple[str, ...]
    dt: float | np.ndarray | None = None
    restarts: tuple[int, ...] = ()
    place: str = "line"
    notes: tuple[str, ...] = ()
    limits: np.ndarray | None = None
    units: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def inputs(self) -> np.ndarray:
        """(N, m + d), a model's input: the actions, and then the disturbances."""
        return np.hstack([self.action, self.disturbance])

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of ``inputs``."""
        return self.action_names + self.disturbance_names

    def where(self, row: int) -> str:
        """The source and the line of a row, to open a message with."""
        return f"{self.name}, {self.place} {self.line[row]}"

    def steps(self) -> np.ndarray:
        """The seconds (N - 1,) from each row to the next."""
        return np.diff(self.time) if self.dt is None else np.full(len(self) - 1, self.dt)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def find_gaps(steps: np.ndarray) -> np.ndarray:
    """Mark the steps that are over ``GAP_FACTOR`` times the usual step both before and after them.

    Looking each way lets the sample rate change, and the upper quartile lets steps be random.
    """
    if len(steps) < 2 or steps.max() <= GAP_FACTOR * steps.min():
        return np.zeros(len(steps), bool)

    def before(values: np.ndarray) -> np.ndarray:
        window = pd.Series(values).rolling(_NEIGHBOURS, min_periods=1)
        return window.quantile(0.75, interpolation="lower").shift().to_numpy()

    long = steps > GAP_FACTOR * np.fmax(before(steps), before(steps[::-1])[::-1])
    # Three long steps in a row are a short spell of slow sampling.
    padded = np.pad(steps, 2)
    shortest_of_three = np.minimum.reduce([padded[:-2], padded[1:-1], padded[2:]])
    spell = np.maximum.reduce([shortest_of_three[:-2], shortest_of_three[1:-1], shortest_of_three[2:]])
    return long & (steps > GAP_FACTOR * spell)


def split_runs(
    table: Table, *, max_gap: float | None = None, need_state: bool = True, holes: bool = False
) -> tuple[list[slice], list[str]]:
    """The stretches of two or more complete rows without a gap, and notes on what lies between them.

    Args:
        max_gap: the longest step in seconds that is no gap. By default ``find_gaps`` decides.
        need_state: ``False`` lets a row with only its time and inputs count as complete.
        holes: lets a row inside a run lack readings of the state.
    """
    columns = {table.time_name or "time": table.time}
    if need_state:
        columns |= dict(zip(table.state_names, table.state.T, strict=True))
    columns |= dict(zip(table.input_names, table.inputs.T, strict=True))
    missing = {name: np.isnan(values) for name, values in columns.items()}
    complete = ~np.logical_or.reduce(list(missing.values()))
    if holes:
        complete = ~np.isnan(table.time) & ~np.isnan(table.inputs).any(axis=1)

    steps = table.steps()
    gap, timed = np.zeros(len(steps), bool), ~np.isnan(steps)
    if max_gap is None and table.dt is None:
        gap[timed] = find_gaps(steps[timed])
    elif max_gap is not None:
        # The margin keeps a step of exactly max_gap from splitting on rounding.
        gap[timed] = steps[timed] > positive("max_gap", max_gap) * (1 + 1e-6)
    joined = complete[:-1] & complete[1:] & ~gap
    joined[[row - 1 for row in table.restarts if 0 < row < len(table)]] = False
    if holes and np.isnan(table.state).any():
        complete &= _between_readings(table, joined)
        joined &= complete[:-1] & complete[1:]
    edges = np.flatnonzero(np.diff(np.pad(joined, 1))).reshape(-1, 2)
    alone = complete & ~np.pad(joined, (1, 0)) & ~np.pad(joined, (0, 1))

    def first(rows: np.ndarray) -> str:
        return f"{'at' if rows.sum() == 1 else 'the first at'} {table.place} {table.line[np.argmax(rows)]}"

    notes = []
    if not complete.all():
        causes = ", ".join(
            f"{count:,} in {name!r}" for name, rows in missing.items() if (count := (rows & ~complete).sum())
        )
        notes.append(
            f"left out {(~complete).sum():,} of {counted(len(table), 'row')} for missing or infinite cells "
            f"({causes}), {first(~complete)}."
        )
    if holes and (lacking := np.isnan(table.state) & complete[:, None]).any():
        notes.append(
            f"kept {counted(lacking.any(axis=1).sum(), 'row')} with a missing reading, which the fit skips, "
            f"{first(lacking.any(axis=1))}."
        )
    if gap.any():
        rule = f"over {GAP_FACTOR} times the steps nearby" if max_gap is None else f"over {max_gap:g} s"
        notes.append(
            f"split at {counted(gap.sum(), 'gap')} in time ({rule}, the longest {steps[gap].max():g} s), "
            f"{first(np.pad(gap, (1, 0)))}. --max-gap SECONDS sets the limit."
        )
    if alone.any():
        notes.append(
            f"left out {counted(alone.sum(), 'row')} with no usable row before or after, {first(alone)}."
        )
    return [slice(start, end + 1) for start, end in edges.tolist()], [f"{table.name}: {n}" for n in notes]


def _between_readings(table: Table, joined: np.ndarray) -> np.ndarray:
    """Mark the rows that lie between readings of their own run, if that run reads every state."""
    seen, run = ~np.isnan(table.state), np.append(0, np.cumsum(~joined))
    rows = np.flatnonzero(seen.any(axis=1) & ~np.isnan(table.time))
    bridged = (run[rows[:-1]] == run[rows[1:]]) & ~(
        find_gaps(np.diff(table.time[rows])) & (np.diff(rows) > 1)
    )
    inside = np.zeros(len(table), bool)
    if len(rows):
        inside[rows[0] : rows[-1]] = np.repeat(bridged, np.diff(rows))
    inside[rows] = True
    run = np.append(0, np.cumsum(~(joined & inside[:-1] & inside[1:])))
    for column in seen.T:
        inside &= np.bincount(run, column)[run] > 0
    return inside


def with_stand_ins(table: Table, runs: list[slice]) -> np.ndarray:
    """The states (N, n), with each missing reading interpolated within its run."""
    state = table.state.copy()
    for run in runs:
        time = table.time[run]
        for values in state[run].T:
            if (hole := np.isnan(values)).any():
                values[hole] = np.interp(time[hole], time[~hole], values[~hole])
    return state
