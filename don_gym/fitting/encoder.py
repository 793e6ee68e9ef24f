"""Tunes the filter that starts a model with hidden states, on the error of the rollouts that follow it."""

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.open_loop import rmse
from don_gym.fitting.field import Units
from don_gym.fitting.shooting import Estimate
from don_gym.fitting.survey import noise_of

Encoder = dict[str, np.ndarray]
DRIFTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
"""The variances, per unit of time, by which the true state may leave the model's."""


def tuned_encoder(
    estimate: Estimate, record: Record, spans: np.ndarray, windows: np.ndarray, rows: int
) -> Encoder:
    """The encoder for a field fitted to the ``spans`` of a scaled record, that does best on ``windows``."""
    field = estimate.field
    if not field.hidden:
        return {}
    states = estimate.states[rows_of(spans)]
    n, mean = states.shape[1], states.mean(axis=0)
    covariance = (states - mean).T @ (states - mean) / len(states) + 1e-4 * np.eye(n)
    # The filter is linear, so it must take an angle from the first row, however many turns away that is.
    for i in field.architecture.angles:
        covariance[i], covariance[:, i], covariance[i, i] = 0, 0, 100.0
    shared = {"mean": mean, "covariance": covariance, "rows": np.array(rows)}
    shared["noise"] = np.maximum(np.minimum(noise_of(record), estimate.error), 1e-4)
    encoders = [shared | {"drift": np.full(n, drift)} for drift in DRIFTS]

    def error(encoder: Encoder) -> float:
        starts = encode(field.advance, encoder, record, windows[:, 0])
        return np.log(rmse(field.advance, record, windows, starts) + 1e-6).mean()

    return min(encoders, key=error)


def in_log_units(encoder: Encoder, units: Units, center: np.ndarray, spread: np.ndarray) -> Encoder:
    """The same encoder for the states center + spread·x (n,), and for time in seconds."""
    if not encoder:
        return {}
    return encoder | {
        "mean": center + spread * encoder["mean"],
        "covariance": np.outer(spread, spread) * encoder["covariance"],
        "noise": spread[: len(encoder["noise"])] * encoder["noise"],
        "drift": spread**2 * encoder["drift"] / units.pace,
    }
