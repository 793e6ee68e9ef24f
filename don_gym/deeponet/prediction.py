"""A model run open loop on the inputs of a log, and scored against its outputs."""

from dataclasses import dataclass

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.deeponet.bands import margins
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.kalman import nearest_turn
from don_gym.deeponet.open_loop import STARTS_PER_WINDOW, rmse, run_free, sliding
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, positive, whole
from don_gym.logs.table import Table, counted, split_runs

OUTSIDE = 0.1
"""How far past the data's range, as a share of it, a value must be to earn a note."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """The p outputs on each of a log's N rows.

    Attributes:
        outputs: (N, p). Rows that were only read repeat the measurement; rows out of reach are NaN.
        predicted: (N,), which rows the model predicted.
        margin: (N, p), half the width of the band that should hold 90 % of the readings; NaN on rows that
            were not predicted, and for a model that has no measured noise.
        coverage: (p,), the share of the readings that the band does hold.
        rmse, hold_rmse: (p,), of the model and of holding the last measurement; NaN with nothing to score.
        setting: how the model was run, as numbers.
        description: the same in words.
    """

    table: Table
    names: tuple[str, ...]
    outputs: np.ndarray
    predicted: np.ndarray
    margin: np.ndarray
    coverage: np.ndarray
    rmse: np.ndarray
    hold_rmse: np.ndarray
    setting: dict[str, float]
    description: str
    notes: tuple[str, ...]


def output_names(model: Surrogate) -> tuple[str, ...]:
    """The states that are measured."""
    return model.state_names[: len(model.state_names) - model.hidden]


def history_rows(model: Surrogate) -> int:
    """How many rows a model reads to find its state."""
    return int(model.encoder.get("rows", 1))


def predict_free(
    model: Surrogate, table: Table, warmup: int | None = None, max_gap: float | None = None
) -> Prediction:
    """Read the outputs of the first ``warmup`` rows, and run from there to the end on the inputs alone."""
    names = _checked_names(model, table)
    warmup = history_rows(model) if warmup is None else whole("--warmup", warmup)
    if warmup >= len(table):
        raise InputError(
            f"A warm-up of {counted(warmup, 'row')} leaves none of the {len(table):,} to predict."
        )
    if later := [row for row in table.restarts if 0 < row < len(table)]:
        raise InputError(
            f"{table.where(later[0])}: a new run starts, which one free run cannot cross. Use --window."
        )
    inputs = _held_through_blanks(table.inputs)
    usable = np.flatnonzero(np.isfinite(table.time) & np.isfinite(inputs).all(axis=1))
    read = usable[usable < warmup]
    read = read[np.isfinite(table.state[read]).all(axis=1)]
    if not len(read):
        raise InputError(f"{table.name} has no complete row among its first {warmup:,} to start from.")
    notes = []
    if blanks := int(np.isnan(table.inputs).any(axis=1).sum()):
        notes.append(f"Held the last input through {counted(blanks, 'row')} with none.")
    if untimed := int(np.isnan(table.time).sum()):
        notes.append(f"Skipped {counted(untimed, 'row')} without a time.")
    if not (blanks or untimed) and split_runs(table, max_gap=max_gap, need_state=False)[1]:
        notes.append("Ran on through a gap in time, holding the last input.")
    if len(read) < history_rows(model) / 2:
        notes.append(f"The model finds its state from {history_rows(model)} rows, but had {len(read)}.")

    start = model.warm_up(table.state[read], inputs[read], table.time[read])
    ahead = usable[usable >= read[-1]]
    record = Record(table.state[ahead], inputs[ahead], np.append(np.diff(table.time[ahead]), 0.0))
    outputs = np.full(table.state.shape, np.nan)
    outputs[read] = table.state[read]
    margin = np.full(table.state.shape, np.nan)
    states, margin[ahead[1:]] = (each[1:] for each in _run(model, record, record.runs, start[None]))
    outputs[ahead[1:]] = states[:, : len(names)]
    predicted = np.isin(np.arange(len(table)), ahead[ahead >= warmup])

    def score(guess: np.ndarray) -> np.ndarray:
        error = errors_of(model, table, guess)[predicted]
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.nansum(error**2, axis=0) / np.isfinite(error).sum(axis=0))

    description = f"a free run of {counted(int(predicted.sum()), 'row')}, after a warm-up of {warmup:,}"
    notes += _extrapolation(model, outputs[predicted], inputs[predicted])
    scores = score(outputs), score(table.state[read[-1]])
    bands = _bands(model, table, outputs, predicted, margin)
    return Prediction(
        table, names, outputs, predicted, *bands, *scores, {"warmup": warmup}, description, tuple(notes)
    )


def predict_windows(
    model: Surrogate, table: Table, window: float, max_gap: float | None = None
) -> Prediction:
    """Score rollouts of ``window`` seconds, one every tenth of that; list those that lie end to end."""
    names, window = _checked_names(model, table), positive("--window", window)
    slices, notes = split_runs(table, max_gap=max_gap)
    if not slices:
        raise InputError(f"{table.name} has no two complete rows in a row. " + " ".join(notes))
    runs = np.array([(run.start, run.stop) for run in slices])
    source = rows_of(runs)
    logged = Record(table.state, table.inputs, np.append(table.steps(), 0.0)).pick(runs)
    record = logged.unwrapped(model.periods)
    spans = record.runs + np.array([history_rows(model) - 1, 0])
    spans = spans[spans[:, 1] - spans[:, 0] > 1]
    windows = sliding(record, spans, window)
    if not len(windows):
        longest = np.max(record.clock[spans[:, 1] - 1] - record.clock[spans[:, 0]], initial=0)
        after = f" after the {history_rows(model)} rows that the model starts from" if model.encoder else ""
        raise InputError(
            f"No window of {window:g} s fits: the rows of {table.name} are {record.step:g} s apart, "
            f"and its longest unbroken stretch is {longest:g} s{after}."
        )
    error = rmse(model.step, record, windows, _starts(model, record, windows[:, 0], window))
    hold = rmse(lambda x, u, h: x, record, windows, record.outputs[windows[:, 0]])

    tiles = _end_to_end(record, spans, window)
    outputs, predicted = np.full(table.state.shape, np.nan), np.zeros(len(table), bool)
    outputs[source] = logged.outputs
    margin = np.full(table.state.shape, np.nan)
    states, margin[source] = _run(
        model, record, tiles, encode(model.step, model.encoder, record, tiles[:, 0])
    )
    rows = rows_of(tiles + np.array([1, 0]))
    turns = np.repeat((logged.outputs - record.outputs)[tiles[:, 0]], np.diff(tiles).ravel() - 1, axis=0)
    outputs[source[rows]], predicted[source[rows]] = states[rows, : len(names)] + turns, True
    notes += _extrapolation(model, outputs[predicted], table.inputs[predicted])
    setting = {"window": window, "windows": len(windows)}
    description = f"{counted(len(windows), 'window')} of {window:g} s"
    bands = _bands(model, table, outputs, predicted, margin)
    return Prediction(
        table, names, outputs, predicted, *bands, error, hold, setting, description, tuple(notes)
    )


def errors_of(model: Surrogate, table: Table, guess: np.ndarray) -> np.ndarray:
    """(N, p), ``guess`` less the readings. A log that wraps an angle cannot say which turn it is on."""
    periods = model.periods[: table.state.shape[1]]
    wrapped = (np.abs(np.diff(table.state, axis=0)) > periods / 2).any(axis=0)
    return nearest_turn(guess - table.state, periods * wrapped)


def _run(
    model: Surrogate, record: Record, windows: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states (R, n) and the bands' margins (R, p) on each window's rows after its first; else NaN."""
    states = np.full((len(record), starts.shape[1]), np.nan)
    for _, rows, x in run_free(model.step, record, windows, starts):
        states[rows] = x
    if not model.noise:
        return states, np.full(record.outputs.shape, np.nan)
    return states, margins(model, record, windows, starts, states)


