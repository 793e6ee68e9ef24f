"""Signals put in rising time, and onto the rows of one table.

The rows are the times at which the state was read. An input holds until its next value.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from don_gym.errors import InputError
from don_gym.logs.columns import Column, Request, counted, listed, shown
from don_gym.logs.dates import Clock, newest_first
from don_gym.logs.table import GAP_FACTOR, Table
from don_gym.logs.times import guess_zone, to_utc

_SAME_TIME = 0.02
"""As a share of the usual step: signals that are stamped one after another belong to one row."""
_KINDS = {"utc": "absolute times", "local": "local times", "elapsed": "times from some start"}


@dataclass(frozen=True, eq=False)
class Series:
    """Signals (N,) that share their times. A new run begins at each of ``breaks``, in the clock's seconds."""

    time: Column
    clock: Clock
    values: dict[str, np.ndarray]
    breaks: Sequence[float] = field(default_factory=tuple)

    def take(self, rows: np.ndarray) -> "Series":
        """The rows with these indices."""
        clock = replace(self.clock, seconds=self.clock.seconds[rows])
        return Series(self.time.take(rows), clock, {k: v[rows] for k, v in self.values.items()}, self.breaks)


def align(series: list[Series], request: Request, units: dict[str, str], notes: list[str]) -> Table:
    """One table from all the series. Adds to ``notes``."""
    series = _in_order(series, request, notes)
    counts = {
        (i, k): np.isfinite(one.values[k]).sum()
        for i, one in enumerate(series)
        for k in request.state
        if k in one.values
    }
    index, busiest = max(counts, key=counts.__getitem__)
    base, name = series[index], " + ".join(dict.fromkeys(one.time.source for one in series))
    if other := next((one for one in series if one.clock.kind != base.clock.kind), None):
        kinds = (f"{one.time.source} has {_KINDS[one.clock.kind]}" for one in (base, other))
        advice = (
            "Write them alike." if "elapsed" in (base.clock.kind, other.clock.kind) else "Give --timezone."
        )
        raise InputError(f"{', but '.join(kinds)}, so they cannot be joined. {advice}")

    time, line, written = base.clock.seconds, base.time.line, base.time.cells
    said: list[str] = []
    if len(series) == 1 and (request.dt or not _take_turns(base.values, request.state)):
        values = {k: v if k in request.state else _filled(k, time, v, said) for k, v in base.values.items()}
    else:
        rows = np.flatnonzero(~np.isnan(base.values[busiest]) & ~np.isnan(time))
        signals: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for one in series:
            shifted = one.clock.seconds + float(one.clock.origin - base.clock.origin)
            signals |= {
                k: (shifted[given], v[given])
                for k, v in one.values.items()
                for given in [~np.isnan(v) & ~np.isnan(shifted)]
            }
        grid, values = _joined(name, time[rows], signals, request.state, said)
        said += [f"joined the signals on the times of {busiest!r}."] * bool(said or " + " in name)
        rows, added = rows[np.searchsorted(time[rows], grid).clip(max=len(rows) - 1)], len(grid) > len(rows)
        time, line, written = grid, line[rows], None if added else written.take(rows)

    def block(names: tuple[str, ...]) -> np.ndarray:
        columns = np.stack([values[k] for k in names], axis=1) if names else np.zeros((len(time), 0))
        columns[np.isinf(columns)] = np.nan
        return columns

    restarts = (
        np.searchsorted(np.fmax.accumulate(np.nan_to_num(time, nan=-np.inf)), base.breaks)
        if base.breaks
        else ()
    )
    start = time[np.argmax(~np.isnan(time))]
    return Table(
        name,
        time - start if start else time,
        block(request.state),
        block(request.action),
        block(request.disturbance),
        request.state,
        request.action,
        request.disturbance,
        line,
        base.time.place,
        time_name=request.time[-1] if request.time else None,
        time_cells=None if request.dt else written,
        dt=request.dt,
        restarts=tuple(map(int, restarts)),
        notes=tuple(dict.fromkeys([*notes, *(f"{name}: {note}" for note in said)])),
        units=units,
    )


def _in_order(series: list[Series], request: Request, notes: list[str]) -> list[Series]:
    """The same signals with time strictly rising, in UTC where the zone is known."""
    series = [_oldest_first(one, notes) for one in series]
    zone = request.timezone or guess_zone([one.clock for one in series if one.clock.kind == "local"])
    if request.timezone and all(one.clock.kind == "elapsed" for one in series):
        notes.append(f"{series[0].time.source}: --timezone has no effect on times without a whole date.")
    if zone:
        series = [_in_zone(one, zone, request, notes) if one.clock.kind == "local" else one for one in series]
    return [_without_repeats(one, request.state, notes) for one in series]


