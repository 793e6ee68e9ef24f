"""Holding data out, and scoring a field on them."""

from dataclasses import dataclass, replace

import numpy as np

from don_gym.data.record import Record, ages_of, cut, evenly, rows_of
from don_gym.deeponet.estimator import on_track
from don_gym.deeponet.open_loop import sliding
from don_gym.fitting.selection.regression import growth
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import LOST, Noise, filtered

FOLDS = 5
HORIZON = 8
"""Of the free runs that a log's model is scored on, in units of the log's pace."""
MOST_GROWTH = 3.0
"""The logarithm of the factor by which an unstable system may magnify an error in such a run."""
ALIKE = 0.2
"""The distance, in spreads, within which two runs are one experiment."""
LONG_RUN, LONG_ROWS = 80, 6000
"""The paces of a long run, and about the most rows in all of them."""
MOST_WINDOWS = 120
MOST_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Fold:
    """Spans (k, 2) of a record's rows: those to ``train`` on, and the ``windows`` to score, which are not."""

    train: np.ndarray
    windows: np.ndarray


def step_folds(spans: np.ndarray, count: int, rng: np.random.Generator) -> list[Fold]:
    """Single steps, held out in stretches, since neighbours in time say nearly the same thing."""
    parts = max(FOLDS if count > 1 else 10, len(spans) // MOST_STEPS)
    blocks = min(len(spans), 10 * parts)
    part = (rng.permutation(blocks) % parts)[np.arange(len(spans)) * blocks // len(spans)]
    return [Fold(rng.permutation(spans[part != i]), spans[part == i]) for i in range(count)]


def log_folds(record: Record, count: int, history: int) -> list[Fold]:
    """Each holds out a fifth of the time of a scaled log, in stretches of several paces."""
    durations = record.clock[record.runs[:, 1] - 1] - record.clock[record.runs[:, 0]]
    total = durations.sum()
    length = np.clip(max(1.5 * HORIZON, 100 * record.step), total / 50, total / FOLDS)
    # Runs differ in ways that their own other stretches give away, so given enough they are held out whole.
    if durations.max() <= total / (FOLDS - 0.5):
        length = max(length, durations.max())
    blocks = cut(
        record.runs, np.clip(np.round(durations / length), 1, np.diff(record.runs).ravel() // 2).astype(int)
    )
    # Taken by size, so that a few scraps of runs cannot make up the whole held-out part.
    sizes, folds = np.diff(blocks).ravel(), []
    fair = np.flatnonzero(sizes >= np.median(np.repeat(sizes, sizes)) / 4)
    parts = np.arange(len(fair)) % FOLDS
    if len(blocks) == len(record.runs):
        # A model can learn an experiment by heart from its repeats, so they are held out with it.
        together = experiments(record, blocks[fair]) % FOLDS
        parts = together if np.bincount(together, sizes[fair]).max() < 0.48 * sizes.sum() else parts
    for part in [part for part in (2, 4, 0, 3, 1) if part in parts][:count]:
        held = np.isin(np.arange(len(blocks)), fair[parts == part])
        kept = blocks[~held]
        joins = (kept[1:, 0] == kept[:-1, 1]) & (record.dt[kept[:-1, 1] - 1] > 0)
        train = np.column_stack([kept[np.append(True, ~joins), 0], kept[np.append(~joins, True), 1]])
        folds.append(Fold(train, windows_in(record, blocks[held], history)))
    return folds


def member_spans(record: Record, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """What each of so many members learns from. If there are several, each goes without another part."""
    if count == 1:
        return [record.runs]
    single = np.diff(record.runs).max() <= 2
    blocks = record.runs if single else evenly(record.runs, len(record) - 1)
    parts = rng.permutation(len(blocks)) % max(count, FOLDS)
    return [blocks[parts != i] for i in range(count)]


def experiments(record: Record, runs: np.ndarray) -> np.ndarray:
    """A number from 0 for each of a scaled log's ``runs``, which it shares with those that it retraces."""
    columns, firsts, numbers = np.hstack([record.filled, record.inputs]), np.zeros((0, 2), int), []
    for start, stop in runs:
        rows = np.unique(np.linspace(0, 0.9 * (stop - start - 1), 100).astype(int))
        near = np.flatnonzero(np.diff(firsts).ravel() > rows[-1])[-100:]
        gaps = np.mean((columns[firsts[near, :1] + rows] - columns[start + rows]) ** 2, axis=(1, 2))
        if gaps.min(initial=np.inf) < ALIKE**2:
            numbers.append(near[gaps.argmin()])
        else:
            numbers.append(len(firsts))
            firsts = np.vstack([firsts, [start, stop]])
    return np.array(numbers)


def are_repeats(record: Record, folds: list[Fold]) -> bool:
    """Whether most held-out runs of a scaled log retrace, row by row, a run that is trained on."""
    numbers, found = experiments(record, record.runs), list[bool]()
    for fold in folds:
        held = np.unique(record.run_of[fold.windows[:, 0]])
        found.extend(np.isin(numbers[held], numbers[np.setdiff1d(record.run_of[fold.train[:, 0]], held)]))
    return bool(np.mean(found) > 0.5)


def foreseeable(record: Record) -> float:
    """The rows for which a model can follow a log without its readings, which are few if it is unstable.

    Over more, the right model would lose to one that has learned the controller's inverse.
    """
    return max(MOST_GROWTH / max(growth(record), 1e-9), 8)


def windows_in(record: Record, spans: np.ndarray, history: int) -> np.ndarray:
    """Windows (k, 2) to score in the ``spans``: a few paces long, and each with its history before it."""
    r, spans = record, _after_history(record, spans, history)
    durations = r.clock[spans[:, 1] - 1] - r.clock[spans[:, 0]]
    typical = np.median(np.repeat(durations, np.diff(spans).ravel()))
    length = min(max(HORIZON, 40 * r.step), max(0.6 * typical, min(typical, 3 * r.step)))
    windows = sliding(r, spans, min(length, r.step * foreseeable(r)))
    windows = windows if len(windows) else spans
    return windows[:: -(-len(windows) // MOST_WINDOWS)]


def long_runs(record: Record, folds: list[Fold], history: int) -> np.ndarray:
    """Windows (k, 2) from all over a log, which show drift that is too slow for those of the ``folds``.

    There are none if its runs are too short for that, or if the system is unstable: only a wrong model of
    that would stay near the log.
    """
    spans, usual = _after_history(record, record.runs, history), np.median(np.diff(folds[0].windows))
    length = LONG_RUN * max(1 / record.step, 5)
    windows = cut(spans, np.maximum(np.round(np.diff(spans).ravel() / length), 1).astype(int))
    if np.diff(windows).max() < 2 * usual or growth(record) > 0.5 / usual:
        return windows[:0]
    return windows[:: -(-len(record) // LONG_ROWS)]


def _after_history(record: Record, spans: np.ndarray, history: int) -> np.ndarray:
    """Without the first rows of their runs, but with half of their own at least."""
    earliest = np.minimum(
        record.runs[record.run_of[spans[:, 0]], 0] + history - 1, spans.sum(axis=1) // 2 - 1
    )
    return np.column_stack([np.maximum(spans[:, 0], earliest), spans[:, 1]])


def states_at(
    field: Field, noise: Noise | None, record: Record, rows: np.ndarray, history: int
) -> np.ndarray:
    """The states (k, n) at ``rows``, as a user has them: read off, or from the last ``history`` rows."""
    if noise is None or (history == 1 and len(field.scale) == record.outputs.shape[1]):
        return record.filled[rows]
    return _filtered_at(field, noise, record, rows, history)


def _filtered_at(field: Field, noise: Noise, record: Record, rows: np.ndarray, history: int) -> np.ndarray:
    usual = noise.sensor + record.step * noise.process[: len(noise.sensor)]

    def run(
        first: np.ndarray, scored: np.ndarray, last: np.ndarray, shift: float
    ) -> tuple[np.ndarray, np.ndarray]:
        io = filtered(field, record, np.column_stack([first, last + 1]), noise, hidden=shift)
        ends = np.cumsum(last + 1 - first)
        recent = io.errors / np.where(io.weights > 0, io.weights, 1.0)
        edges = np.column_stack([ends - (last + 1 - scored), ends]).ravel()[:-1]
        sums = np.add.reduceat(np.mean(recent**2 / usual, axis=1), edges)[::2]
        return io.states[ends - 1], sums / (last + 1 - scored)

    return on_track(run, np.maximum(rows + 1 - history, record.runs[record.run_of[rows], 0]), rows)


def surprises(estimate: Estimate, record: Record, windows: np.ndarray, history: int) -> np.ndarray:
    """(N, p), the errors of its filter from row to row, once for each row of the ``windows``."""
    assert estimate.estimator is not None
    first = np.maximum(windows[:, 0] + 1 - history, record.runs[record.run_of[windows[:, 0]], 0])
    spans = record.where(np.isin(np.arange(len(record)), rows_of(np.column_stack([first, windows[:, 1]]))))
    io = filtered(estimate.field, record, spans, estimate.estimator)
    scored = np.isin(rows_of(spans), rows_of(windows + np.array([1, 0])))
    errors = np.nan_to_num(io.errors / np.where(io.weights > 0, io.weights, 1.0), nan=LOST).clip(-LOST, LOST)
    return np.asarray(np.where(np.isfinite(record.outputs[rows_of(spans)]), errors, np.nan)[scored])


def denoised(field: Field, noise: Noise, record: Record, rows: np.ndarray) -> np.ndarray:
    """The readings (k, p) at ``rows``, moved towards a filter's states as far as sensor noise explains."""
    read, reach = record.filled[rows], 2.5 * np.sqrt(record.roughness)
    return np.clip(_filtered_at(field, noise, record, rows, 25), read - reach, read + reach)


def middle(paths: np.ndarray) -> np.ndarray:
    """A mean over the first axis that outliers cannot move."""
    return np.asarray(np.clip(paths, *np.quantile(paths, [0.25, 0.75], axis=0)).mean(axis=0))


def run_errors(states: np.ndarray, record: Record, windows: np.ndarray) -> np.ndarray:
    """(3, p), the RMSE of ``states`` over the ``windows``, over their first quarters, and a quarter of those.

    The short ones tell models apart where drift, chaos or instability spoils every long run. Single steps
    have no quarters, and the last is their mean error, since a few rare events decide their RMSE.
    """
    rows, lengths = rows_of(windows), np.diff(windows).ravel()
    squares = (states[:, : record.outputs.shape[1]] - record.outputs[rows]) ** 2
    place, seen = ages_of(windows), np.isfinite(squares)
    parts = 1.0 * (place > 0) * (place <= np.ceil(lengths.repeat(lengths) / np.array([[1], [4], [16]])))
    powers = np.array([[2], [2], [1]]) if lengths.max() <= 2 else np.full((3, 1), 2)
    sums = np.einsum("kr,krp->kp", parts, np.nan_to_num(squares) ** (powers[..., None] / 2))
    return (sums / np.maximum(parts @ seen, 1)) ** (1 / powers)


def held_state(field: Field) -> Field:
    """The field that predicts no change."""
    shape = replace(field.shape, form="increment")
    return replace(field, shape=shape, out=0 * field.out, longest=1e30)


def score_of(errors: np.ndarray, moving: np.ndarray) -> float:
    """The mean logarithm of errors (folds, 3, p), so that every output counts alike.

    An output that is already far better than the rest gains nothing more, and all lost runs are equally bad.
    """
    errors = np.minimum(errors[..., moving], LOST)
    return (
        float(np.log(errors + 0.05 * errors.mean(axis=-1, keepdims=True) + 1e-12).mean())
        if moving.any()
        else 0.0
    )
