"""Bands around an open-loop prediction: the measured noise, carried along it by the model's Jacobians."""

import numpy as np
from scipy.special import ndtri

from don_gym.data.record import Record
from don_gym.deeponet.estimator import correction
from don_gym.deeponet.kalman import NUDGE, capped, noise_levels
from don_gym.deeponet.surrogate import Surrogate

LEVEL = 0.9
_PARTS = 4
"""Of a step, over which its noise is summed: what enters early is damped before the step ends."""
_MOST_STEPS = 3000


def margins(
    model: Surrogate, record: Record, windows: np.ndarray, starts: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """(R, p), half the band's width on each row of ``windows`` (k, 2) but their first, and elsewhere NaN.

    The model ran from ``starts`` (k, n) through ``states`` (R, n).
    """
    (process, sensor), spread, n = noise_levels(model), model.scaling.spread, starts.shape[1]
    nudges, p = NUDGE * np.eye(n + 1, n, -1) * spread, len(sensor)

    def step(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians (k, n, n) of the steps from these rows, and the covariances that they add."""
        times = np.outer(np.append((np.arange(_PARTS) + 0.5) / _PARTS, 1), record.dt[rows])
        moved = model.step(x[:, None] + nudges, record.inputs[rows, None], times[..., None]) / spread
        slopes = (moved[..., 1:, :] - moved[..., :1, :]).mT / NUDGE
        added = (slopes[:-1] @ process @ slopes[:-1].mT).mean(axis=0)
        return slopes[-1], added * record.dt[rows, None, None]

    # A start is as uncertain as the filter leaves it, or without one as a reading is.
    covariance = np.tile(np.diag(np.pad(sensor, (0, n - p), constant_values=1)), (len(starts), 1, 1))
    slopes, added = step(starts, windows[:, 0])
    for _ in range(int(model.encoder.get("rows", 1)) - 1):
        prior = slopes @ covariance @ slopes.mT + added
        covariance = correction(prior, np.eye(p, n), np.diag(sensor), np.zeros((len(starts), p)))[1]

    widening = _widening(model, record.step, covariance, slopes, added, sensor)
    variances, live = np.full((len(record), p), np.nan), np.arange(len(windows))
    for k in range(1, int(np.diff(windows).max())):
        going = windows[live, 0] + k < windows[live, 1]
        live = live[going]
        rows = windows[live, 0] + k
        slopes, added = step(states[rows - 1] if k > 1 else starts[live], rows - 1)
        covariance = capped(slopes @ covariance[going] @ slopes.mT + added)
        variances[rows] = np.diagonal(covariance, axis1=1, axis2=2)[:, :p] * widening + sensor
    return ndtri(0.5 + LEVEL / 2) * np.sqrt(variances) * spread[:p]


def _widening(
    model: Surrogate,
    dt: float,
    covariance: np.ndarray,
    slopes: np.ndarray,
    added: np.ndarray,
    sensor: np.ndarray,
) -> np.ndarray:
    """(p,), the factor on the carried variance with which it explains the model's held-out error.

    A model's own bias lasts from row to row, so it adds up to more than the noise that it was measured as.
    """
    if "rmse" not in model.held_out:
        return np.ones(len(sensor))
    p, carried = len(sensor), []
    for _ in range(int(np.clip(model.held_out["horizon"] / dt, 1, _MOST_STEPS))):
        covariance = capped(slopes @ covariance @ slopes.mT + added)
        carried.append(np.median(np.diagonal(covariance, axis1=1, axis2=2)[:, :p], axis=0))
    met = (np.array(model.held_out["rmse"]) / model.scaling.spread[:p]) ** 2 - sensor
    return np.maximum(met / (np.mean(carried, axis=0) + 1e-300), 1)
