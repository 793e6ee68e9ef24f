"""The rows of one log, and the unbroken runs in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from don_gym.data.record import record_of
from don_gym.data.transitions import Transitions
from don_gym.errors import InputError, positive
from don_gym.logs.columns import counted, duration

__all__ = ["Table", "counted", "split_runs", "to_transitions"]

GAP_FACTOR = 10
_NEIGHBOURS = 31


@dataclass(frozen=True, eq=False)
class Table:
    """Every data row of one log, with N rows, n states, m actions and d disturbances.

    Attributes:
        name: the source, for messages.
        time: (N,), rising seconds since the first row that has a time; NaN where the cell is missing.
        state, action, disturbance: (N, n), (N, m) and (N, d), NaN where a cell is missing.
        state_names, action_names, disturbance_names, time_name: as asked for, and so alike in all files.
        line: (N,), where each row stands in the source.
        place: what ``line`` counts: "line" in text and "row" in a sheet, from 1; "index" in arrays, from 0.
        time_cells: behind ``written_time``.
        dt: the fixed step, or each of the N - 1 steps, when there is no time column.
        restarts: the rows that begin a new run whatever their time, such as an episode's first.
        notes: what the reader skipped or assumed.
        units: of the states and inputs whose source gives one. Their values are never converted.
    """

    name: str
    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    disturbance: np.ndarray
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    disturbance_names: tuple[str, ...]
    line: np.ndarray
    place: str
    time_name: str | None = None
    time_cells: Any = None
    dt: float | np.ndarray | None = None
    restarts: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, data: Transitions) -> "Table":
        """The rows that the steps of ``data`` go through, run after run."""
        record = record_of(data)
        steps = np.where(record.dt > 0, record.dt, record.step)[:-1]
        action, disturbance = np.hsplit(record.inputs, [len(data.action_names)])
        names = (data.state_names, data.action_names, data.disturbance_names)
        time, rows = np.append(0, np.cumsum(steps)), np.arange(len(record))
        restarts = tuple(record.runs[1:, 0].tolist())
        return cls(
            name,
            time,
            record.outputs,
            action,
            disturbance,
            *names,
            rows,
            "index",
            dt=steps,
            restarts=restarts,
            notes=data.notes,
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def written_time(self) -> np.ndarray | None:
        """(N,), the numbers, date-times or text of the time column; ``None`` if the rows have no one such."""
        return None if self.time_cells is None else np.asarray(self.time_cells)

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

    def count(self, rows: np.ndarray, noun: str, what: str) -> str:
        """Such as "3 rows with a hole, the first at line 7.", for the rows that a mask marks."""
        first = f"{'at' if rows.sum() == 1 else 'the first at'} {self.place} {self.line[np.argmax(rows)]}"
        return f"{counted(rows.sum(), noun)} {what}, {first}."


def find_gaps(steps: np.ndarray) -> np.ndarray:
    """Mark the steps that are over ``GAP_FACTOR`` times the usual step both before and after them.

    Looking each way lets the sample rate change, and the upper quartile lets steps be random.
    """
    gaps = np.zeros(len(steps), bool)
    if len(steps) < 2:
        return gaps
    rows = np.flatnonzero(steps > GAP_FACTOR * steps.min())
    # Three long steps in a row are a short spell of slow sampling.
    around = np.pad(steps, 2)[rows[:, None] + np.arange(5)] if len(rows) else np.zeros((0, 5))
    spell = np.max([around[:, k : k + 3].min(axis=1) for k in range(3)], axis=0)
    rows = rows[steps[rows] > GAP_FACTOR * spell]
    for some in np.array_split(rows, len(rows) // 10_000 + 1):
        near = some[:, None, None] + np.arange(1, _NEIGHBOURS + 1) * np.array([[-1], [1]])
        inside = (near >= 0) & (near < len(steps))
        ranked = np.sort(np.where(inside, steps.take(near, mode="clip"), np.nan))
        quartile = np.take_along_axis(ranked, (3 * (inside.sum(axis=2, keepdims=True) - 1) // 4).clip(0), 2)
        gaps[some] = steps[some] > GAP_FACTOR * np.fmax.reduce(quartile[..., 0], axis=1)
    return gaps


def split_runs(
    table: Table, *, max_gap: float | None = None, need_state: bool = True, holes: bool = False
) -> tuple[list[slice], list[str]]:
    """The stretches of two or more usable rows without a gap, and notes on what lies between them.

    Args:
        max_gap: the longest step in seconds that is no gap. By default ``find_gaps`` decides.
        need_state: ``False`` makes a row with only its time and inputs usable.
        holes: does the same for such rows between readings.
    """
    inputs = dict(zip(table.input_names, [*table.action.T, *table.disturbance.T], strict=True))
    states = dict(zip(table.state_names, table.state.T, strict=True)) if need_state else {}
    missing = {
        name: np.isnan(v) for name, v in {table.time_name or "time": table.time, **states, **inputs}.items()
    }
    usable = ~np.any([rows for name, rows in missing.items() if not (holes and name in states)], axis=0)

    steps = table.steps()
    gap = np.zeros(len(steps), bool)
    timed = ~np.isnan(steps) if np.isnan(steps).any() else slice(None)
    if max_gap is not None:
        # The margin keeps a step of exactly max_gap from splitting on rounding.
        gap[timed] = steps[timed] > positive("max_gap", max_gap) * (1 + 1e-6)
    elif table.dt is None:
        gap[timed] = find_gaps(steps[timed])
    joined = usable[:-1] & usable[1:] & ~gap
    joined[[row - 1 for row in table.restarts if 0 < row < len(table)]] = False
    lacking = np.any([missing[name] for name in states], axis=0) if holes else np.False_
    if lacking.any():
        usable &= _between_readings(table, joined, max_gap or 0)
        joined &= usable[:-1] & usable[1:]
    edges = np.flatnonzero(np.diff(np.pad(joined, 1))).reshape(-1, 2)
    alone = usable & ~np.pad(joined, (1, 0)) & ~np.pad(joined, (0, 1))

    notes = []
    if not usable.all():
        causes = ", ".join(
            f"{n:,} in {name!r}" for name, rows in missing.items() if (n := (rows & ~usable).sum())
        )
        counts = table.count(~usable, "row", f"for missing or infinite cells ({causes})").split(" ", 2)
        notes.append(f"left out {counts[0]} of {counted(len(table), 'row')} {counts[2]}")
    if (kept := lacking & usable & ~alone).any():
        notes.append("kept " + table.count(kept, "row", "with a missing reading, which the fit skips"))
    if gap.any():
        rule = f"over {GAP_FACTOR} times the steps nearby" if max_gap is None else f"over {max_gap:g} s"
        gaps = table.count(
            np.pad(gap, (1, 0)), "gap", f"in time ({rule}, the longest {duration(steps[gap].max())})"
        )
        notes.append(f"split at {gaps} --max-gap SECONDS sets the limit.")
    if alone.any():
        notes.append("left out " + table.count(alone, "row", "with no usable row before or after"))
    return [slice(start, end + 1) for start, end in edges.tolist()], [f"{table.name}: {n}" for n in notes]


def _between_readings(table: Table, joined: np.ndarray, max_gap: float) -> np.ndarray:
    """Mark the rows from one reading to the next of the same run, if that run reads every state."""
    seen, run = ~np.isnan(table.state), np.append(0, np.cumsum(~joined))
    rows = np.flatnonzero(seen.any(axis=1) & ~np.isnan(table.time))
    waits = np.diff(table.time[rows])
    outage = find_gaps(waits) & (np.diff(rows) > 1) & (waits > max_gap)
    inside = np.zeros(len(table), bool)
    if len(rows):
        inside[rows[0] : rows[-1]] = np.repeat((run[rows[:-1]] == run[rows[1:]]) & ~outage, np.diff(rows))
    inside[rows] = True
    run = np.append(0, np.cumsum(~(joined & inside[:-1] & inside[1:])))
    for column in seen.T:
        inside &= np.bincount(run, column)[run] > 0
    return inside


def _bridged(table: Table) -> Table:
    """With inputs held through short holes across which they hardly change."""
    if not (np.isnan(table.action).any() or np.isnan(table.disturbance).any()):
        return table
    inputs = pd.DataFrame(table.inputs)
    before, after = inputs.ffill(limit=GAP_FACTOR), inputs.bfill(limit=GAP_FACTOR)
    steady = inputs.isna() & ((after - before).abs() <= 0.05 * (inputs.max() - inputs.min()))
    if not steady.any(axis=None):
        return table
    action, disturbance = np.hsplit(inputs.mask(steady, before).to_numpy(), [len(table.action_names)])
    rows = table.count(steady.any(axis=1).to_numpy(), "row", "where it is missing between like values")
    notes = (*table.notes, f"{table.name}: held an input through {rows}")
    return replace(table, action=action, disturbance=disturbance, notes=notes)


def _with_stand_ins(table: Table, runs: list[slice]) -> np.ndarray:
    """The states (N, n), with each missing reading interpolated within its run."""
    state = table.state.copy()
    for run in runs:
        time = table.time[run]
        for values in state[run].T:
            if (hole := np.isnan(values)).any():
                values[hole] = np.interp(time[hole], time[~hole], values[~hole])
    return state


def to_transitions(tables: Sequence[Table], max_gap: float | None) -> Transitions:
    """The steps within the runs of all the tables."""
    first, notes, runs = tables[0], [], []
    units: dict[str, str] = {}
    names = (first.state_names, first.action_names, first.disturbance_names)
    for table in map(_bridged, tables):
        if names != (found := (table.state_names, table.action_names, table.disturbance_names)):
            raise InputError(
                f"{table.name} has the states and inputs {found}, but the first log has {names}."
            )
        slices, said = split_runs(table, max_gap=max_gap, holes=True)
        notes += [*table.notes, *said]
        notes += [
            f"{table.name}: {name!r} is in {unit}, but in {units[name]} in an earlier log. It was kept so."
            for name, unit in table.units.items()
            if units.setdefault(name, unit) != unit
        ]
        if not slices:
            notes.append(f"{table.name}: gave no step from its {counted(len(table), 'row')}.")
        seen = ~np.isnan(table.state)
        state, steps = table.state if seen.all() else _with_stand_ins(table, slices), table.steps()
        for run in slices:
            starts, ends = slice(run.start, run.stop - 1), slice(run.start + 1, run.stop)
            held = (table.action[starts], steps[starts], table.disturbance[starts])
            runs.append((state[starts], state[ends], *held, seen[starts], seen[ends]))
    if not runs:
        raise InputError("A step needs two complete rows in a row, and there are none. " + " ".join(notes))

    # A single run's arrays are handed on as they are. Only next_state must not share memory with state.
    x, reached, u, dt, d, *read = runs[0] if len(runs) == 1 else map(np.concatenate, zip(*runs, strict=True))
    return Transitions(
        x,
        u,
        dt,
        reached.copy() if len(runs) == 1 else reached,
        run=np.repeat(np.arange(len(runs)), [len(run[0]) for run in runs]),
        state_names=first.state_names,
        action_names=first.action_names,
        notes=notes,
        disturbance=d,
        disturbance_names=first.disturbance_names,
        measured=None if all(part.all() for part in read) else np.stack(read, axis=1),
        units=units,
    )
