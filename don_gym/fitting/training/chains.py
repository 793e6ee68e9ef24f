"""Joins single steps into short free runs, where fitting them one by one would leave a model that drifts."""

import numpy as np

from don_gym.data.record import Record

STEPS = 8


def followed(record: Record, origins: np.ndarray) -> np.ndarray:
    """Those of the single steps at the ``origins`` from whose end the next one starts."""
    y, linked = record.filled, origins[np.isin(origins + 2, origins)]
    return linked[(y[linked + 1] == y[linked + 2]).all(axis=1)]


def chains(record: Record, origins: np.ndarray) -> np.ndarray:
    """(k, T), the rows of the single steps that follow on from each of the ``origins`` (k,).

    A chain that ends early repeats the last row of its last step. T is 1 unless errors add up, since free
    runs cost accuracy on the single step.
    """
    linked = followed(record, origins)
    following, chain = np.minimum(np.arange(len(record)) + 1, record.runs[record.run_of, 1] - 1), [origins]
    following[linked] = linked + 2
    if len(linked) > 0.75 * len(origins) and _errors_add_up(record, linked):
        while len(chain) < STEPS:
            chain.append(following[chain[-1]])
    return np.column_stack(chain)


def _errors_add_up(record: Record, rows: np.ndarray) -> bool:
    """Whether most modes remember an error for some steps, and the inputs are no white noise to scramble it.

    Both come from one linear regression on the steps at the ``rows``, each of which has a successor.
    """
    y, u, p = record.filled, record.inputs, record.outputs.shape[1]
    basis = np.column_stack([y[rows], u[rows], np.ones(len(rows))])
    targets = np.hstack([y[rows + 1] - y[rows], u[rows + 2]])
    weights = np.linalg.lstsq(basis, targets)[0]
    unforeseen = np.sum((targets - basis @ weights)[:, p:] ** 2) / max(len(rows) - basis.shape[1], 1)
    slow = np.median(np.abs(np.linalg.eigvals(weights[:p, :p]))) < 0.4
    return bool(slow and unforeseen <= 0.9 * u[rows].var(axis=0).sum() + 1e-12)
