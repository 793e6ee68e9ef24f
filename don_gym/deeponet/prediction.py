"""A model run open loop on the inputs of a log, and scored against its outputs."""

from dataclasses import dataclass

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.deeponet.estimator import encode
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
        rmse, hold_rmse: (p,), of the model and of holding the last measurement; NaN with nothing to score.
        setting: how the model was run, as numbers.
        description: the same in words.
    """

    table: Table
    names: tuple[str, ...]
    outputs: np.ndarray
    predicted: np.ndarray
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
    inputs = _held_through_blanks(table.action)
    usable = np.flatnonzero(np.isfinite(table.time) & np.isfinite(inputs).all(axis=1))
    read = usable[usable < warmup]
    read = read[np.isfinite(table.state[read]).all(axis=1)]
    if not len(read):
        raise InputError(f"{table.name} has no complete row among its first {warmup:,} to start from.")
    notes = []
    if blanks := int(np.isnan(table.action).any(axis=1).sum()):
        notes.append(f"Held the last input through {counted(blanks, 'row')} with none.")
    if untimed := int(np.isnan(table.time).sum()):
        notes.append(f"Skipped {counted(untimed, 'row')} without a time.")
    if not (blanks or untimed) and split_runs(table, max_gap=max_gap, need_state=False)[1]:
        notes.append("Ran on through a gap in time, holding the last input.")
    if len(read) < history_rows(model) / 2:
        notes.append(
            f"The model finds its hidden states from {history_rows(model)} rows, but had {len(read)}."
        )

    start = model.warm_up(table.state[read], inputs[read], table.time[read])
    ahead = usable[usable >= read[-1]]
    record = Record(table.state[ahead], inputs[ahead], np.append(np.diff(table.time[ahead]), 0.0))
    outputs = np.full(table.state.shape, np.nan)
    outputs[read] = table.state[read]
    for _, rows, x in run_free(model.step, record, record.runs, start[None]):
        outputs[ahead[rows]] = x[:, : len(names)]
    predicted = np.isin(np.arange(len(table)), ahead[ahead >= warmup])

    def score(guess: np.ndarray) -> np.ndarray:
        error = (guess - table.state)[predicted]
        for i in model.angles:  # a log that wraps an angle cannot say which turn it is on
            if (np.abs(np.diff(table.state[:, i])) > np.pi).any():
                error[:, i] -= 2 * np.pi * np.round(error[:, i] / (2 * np.pi))
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.nansum(error**2, axis=0) / np.isfinite(error).sum(axis=0))

    description = f"a free run of {counted(int(predicted.sum()), 'row')}, after a warm-up of {warmup:,}"
    notes += _extrapolation(model, outputs[predicted], inputs[predicted])
    scores = score(outputs), score(table.state[read[-1]])
    return Prediction(
        table, names, outputs, predicted, *scores, {"warmup": warmup}, description, tuple(notes)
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
    logged = Record(table.state, table.action, np.append(table.steps(), 0.0)).pick(runs)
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
    turns = (logged.outputs - record.outputs)[tiles[:, 0]]
    starts = encode(model.step, model.encoder, record, tiles[:, 0])
    for live, rows, x in run_free(model.step, record, tiles, starts):
        outputs[source[rows]], predicted[source[rows]] = x[:, : len(names)] + turns[live], True
    notes += _extrapolation(model, outputs[predicted], table.action[predicted])
    setting = {"window": window, "windows": len(windows)}
    description = f"{counted(len(windows), 'window')} of {window:g} s"
    return Prediction(table, names, outputs, predicted, error, hold, setting, description, tuple(notes))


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
    ):
        if len(wanted) != len(given):
            raise InputError(
                f"{flag} must name {counted(len(wanted), 'column')} for this model "
                f"({', '.join(wanted) or 'it has no input'}), not {len(given)}."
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
        offset = values - (low + high) / 2
        offset = offset - 2 * np.pi * np.round(offset / (2 * np.pi)) if i in model.angles else offset
        if share := np.mean(np.abs(offset) > (0.5 + OUTSIDE) * (high - low) + 1e-9 * abs(high)):
            name = (*model.state_names, *model.action_names)[i]
            notes.append(
                f"{name} is outside the range that the model was fitted on ({low:.4g} to {high:.4g}) "
                f"in {max(share, 0.01):.0%} of the predicted rows."
            )
    return notes
