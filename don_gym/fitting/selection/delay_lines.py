"""Dead time as hidden states, so that a model fitted to shifted inputs takes the real ones at any step."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.training.field import CELL, HELD, TINY, Field

ORDERS = (12, 32)
"""The range of the highest order of Padé's line. One that is high for its rows needs very short steps."""
MOST_PARTS = 8
"""Of the cells to a row."""
PRICE, NEGLIGIBLE = 0.01, 2e-4
"""The share of a model's error that a state of a line must save, and the least error that counts."""
SPLIT, OTHER_STEPS = np.array([0.15, 0.3, 0.55]), 0.5
"""The parts of a row with which a line is tried at other steps, and how much those count beside the log's."""


class Line(NamedTuple):
    """A linear system of k states that gives its input back late.

    Attributes:
        rates, reading: (k, terms, k + 1) and (k + 1,), as sums of the states and then the input.
        rest: (k,), the states under a steady input of 1.
        longest: the longest step that it can take.
        rules: as in ``Field``, if the field's own does not step it.
    """

    rates: np.ndarray
    reading: np.ndarray
    rest: np.ndarray
    longest: float
    rules: tuple[int, ...] = ()


LineKind = Callable[[Field, float], Line]
"""Makes a field's line for a dead time."""


def pade(order: int, field: Field, delay: float) -> Line:
    """The strictly proper Padé approximation.

    Its states are the Legendre coefficients of the input over the dead time (Voelker et al., 2019).
    """
    k = np.arange(order)
    size, sign = np.sqrt(2 * k + 1), (-1.0) ** k
    a = -np.outer(size, size) * np.where(k[:, None] < k, 1, np.outer(sign, sign)) / delay
    # The matrix is far from normal. Steps that only suit its eigenvalues would feed the network wild stages.
    longest = field.longest / np.ceil(field.longest * np.linalg.norm(a, 2) / 2)
    return Line(np.c_[a, size * sign / delay][:, None], np.append(size, 0), 1.0 * (k == 0), longest)


def _read_at(cells: float) -> tuple[int, np.ndarray]:
    """How many cells it takes to delay by so many, and which sum of them and the input does."""
    count = int(np.ceil(cells - 1e-3))
    share, reading = cells - count + 1, np.zeros(count + 1)
    reading[[count - 1, count - 2]] = (1, 0) if share > 0.999 else (share, 1 - share)
    return count, reading


def conveyor(order: int, field: Field, delay: float) -> Line:
    """Cells before whole steps, by Fromm's scheme. A step as long as a cell is an exact shift."""
    cell = max(field.longest, delay / order)
    count, reading = _read_at(delay / cell)
    # The input and then each cell; those that are read hand on their plain value, which keeps the mean delay.
    values, slopes = np.roll(np.eye(count + 1), 1, axis=0), np.zeros((count + 1, count + 1))
    inner = np.arange(1, count + 1 - np.count_nonzero(reading))
    slopes[inner] = (values[inner + 1] - values[inner - 1]) / 4
    half, fluxes = field.longest / cell / 2, np.zeros((count + 1, field.terms, count + 1))
    fluxes[:, 0], fluxes[:, 1] = values + (1 - half) * slopes, -half * slopes
    return Line(-np.diff(fluxes, axis=0) / cell, reading, np.ones(count), field.longest)


def staged_conveyor(cell: float, _: Field, delay: float) -> Line:
    """Cells before a vector field, each as long as its step. All the stages of one read the same input."""
    count, reading = _read_at(delay / cell)
    held, values = reading[:count] > 0, np.roll(np.eye(count + 1), 1, axis=0)
    rates = -np.diff(values, axis=0) / cell * np.where(held, TINY, 1)[:, None]
    rules = tuple(np.where(held, HELD, CELL).tolist())
    # A step that only rounding makes longer than the log's must not be split.
    return Line(rates[:, None], reading, np.ones(count), cell * (1 + 5e-6), rules)


