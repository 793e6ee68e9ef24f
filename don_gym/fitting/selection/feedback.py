"""Logs in which a controller fights disturbances, so that its actions give them away.

A free run on such actions rewards a model that reads the disturbances off them, and that has the actions'
effect wrong. An error from one row to the next sees no action that answers to it.
"""

import numpy as np

from don_gym.data.record import Record, inner_rows, past_of
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.regression import least_squares

FEWEST_LAGS, MOST_LAGS, ROWS_PER_WEIGHT = 4, 8, 60
"""A log that cannot settle so many lags cannot settle a model by its errors from row to row either."""
MOST_ROWS, AHEAD = 20_000, 40
TRACE, FOUGHT = 0.05, 0.25
"""Shares of ``undone``: one from which a wide network could exploit it, and one that marks a controller."""
HARMLESS = 0.02
"""A held-out error that leaves too little to read off the actions."""


def undone(prepared: Prepared) -> float:
    """The share of what disturbs as many outputs that a log's actions undo, in each half of it."""
    record, actions = prepared.record, len(prepared.data.action_names)
    rows, lags = _rows_and_lags(record)
    if prepared.single or not actions or lags < FEWEST_LAGS or 2 * len(rows) < min(len(record), MOST_ROWS):
        return 0.0
    shares = np.min([_undone_in(record, half, lags, actions) for half in np.array_split(rows, 2)], axis=0)
    return float(np.nan_to_num(np.sort(shares)[-actions:].mean()))


def usual_surprise(record: Record) -> np.ndarray:
    """(p,), the mean absolute error of least squares from row to row."""
    surprises = _autoregression(record, *_rows_and_lags(record))[1]
    return np.asarray(np.abs(surprises[:, : record.outputs.shape[1]]).mean(axis=0) + 1e-12)


def _rows_and_lags(record: Record) -> tuple[np.ndarray, int]:
    signals = record.outputs.shape[1] + record.inputs.shape[1]
    lags = min(len(record) // (ROWS_PER_WEIGHT * signals), MOST_LAGS)
    rows = inner_rows(record.runs, lags, 0)
    return rows[:: 1 + len(rows) // MOST_ROWS], lags


def _autoregression(record: Record, rows: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the s outputs and inputs at the ``rows``: the weights (lags·s, s), and the surprises (N, s)."""
    signals = np.c_[record.filled, record.inputs]
    past = past_of(signals, rows, lags)
    weights = least_squares(past, signals[rows], 1e-6)
    return weights[:-1], signals[rows] - past @ weights


def _undone_in(record: Record, rows: np.ndarray, lags: int, actions: int) -> np.ndarray:
    """(p,), the share of the outputs' response to a surprise that goes if the actions answer to it."""
    weights, surprises = _autoregression(record, rows, lags)
    p, size = record.outputs.shape[1], surprises.shape[1]
    # Whatever an action shares with a reading of its own row is its answer to it.
    pushes = np.linalg.cholesky(surprises.T @ surprises / len(rows) + 1e-12 * np.eye(size)).T[:p]

    def response(answering: int) -> np.ndarray:
        moves, path = np.arange(size) < p + answering, []
        recent = np.pad(pushes * moves, ((0, 0), (0, (lags - 1) * size)))
        for _ in range(AHEAD):
            path.append(recent[:, :p])
            recent = np.c_[recent @ weights * moves, recent[:, :-size]]
        return np.vstack(path)

    held, answered = response(0), response(actions)
    return np.asarray(np.sum(held * (held - answered), axis=0) / np.sum(held**2, axis=0))
