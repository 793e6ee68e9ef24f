"""Readings in a log that are not the system's: those of a slow sensor, of a stuck one, and glitches."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from don_gym.data.record import Record, rows_of

SHORTEST_STUCK = 4
"""In rows. Anything shorter may be a glitch."""
LISTED = 8


def without_flaws(
    logged: Record, turns: np.ndarray, names: tuple[str, ...]
) -> tuple[Record, list[str], np.ndarray]:
    """With such readings missing; what was found, in sentences; and (p,) the variance that staleness adds."""
    found, stale = [], np.zeros(len(names))
    for find, in_words in (
        (stale_in, _stale_in_words),
        (stuck_in, _stuck_in_words),
        (glitches_in, _glitches_in_words),
    ):
        if (flawed := find(before := logged.unwrapped(turns))).any():
            found += in_words(flawed, logged, names)
            logged = replace(logged, outputs=np.where(flawed, np.nan, logged.outputs))
            if find is stale_in:
                stale = np.mean((logged.unwrapped(turns).filled - before.filled) ** 2, axis=0)
    return logged, found, stale


def _stays(record: Record, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The spans (k, 2) in which an output reads the same, and (k,) the change that ends each, if any."""
    y = record.outputs[:, output]
    stops = np.flatnonzero((record.dt == 0) | (y != np.roll(y, -1))) + 1
    change = np.nan_to_num(np.abs(y[stops % len(y)] - y[stops - 1])) * (record.dt[stops - 1] > 0)
    return np.column_stack([np.append(0, stops[:-1]), stops]), change


def input_jumps(record: Record) -> np.ndarray:
    """(R,), whether any input differs from the row before by far more than it usually does."""
    moves = np.abs(np.diff(record.inputs, axis=0, prepend=record.inputs[:1]))
    return np.asarray((moves > 4 * np.median(moves, axis=0)).any(axis=1))


def _excited(record: Record) -> np.ndarray:
    """(R,), whether an input has jumped in this row or the four before it."""
    return np.convolve(input_jumps(record), np.ones(5))[: len(record)] > 0


def stale_in(record: Record) -> np.ndarray:
    """A mask (R, p) of readings that only repeat the last one of a sensor that is slower than the rows."""
    found = np.zeros(record.outputs.shape, bool)
    pushed = (record.inputs != np.roll(record.inputs, 1, axis=0)).any(axis=1)
    for i in range(record.outputs.shape[1]):
        spans, change = _stays(record, i)
        ends, lengths, change = spans[change > 0, 1], np.diff(spans[change > 0]).ravel(), change[change > 0]
        if len(np.unique(change)) < 10 or (usual := np.median(lengths)) < 2:
            continue
        regular = np.mean(np.abs(lengths - usual) <= 0.25 * usual + (usual > 2)) > 0.7
        # A coarse sensor repeats itself too, and a quick system rests between the steps of its inputs.
        fine = np.median(change) > 2.5 * change.min()
        if regular and fine and (pushed[ends - 1].mean() < 0.9 or pushed.mean() > 0.8):
            found[rows_of(spans + np.array([1, 0])), i] = True
    return found


def stuck_in(record: Record) -> np.ndarray:
    """A mask (R, p) of stretches in which a lively reading stands still, and that it leaves by one leap.

    What rests by friction or at a stop gathers speed instead.
    """
    found, excited = np.zeros(record.outputs.shape, bool), _excited(record)
    for i in range(record.outputs.shape[1]):
        spans, change = _stays(record, i)
        lengths, values = np.diff(spans).ravel(), record.outputs[spans[:, 0], i]
        if (
            len(np.unique(change)) < 20
            or np.count_nonzero(change) < np.isfinite(record.outputs[:, i]).sum() / 2
        ):
            continue
        after, long = np.max([np.roll(change, -k) for k in (1, 2, 3)], axis=0), lengths >= SHORTEST_STUCK
        # A mark for no reading, such as -999, may also last until the end.
        span = np.ptp(np.nanquantile(values, [0.05, 0.95]))
        marks = long & (np.maximum(change, np.roll(change, 1)) > 10 * span) & (values != 0)
        leaps = marks | (long & (change > 3 * np.maximum(after, np.quantile(change, 0.75))))
        # Leaps that nearly all come with a jump of an input are the system's own, as a pump's when it starts.
        own = excited[spans[leaps, 1] % len(record)].sum() >= 0.85 * leaps.sum()
        if own or lengths[leaps].sum() > len(record) / 4:
            leaps = marks & (marks.sum() < 3 or not own)
        found[rows_of(spans[leaps]), i] = True
    return found