def _in_zone(series: Series, zone: str, request: Request, notes: list[str]) -> Series:
    """A zone that is only guessed puts the rows in order, but no step is trusted across its clock changes."""
    clock, changes, doubts = to_utc(series.time, series.clock, zone)
    if request.timezone:
        splits, why = doubts, "as the log does not show which pass of the repeated hour its rows are in."
    else:
        splits, why = changes, f"as in {zone} (daylight saving). Give --timezone to keep the run whole."
        clock = replace(clock, kind="local")
    if len(splits) and not set(series.values).isdisjoint(request.state):
        notes.append(
            f"{series.time.source}: split at a clock change before {series.time.at(splits[0])}, {why}"
        )
    return replace(series, clock=clock, breaks=clock.seconds[splits].tolist())


def _oldest_first(series: Series, notes: list[str]) -> Series:
    seconds = series.clock.seconds
    if not (seconds[1:] < seconds[:-1]).any() or not newest_first(np.diff(seconds)):
        return series
    notes.append(f"{series.time.source}: the rows stand newest first, and were read from the bottom up.")
    return series.take(np.arange(len(seconds))[::-1])


def _without_repeats(series: Series, states: Collection[str], notes: list[str]) -> Series:
    """Rows with one time become the last of them, as after an event, unless they are separate readings."""
    seconds, time = series.clock.seconds, series.time
    if (seconds[1:] > seconds[:-1]).all():
        return series
    rows = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[rows])

    def error(step: int | np.integer, cause: str, advice: str) -> InputError:
        before, row = int(rows[step]), int(rows[step + 1])
        cause = cause.format(
            was=shown(time.cells[before]), now=shown(time.cells[row]), earlier=time.at(before)
        )
        return InputError(f"{time.source}, {time.at(row)}: time {time.name!r} {cause}. {advice}")

    if (steps < 0).any():
        advice = "Sort the rows, or save each run as a file of its own."
        advice += " If the clocks went back an hour, give --timezone." * bool(3000 < -steps.min() <= 3600)
        raise error(np.argmax(steps < 0), "runs backwards, from {was} at {earlier} to {now}", advice)
    if steps.all():
        return series

    group = np.append(0, np.cumsum(steps > 0))
    by_time = pd.DataFrame({name: values[rows] for name, values in series.values.items()}).groupby(group)
    last, spread = by_time.last(), by_time.max() - by_time.min()
    read = [name for name in last if name in states]
    differs = spread > 1e-6 * last.where(np.isfinite(last)).std().fillna(0)
    # An input may differ, where its old and its new value are both written.
    stepped = differs & (by_time.first() == last.shift().fillna(by_time.first()))
    clash = (differs[read] if read else differs & ~stepped).any(axis=1).to_numpy()
    at_events = stepped.drop(columns=read).any(axis=1)[clash].all()
    if clash.mean() > (0.25 if at_events else 0.05):
        advice = (
            "Remove repeated rows. If the clock is too coarse and rows are evenly spaced, give --dt instead."
        )
        raise error(np.argmax(clash[group]), "repeats: {now} is also the time of {earlier}", advice)

    kept = rows[np.append(steps > 0, True)]
    jumps = (spread[read] > (by_time.first()[read] - last[read].shift()).abs().max()).any(
        axis=1
    ).to_numpy() & clash
    values = {name: series.values[name].copy() for name in last}
    for name in last:
        values[name][kept] = last[name]
    note = f"kept the last of the rows that share a time, and dropped {counted(len(rows) - len(kept), 'row')}"
    note += f", the first at {time.at(rows[np.argmin(steps)])}."
    note += f" Their readings differ at {counted(clash.sum(), 'time')}." * bool(clash.any())
    notes.append(f"{time.source}: {note}" + " Where the state jumps, a new run begins." * bool(jumps.any()))
    merged = replace(series, values=values, breaks=[*series.breaks, *seconds[kept[jumps]]])
    return merged.take(np.union1d(kept, np.flatnonzero(np.isnan(seconds))))


def _take_turns(values: dict[str, np.ndarray], states: tuple[str, ...]) -> bool:
    """Whether each row holds only some of the signals, as when messages are written as they arrive."""
    if not any(np.isnan(column).any() for column in values.values()):
        return False
    given = {name: ~np.isnan(column) for name, column in values.items()}
    read = np.array([given[name] for name in states])
    rows = np.flatnonzero(read.any(axis=0))
    if len(rows) < 2:
        return False
    inputs = np.array([rows_given for name, rows_given in given.items() if name not in states]).reshape(
        -1, read.shape[1]
    )
    with_state, with_input = (part[:, rows[0] : rows[-1]].any(axis=0) for part in (read, inputs))
    apart = 2 * (with_state & with_input).sum() < min(with_state.sum(), with_input.sum())
    together = (read & read[np.argmax(read.sum(axis=1))]).sum(axis=1)
    return bool(apart or (10 * together < read.sum(axis=1)).any())


