"""Hidden states without any iteration, by predictor-based subspace identification (Chiuso, 2007).

Unlike the older methods, it holds under feedback.
"""

from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record, inner_rows
from don_gym.fitting.preparation import MOST_STATES

MOST_LAGS, MOST_COLUMNS, MOST_ROWS = 40, 500, 12_000


class Subspace(NamedTuple):
    """Steps of a log, whose states are its p outputs as predicted, and then hidden ones in order of use.

    Attributes:
        rows: (k,), where the steps begin.
        states: (2, k, n), there and at the next rows. The hidden ones have unit spread.
        surprise: (k, p), by how much the readings at the ``rows`` differ from their predictions.
    """

    rows: np.ndarray
    states: np.ndarray
    surprise: np.ndarray


def most_lags(record: Record, spans: np.ndarray) -> int:
    lengths, width = np.diff(spans).ravel(), record.outputs.shape[1] + record.inputs.shape[1]
    run = int(np.median(lengths.repeat(lengths)))
    return max(1, min(MOST_LAGS, MOST_COLUMNS // width, lengths.sum() // (6 * width), run // 3))


def subspace(record: Record, spans: np.ndarray, lags: int, ridge: float) -> Subspace:
    """From a prediction of each row by up to ``lags`` before it, as if all had noise of variance ``ridge``.

    Without that, a log that was smoothed would reveal its filter and not its system.
    """
    y, p, rows = record.filled, record.outputs.shape[1], inner_rows(spans, lags, 1)
    rows, signals = rows[:: 1 + len(rows) // MOST_ROWS], np.hstack([y, record.inputs])
    past, width = signals[rows[:, None] - np.arange(lags + 1)].reshape(len(rows), -1), signals.shape[1]
    mean = past.mean(axis=0)
    past -= mean
    gram = past.T @ past / len(rows) + ridge * np.eye(past.shape[1])
    lags = _best_lags(gram, p, width, len(rows))
    before = slice(width, width * (lags + 1))
    predictor = np.linalg.solve(gram[before, before], gram[before, :p])
    # A state is what the past adds to each of the next predictions.
    effects = np.hstack([np.pad(predictor[k * width :], ((0, k * width), (0, 0))) for k in range(lags)])
    products = effects.T @ gram[before, before] @ effects
    beyond = np.vstack([-np.linalg.pinv(products[:p, :p]) @ products[:p, p:], np.eye(len(products) - p)])
    sizes, directions = (part[..., ::-1] for part in np.linalg.eigh(beyond.T @ products @ beyond))
    reading = np.c_[predictor, effects @ beyond @ directions / np.sqrt(np.abs(sizes) + 1e-12)][
        :, :MOST_STATES
    ]
    states = np.array([past[:, before] @ reading, past[:, : width * lags] @ reading])
    states[..., :p] += mean[:p]
    return Subspace(rows, states, y[rows] - states[0, :, :p])


def _best_lags(gram: np.ndarray, p: int, width: int, count: int) -> int:
    """By Akaike's final prediction error. ``gram`` is of the present row and then ever older ones."""
    order, lags = np.r_[width : len(gram), :p], np.arange(1, len(gram) // width)
    parts = np.linalg.cholesky(gram[np.ix_(order, order)])[-p:] ** 2
    left, spare = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1][:, width * lags], count - width * lags
    errors = np.log(left * (2 * count - spare) / np.maximum(spare, 1)).sum(axis=0)
    return int(np.clip(lags[errors.argmin()], min(lags[-1], 4), None))