def glitches_in(record: Record) -> np.ndarray:
    """A mask (R, p) of readings that leap away and back within three rows, and that no input explains."""
    y, edges, place = record.filled, record.runs[record.run_of], np.arange(len(record))
    change = np.abs(np.diff(y, axis=0, append=y[-2:-1]))
    # A coarse sensor mostly stands still, and resampling splits its steps into any fractions.
    moves = [each[each > 1e-9 * each.max()] for each in change.T]
    usual = np.maximum(np.quantile(change, 0.75, axis=0), [np.median(m) if len(m) else np.inf for m in moves])
    nearby, away = median_filter(change, (15, 1), mode="mirror"), y - median_filter(y, (7, 1), mode="mirror")
    found = (np.abs(away) > 6 * np.maximum(nearby, usual)) & np.isfinite(record.outputs)
    # A quick pulse of the system's own, such as a flood, builds up or dies away in the rows beside it.
    beside = maximum_filter1d(change * ~(found | np.roll(found, -1, axis=0)), 10, axis=0)
    lively = found & (beside > np.maximum(3 * usual, 0.02 * np.abs(away)))
    pulsing = 2 * np.sum(lively & (beside > 0.1 * np.abs(away)), axis=0) >= found.sum(axis=0)
    found &= ~(maximum_filter1d(lively, 5, axis=0) & pulsing)
    low, high = np.quantile(y, [0.05, 0.95], axis=0)
    absurd = found & ((y < low - 2 * (high - low)) | (y > high + 2 * (high - low))) & (high > low)
    # The filters above run across the ends of runs, where they see jumps that are none.
    found[np.minimum(place - edges[:, 0], edges[:, 1] - 1 - place) < 3] = False
    # Leaps that nearly all come with a jump of an input are a quick part of the system.
    excited = _excited(record)
    quick = (found[excited].sum(axis=0) >= 0.85 * found.sum(axis=0)) & (found.sum(axis=0) > 0)
    found = np.where(
        quick & excited[:, None],
        absurd & (found[~excited].any(axis=0) | (found.sum(axis=0) < 4)),
        found | absurd,
    )
    return found & (found.mean(axis=0) < 0.08)


def _stale_in_words(stale: np.ndarray, logged: Record, names: tuple[str, ...]) -> list[str]:
    return [
        f"{names[i]} has a new reading about every {round(len(logged) / np.sum(~stale[:, i]), 1):g} rows, "
        "so its repeats were left out."
        for i in np.flatnonzero(stale.any(axis=0))
    ]


def _stuck_in_words(stuck: np.ndarray, logged: Record, names: tuple[str, ...]) -> list[str]:
    columns, edges = np.nonzero(np.diff(stuck.T, prepend=False, append=False))
    stretches = [
        f"{names[i]} = {logged.outputs[first, i]:.4g} in rows {first + 1} to {last}"
        for i, (first, last) in zip(columns[::2], edges.reshape(-1, 2), strict=True)
    ]
    return [
        f"Readings that stood still and then leapt were taken as stuck and left out: {listed(stretches)}."
    ]


def _glitches_in_words(glitches: np.ndarray, logged: Record, names: tuple[str, ...]) -> list[str]:
    cells = [
        f"{names[i]} = {logged.outputs[row, i]:.4g} in row {row + 1}" for row, i in np.argwhere(glitches)
    ]
    count = (
        "One reading was taken as a glitch"
        if len(cells) == 1
        else f"{len(cells)} readings were taken as glitches"
    )
    return [f"{count} and left out: {listed(cells)}."]


def listed(items: list[str]) -> str:
    return ", ".join(items[:LISTED]) + ", and more" * (len(items) > LISTED)