def with_delay_lines(field: Field, delays: np.ndarray, kind: LineKind) -> tuple[Field, np.ndarray]:
    """A field that was fitted to late inputs, with k more hidden states to delay each itself.

    Also (m, k), those states under a steady 1 in each input.
    """
    whole = field.stages == 1
    if whole and field.terms == 1:
        field = replace(field, out=np.insert(field.out, 1 + np.arange(len(field.out)), 0.0, axis=0))
    lines = {i: kind(field, delays[i]) for i in np.flatnonzero(delays)}
    extra, f = sum(len(line.rest) for line in lines.values()), len(field.shown)
    at, done = field.shape.features - field.shape.inputs, 0
    rates, rest = np.zeros((extra, field.terms, f + extra)), np.zeros((len(delays), extra))
    reading = np.insert(np.eye(f), [at] * extra, 0.0, axis=0)
    for i, line in lines.items():
        states = slice(done, done := done + len(line.rest))
        columns = np.append(at + np.arange(extra)[states], at + extra + i)
        rates[states][..., columns], reading[columns, at + i] = line.rates, line.reading
        rest[i, states] = line.rest
    rules = tuple(rule for line in lines.values() for rule in line.rules)
    longest, stages = min(line.longest for line in lines.values()), field.stages if whole or rules else 4
    field = with_states(field, rates.reshape(-1, f + extra), reading)
    return replace(field, stages=stages, longest=longest, rules=rules), rest


def _kinds(field: Field, delays: np.ndarray, step: float) -> list[list[LineKind]]:
    """Those that a field has room for, in families that run from the fewest states to the most."""
    room = MOST_STATES - len(field.scale)
    orders = range(1, 1 + max(1, room // int(np.count_nonzero(delays))))
    if field.stages == 1:
        return [[partial(conveyor, order) for order in orders]]
    cells = [c for c in step / np.arange(1, 1 + MOST_PARTS) if np.ceil(delays / c - 1e-3).sum() <= room]
    return [
        [partial(pade, order) for order in orders[: int(np.clip(0.7 * delays.max() / step, *ORDERS))]],
        [partial(staged_conveyor, cell) for cell in cells],
    ]


def best_line(
    field: Field, delays: np.ndarray, record: Record, x: np.ndarray, own: np.ndarray
) -> tuple[LineKind, np.ndarray]:
    """The kind of fewest states whose error is small beside a field's ``own`` RMSE (p,), and that error.

    It is tried on the runs of the ``record``, from the states ``x`` (runs, n).
    """
    p, split, own = len(own), _split(record), np.maximum(own, NEGLIGIBLE)
    exact = field.simulate(record.delayed(delays), record.runs, x)[:, :p]

    def tried(family: list[LineKind]) -> Iterator[tuple[float, LineKind, np.ndarray]]:
        for kind in family:
            lined, rest = with_delay_lines(field, delays, kind)
            starts = np.c_[x, record.inputs[record.runs[:, 0]] @ rest]
            usual = lined.simulate(record, record.runs, starts)
            other = lined.simulate(split, split.runs, starts)[_places(record)]
            errors = np.sqrt(np.mean((np.array([usual, other])[..., :p] - exact) ** 2, axis=1))
            shares = np.nan_to_num(np.mean((errors / own)[:, field.moving[:p]], axis=1), nan=np.inf)
            cost = np.average(np.log(np.hypot(1, shares)), weights=[1, OTHER_STEPS])
            yield cost + PRICE * rest.shape[1], kind, errors[0]
            if shares.max() < 0.3:
                return

    found = [each for family in _kinds(field, delays, record.step) for each in tried(family)]
    return min(found, key=lambda each: each[0])[1:]


def _places(record: Record) -> np.ndarray:
    """Of its rows, among those of ``_split``."""
    return len(SPLIT) * np.arange(len(record)) - (len(SPLIT) - 1) * record.run_of


def _split(record: Record) -> Record:
    """The same inputs, in steps of other lengths."""
    rows = np.arange(len(record)).repeat(np.where(record.dt > 0, len(SPLIT), 1))
    shares = SPLIT[np.arange(len(rows)) - _places(record)[rows]]
    return Record(record.outputs[rows], record.inputs[rows], record.dt[rows] * shares)
