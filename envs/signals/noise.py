"""The noise that a fit measured, in the form that an env adds it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError

_TERMS, _NODES, _STATES = 6, 33, 8


class Noise(NamedTuple):
    """After a time h of at most the model's ``max_step``, the state gains √h·Σ T_k(z)·process[k]·ξ.

    ξ (n,) is standard normal, T_k are the Chebyshev polynomials, and z = 2√(h / max_step) - 1.
    """

    process: Any
    """(terms, n, n)."""
    sensor: Any
    """(n,), the standard deviation of each reading; zero for a hidden state."""


def measured_noise(model: Any) -> Noise:
    """The noise of ``model``, or the reason why it has none."""
    if not isinstance(model, Surrogate) or not model.noise:
        raise InputError(
            "noise=True adds the noise that a fit measured, and this model has none: known equations, the "
            "shipped models and files from earlier releases carry none. Fit a model to noisy data."
        )
    n, sensor = len(model.state_names), model.noise.get("sensor", np.zeros(0))
    process = model.noise.get("process", np.zeros((n, n)))
    series = _process_series(model, process) if process.any() else np.zeros((0, n, n))
    return Noise(series, np.pad(np.asarray(sensor, float), (0, n - len(sensor))))


def _process_series(model: Surrogate, intensity: np.ndarray) -> np.ndarray:
    """Noise that enters early in a step is damped and spread by the dynamics before the step ends.

    Its covariance after h is the integral of Φ(s)·Q·Φ(s)ᵀ up to h, where Φ is the flow map's Jacobian, here
    averaged over states of the data. Q·h alone would be several times too large where h exceeds a time
    constant.
    """
    n, unit, roots = len(intensity), model.scaling.spread, np.linspace(0, 1, _NODES)
    times = model.max_step * roots**2
    x = model.starts[np.linspace(0, len(model.starts) - 1, _STATES).astype(int)]
    x = np.clip(x, model.limits[0] + 0.05 * unit, model.limits[1] - 0.05 * unit)  # a stop hides the slope
    nudged = x[:, None] + 1e-5 * np.vstack([np.zeros(n), np.diag(unit)])
    moved = model.step(nudged, model.domain[:, n:].mean(axis=0), times[:, None, None]) / unit
    slopes = (moved[:, :, 1:] - moved[:, :, :1]) / 1e-5
    rates = (slopes.mT @ (intensity / np.outer(unit, unit)) @ slopes).mean(axis=1)
    totals = np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None, None], axis=0)
    variances, axes = np.linalg.eigh(np.concatenate([rates[:1], totals / times[1:, None, None]]))
    factors = unit[:, None] * (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.mT
    return chebyshev.chebfit(2 * roots - 1, factors.reshape(_NODES, -1), _TERMS - 1).reshape(_TERMS, n, n)