def _bands(
    model: Surrogate, table: Table, outputs: np.ndarray, predicted: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The margins on the predicted rows alone, and their coverage."""
    margin = np.where(predicted[:, None], margin, np.nan)
    room = margin - np.abs(errors_of(model, table, outputs))
    with np.errstate(invalid="ignore"):
        return margin, (room >= 0).sum(axis=0) / np.isfinite(room).sum(axis=0)


def _starts(model: Surrogate, record: Record, rows: np.ndarray, window: float) -> np.ndarray:
    """The states (k, n) at the windows' first ``rows``, each the first row at or after its window's start.

    A start between two close rows is read off the line between them. Across a wide step that line would be
    no measurement, so there the window starts at its first row.
    """
    x, every = encode(model.step, model.encoder, record, rows), window / STARTS_PER_WINDOW
    since = record.clock[rows] - record.clock[record.runs[record.run_of[rows], 0]]
    late, gap = since % every, record.dt[rows - 1]
    between = (late > 0) & (late < gap) & (gap <= every / 2)
    if model.encoder or not between.any():
        return x
    before, late, gap = rows[between] - 1, late[between], gap[between]
    begun = x[between] + (late / gap)[:, None] * (record.outputs[before] - x[between])
    x[between] = model.step(begun, record.inputs[before], late)
    return x


def _checked_names(model: Surrogate, table: Table) -> tuple[str, ...]:
    names = output_names(model)
    for flag, wanted, given in (
        ("--state", names, table.state_names),
        ("--action", model.action_names, table.action_names),
        ("--disturbance", model.disturbance_names, table.disturbance_names),
    ):
        if len(wanted) != len(given):
            raise InputError(
                f"{flag} must name {counted(len(wanted), 'column')} for this model "
                f"({', '.join(wanted) or 'it has none'}), not {len(given)}."
            )
    return names


def _held_through_blanks(values: np.ndarray) -> np.ndarray:
    last = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, last, axis=0)


def _end_to_end(record: Record, spans: np.ndarray, length: float) -> np.ndarray:
    """Windows (k, 2) that cover the spans, each starting on the last row of the one before."""
    tiles = []
    for start, stop in spans:
        while start < stop - 1:
            end = np.searchsorted(record.clock, record.clock[start] + length * (1 + 1e-9), "right")
            tiles.append((start, int(np.clip(end, start + 2, stop))))
            start = tiles[-1][1] - 1
    return np.array(tiles)


def _extrapolation(model: Surrogate, outputs: np.ndarray, inputs: np.ndarray) -> list[str]:
    """A note for each column that goes well past what the model was fitted on."""
    n, notes = len(model.state_names), []
    columns = [*enumerate(outputs.T), *enumerate(inputs.T, n)]
    for i, values in columns:
        low, high = model.domain[:, i]
        if not np.isfinite(high - low) or not len(values):
            continue
        offset = nearest_turn(values - (low + high) / 2, model.periods[[i]] if i < n else np.zeros(1))
        if share := np.mean(np.abs(offset) > (0.5 + OUTSIDE) * (high - low) + 1e-9 * abs(high)):
            name = (*model.state_names, *model.input_names)[i]
            notes.append(
                f"{name} is outside the range that the model was fitted on ({low:.4g} to {high:.4g}) "
                f"in {max(share, 0.01):.0%} of the predicted rows."
            )
    return notes