def _filled(name: str, time: np.ndarray, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """An input with its blanks filled, if it is logged only on change or more slowly than the rest."""
    blank = np.isnan(values)
    if not blank.any() or not len(rows := np.flatnonzero(~blank & ~np.isnan(time))):
        return values
    if blank[rows[0] :].mean() < 0.5 and not _only_changes(values[rows]):
        return values
    stamps, levels = _changes(time[rows], values[rows])
    held = np.where(blank & (time >= stamps[0]), levels[np.searchsorted(stamps, time, "right") - 1], values)
    if count := np.count_nonzero(blank & np.isfinite(held)):
        blanks = counted(count, "blank")
        notes.append(f"took {name!r} to be logged on change: each value holds until the next, over {blanks}.")
    return held


def _only_changes(values: np.ndarray) -> bool:
    """Whether a signal comes back to a few levels, but never has one twice in a row."""
    return bool((values[1:] != values[:-1]).all()) and 2 * len(np.unique(values)) <= len(values)


def _changes(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When an input takes a new value, and which. One that is logged steadily is unknown where it lapses."""
    if len(time) > 8 and not _only_changes(values):
        low, high = np.percentile(np.diff(time), [25, 75])
        lapses = np.flatnonzero(np.diff(time, append=np.inf) > GAP_FACTOR * high)
        if high <= 1.5 * low:
            # An input that is set at fixed times may well rest after the last of them.
            grace = high * (2 if (values[1:] == values[:-1]).any() else GAP_FACTOR)
            time, values = (
                np.insert(time, lapses + 1, time[lapses] + grace),
                np.insert(values, lapses + 1, np.inf),
            )
    new = np.append(True, values[1:] != values[:-1])
    return time[new], values[new]


def _nearest(grid: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, time)


def _joined(
    name: str,
    grid: np.ndarray,
    signals: dict[str, tuple[np.ndarray, np.ndarray]],
    states: tuple[str, ...],
    notes: list[str],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows' times and each signal on them, from each signal's own times and values."""
    for key, (time, values) in signals.items():
        if not np.isfinite(values).any() or len(grid) < 2:
            raise InputError(f"{name}: {key!r} has too few values to be joined with the other signals.")
        if time[0] > grid[-1] or (key in states and time[-1] < grid[0]):
            raise InputError(f"{name}: the times of {key!r} do not overlap with the other signals'.")
    step = float(np.median(np.diff(grid)))
    for time, _ in map(signals.__getitem__, states):
        grid = np.union1d(grid, time[np.abs(grid[_nearest(grid, time)] - time) > 0.75 * step])

    found, moved, averaged = {}, [], list[str]()
    for key, (time, values) in signals.items():
        rows = _nearest(grid, time)
        on_row = np.abs(grid[rows] - time) <= _SAME_TIME * step
        time, found[key] = np.where(on_row, grid[rows], time), np.full(len(grid), np.nan)
        if key in states:
            # Each reading counts once, on its nearest row, so that a slow sensor stays a slow one.
            found[key][rows] = np.interp(
                grid[rows], time, np.where(np.isinf(values), np.nan, values), np.nan, np.nan
            )
            moved += [key] * (not on_row.all())
            continue
        time, values = _changes(time, values)
        at = np.searchsorted(time, grid, "right") - 1
        found[key] = np.where(at < 0, np.nan, values[at])
        inside = np.flatnonzero((np.searchsorted(time, grid[1:]) - 1 > at[:-1]) & (at[:-1] >= 0))
        if len(inside):
            known, averaged = np.isfinite(values), [*averaged, key]
            lapse, mean = (
                _means(time, part, grid, at)[inside] for part in (1.0 - known, np.where(known, values, 0))
            )
            found[key][inside] = np.where(lapse > 1e-9, np.nan, mean)
    if moved:
        notes.append(f"interpolated the readings of {listed(moved)} to the nearest rows.")
    if averaged:
        notes.append(f"took the mean of {listed(averaged)} over each step in which it changes.")
    if sparse := [key for key in signals if key not in states and len(signals[key][0]) < 0.9 * len(grid)]:
        notes.append(f"held each value of {listed(sparse)} until the next.")
    return grid, found


def _means(time: np.ndarray, values: np.ndarray, grid: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The mean of a held signal over each step of ``grid``, given the value in force ``at`` each row."""
    area = np.append(0, np.cumsum(values[:-1] * np.diff(time)))
    return np.diff(area[at] + values[at] * (grid - time[at])) / np.diff(grid)
