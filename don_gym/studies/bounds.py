"""The paper's three bounds on the error of a rollout, with their constants estimated from a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.deeponet.rollout import checked_times
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, positive
from don_gym.studies.scores import Input, held_response

_LOOKS = 8
"""At how many points inside each step the input is compared with its held value."""


@dataclass(frozen=True)
class ErrorBounds:
    """Bounds (T,) on the Euclidean distance from the true state, under an input that is never held.

    Attributes:
        held_input: for the true system with the input held over each step.
        direct, runge_kutta: for the model under the schemes "direct" and "rk2". Both include ``held_input``.
        field_lipschitz: C1, of the vector field in the state and in the input.
        flow_lipschitz: C2, of one step in the state.
        input_error: κ, the most that the input strays from its held value.
        step_error: e = C1·h·κ·exp(C1·h), what holding the input can cost in one step.
        network_error: the model's own error in one step. The paper assumes that it is below e. Where it
            is not, it takes e's place in the model's share of the bounds.
    """

    held_input: np.ndarray
    direct: np.ndarray
    runge_kutta: np.ndarray
    field_lipschitz: float
    flow_lipschitz: float
    input_error: float
    step_error: float
    network_error: float


def error_bounds(
    model: Surrogate, x0: ArrayLike, u: Input, times: ArrayLike, *, network_error: float | None = None
) -> ErrorBounds:
    """The bounds at ``times`` (T,) for a rollout from ``x0`` (n,) under the function ``u(t, x)``.

    The constants are the largest values met along the model's own rollout, and h is its longest step. So
    these are estimates, and no proof. ``network_error`` defaults to the model's held-out error.
    """
    t, a = checked_times(times), model.architecture
    if len(t) < 2 or np.shape(x0) != (a.states,) or not (u is None or callable(u)):
        raise InputError(
            f"Bounds need two or more times, one start of shape ({a.states},), and a function as the input."
        )
    if network_error is None:
        if "step_rmse" not in model.held_out:
            raise InputError("The model records no held-out error of single steps. Pass network_error.")
        network_error = float(np.linalg.norm(model.held_out["step_rmse"]))
    network_error = positive("network_error", network_error, or_zero=True)

    x, dt = held_response(model, x0, u, t)[:-1], np.diff(t)
    held = _read(u, t[:-1], x)
    input_error = 0.0
    for fraction in np.arange(1, _LOOKS + 1) / _LOOKS:
        inside = _read(u, t[:-1] + fraction * dt, model.step(x, held, fraction * dt))
        input_error = max(input_error, float(np.linalg.norm(inside - held, axis=1).max()))
    c1, h = _field_lipschitz(model, x, held), dt.max()
    c2 = _largest_gain(model.linearize(x, held, dt)[0])

    def growth(factor: Any) -> np.ndarray:
        """1 + c + ... + c^(n - 1) after n steps, kept finite so that it vanishes with its coefficient."""
        return np.nan_to_num(np.append(0.0, np.cumsum(factor ** np.arange(len(dt)))))

    with np.errstate(over="ignore"):
        step_error = c1 * h * input_error * np.nan_to_num(np.exp(c1 * h))
        holding, each = growth(np.exp(c1 * h)) * step_error, max(step_error, network_error)
        direct = holding + growth(c2) * each
        runge_kutta = holding + growth(1 + (1 + c2) * c1 * h / 2) * (c1 * h / 2 * each)
    return ErrorBounds(holding, direct, runge_kutta, c1, c2, input_error, float(step_error), network_error)


def _read(u: Input, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    if u is None:
        return np.zeros((len(times), 0))
    return np.array([np.ravel(u(t, x)) for t, x in zip(times, states, strict=True)], float)


def _largest_gain(jacobians: np.ndarray) -> float:
    return float(np.linalg.norm(jacobians, 2, axis=(-2, -1)).max()) if jacobians.size else 0.0


def _field_lipschitz(model: Surrogate, x: np.ndarray, u: np.ndarray) -> float:
    n, points = x.shape[1], np.hstack([x, u])[:, None]
    sizes = 1e-4 * np.append(model.scaling.spread, np.maximum(np.abs(u).max(axis=0), 1.0))
    ahead, behind = (
        model.vector_field(moved[..., :n], moved[..., n:])
        for moved in (points + np.diag(sizes), points - np.diag(sizes))
    )
    slopes = (ahead - behind) / (2 * sizes[:, None])
    return max(_largest_gain(slopes[:, :n]), _largest_gain(slopes[:, n:]))
