"""Short stretches in which something that the log does not hold drives the system, such as a knock.

Least squares would bend a whole model to explain one, so they are found and left out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from don_gym.data.record import Record, evenly, inner_rows, rows_of
from don_gym.fitting.selection.search import Search
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import filtered, retuned, stretches
from don_gym.fitting.training.passes import smoothed

LENGTHS = (1, 3, 9, 27)
"""The rows over which pushes are summed, since noise hides a weak one that lasts."""
RARE = 4.0
"""How many times an upset's push exceeds that of nine rows in ten."""
SMALLEST = 0.15
"""The least by which it throws an output off, in spreads."""
MOST_ROWS, LEAST_SHARE = 0.25, 0.5
"""Upsets fill no more than this share of a log, and hold at least that one of a state's squared pushes."""
CHANCE = 0.15
"""How often luck may tie upsets to any of three or more inputs."""
MARGIN = 7
"""The rows on either side that go with an upset, whose edges are blurred."""


def runs_away(search: Search, estimate: Estimate) -> bool:
    """Whether its long free runs over all the logged rows, left out or not, go far beyond their range."""
    whole = replace(search, counted=np.ones_like(search.counted))
    record = whole.record
    paths = whole.free_runs(estimate, stretches(record.runs, record.step, 9))
    return not np.abs(paths).max() < 10 * np.abs(record.filled).max()


def upsets(search: Search, estimate: Estimate) -> np.ndarray:
    """The logged rows in which a model that was fitted to them all needs rare and large pushes.

    There are none for a wide network or a very large log, which are costly to filter, and outvote them.
    """
    field, record, none = estimate.field, search.record, search.kept[:0]
    if estimate.noise is None or field.reach or len(record) * len(field.scale) ** 2 > 1e7:
        return none
    noise = retuned(field, record, evenly(record.runs, 6000), estimate.noise._replace(horizon=0.0), 4)
    io = filtered(field, record, record.runs, noise, transitions=True)
    sizes = _sizes(np.nan_to_num(smoothed(field.plan, record, record.runs, io)[1])[:, field.moving], record)
    events = np.array(
        [each for each in _peaks(sizes, record) if _throws_off(field, record, io.states, *each[:2])]
    )
    if not 0 < len(events) <= 6 + len(record) / 500:
        return none
    wide = np.clip(events[:, :2] + [-MARGIN, MARGIN], *record.runs[record.run_of[events[:, 0]]].T[..., None])
    # An upset begins in the row after its onset, under that row's inputs.
    features = field.shape.encode(io.states, np.roll(record.inputs, -1, axis=0))
    # A sum over several rows rises about a third of them early.
    onsets = np.minimum(
        events[:, 0] + np.array(LENGTHS)[events[:, 2] // field.moving.sum()] // 3, events[:, 1]
    )
    ordinary = _is_ordinary(features, onsets, np.setdiff1d(np.arange(len(record)), rows_of(wide)))
    rows, squares = np.unique(rows_of(wide[ordinary])), sizes[:, events[ordinary, 2]] ** 2
    telling = np.any(squares[rows].sum(axis=0) > LEAST_SHARE * squares.sum(axis=0))
    # In a log that is mostly idle, the few rows in which the inputs move are all that it teaches.
    moves = (record.inputs - np.median(record.inputs, axis=0)) ** 2
    needed = len(rows) > MOST_ROWS * len(record) or np.any(moves[rows].sum(axis=0) > 0.6 * moves.sum(axis=0))
    return search.kept[rows] if telling and not (needed or _follow_inputs(record, onsets[ordinary])) else none


def _follow_inputs(record: Record, onsets: np.ndarray) -> bool:
    """Whether an input moves more as they begin than chance allows, by the same pattern at all other times.

    Then they are likely the system's answer to it, and the rows that show most of its effect.
    """
    moves = np.abs(np.diff(record.inputs, axis=0, prepend=record.inputs[:1]))
    rows = (onsets[:, None] + np.arange(-2, 3)).ravel()
    shifted = np.sum([np.roll(moves, -row, axis=0) for row in rows], axis=0)
    return bool(np.any(np.mean(shifted >= shifted[0], axis=0) < CHANCE / max(3, moves.shape[1])))


def _sizes(pushes: np.ndarray, record: Record) -> np.ndarray:
    """(R, lengths·n), the sums of ``pushes`` (R, n) over each length, in units of the usual largest."""
    # At the start of a run, the filter is still finding the state.
    pushes = pushes * np.isin(np.arange(len(record)), inner_rows(record.runs, MARGIN, 1))[:, None]
    lengths = [length for length in LENGTHS if length <= max(3, len(record) / 40)]
    sizes = np.abs(np.hstack([uniform_filter1d(pushes, length, axis=0) for length in lengths]))
    return np.asarray(sizes / (np.quantile(sizes, 0.9, axis=0) + 1e-9 * sizes.max(axis=0) + 1e-300))


def _peaks(sizes: np.ndarray, record: Record) -> Iterator[tuple[int, int, int]]:
    """Of each rare push: the last calm row before it, the first one after, and its column of ``sizes``."""
    left = sizes.max(axis=1)
    while left[row := left.argmax()] > RARE:
        column, (start, stop) = sizes[row].argmax(), record.runs[record.run_of[row]]
        calm = start + np.flatnonzero(sizes[start:stop, column] < max(1.5, left[row] / 5))
        first, last = calm[calm < row].max(initial=start), calm[calm > row].min(initial=stop - 1)
        left[max(first - 2 * MARGIN, 0) : last + 2 * MARGIN] = 0
        yield first, last, column


def _throws_off(field: Field, record: Record, states: np.ndarray, first: int, last: int) -> bool:
    """Whether a free run through these rows ends up far off. What happens at a hard stop is no upset."""
    start, stop = np.clip([first - 1, last + 4], *record.runs[record.run_of[first]])
    y, p = record.filled[start:stop], record.outputs.shape[1]
    free = field.simulate(record, np.array([[start, stop]]), states[start : start + 1])[:, :p]
    stopped = (y < field.limits[0, :p] + SMALLEST) | (y > field.limits[1, :p] - SMALLEST)
    return bool(np.abs(free - y).max() > SMALLEST and not stopped.any())


def _is_ordinary(features: np.ndarray, onsets: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """(k,), whether at other times the log was ``calm`` in states and inputs like those of each onset.

    A push that comes only at the edge of the log's range is the system's own, as an overflow is.
    """
    calm = calm[:: 1 + len(calm) // 3000]
    rows, scaled = np.append(onsets, calm[:: 1 + len(calm) // 300]), features / (features.std(axis=0) + 1e-9)
    gaps = np.where(np.abs(rows[:, None] - calm) > 3 * MARGIN, cdist(scaled[rows], scaled[calm]), 1e9)
    own, usual = np.split(gaps.min(axis=1, initial=1e9), [len(onsets)])
    return np.asarray(np.sum(usual < own[:, None], axis=1) < 0.9 * len(usual))
