"""Reference trajectories, and the paper's score of a prediction against them."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from don_gym.deeponet.rollout import checked_state, checked_times
from don_gym.errors import InputError, finite
from don_gym.systems.system import System

Input = Callable[[float, np.ndarray], Any] | None
"""A function of the time and the states (..., n), or None for a system without an input."""


class Steppable(Protocol):
    """A true system, a surrogate or a baseline."""

    def step(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        """The states a time ``h`` after ``x``."""


def relative_error(predicted: ArrayLike, true: ArrayLike) -> np.ndarray:
    """Each component's relative L2 error (..., n) along trajectories (T, ..., n), as a fraction."""
    guess, truth = np.asarray(predicted, float), finite("The true trajectory", true)
    if guess.shape != truth.shape or truth.ndim == 0:
        raise InputError(f"The trajectories must have one shape, not {guess.shape} and {truth.shape}.")
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return np.linalg.norm(guess - truth, axis=0) / np.linalg.norm(truth, axis=0)


def held_response(dynamics: Steppable, x0: ArrayLike, u: Input, times: ArrayLike) -> np.ndarray:
    """The states (T, ..., n) at ``times``, with the input read at each of them and held until the next."""
    t, states = checked_times(times), [finite("The state", x0)]
    for now, h in zip(t, np.diff(t), strict=False):
        action = None if u is None else u(now, states[-1])
        states.append(checked_state(dynamics.step(states[-1], action, h), now + h))
    return np.stack(states)


def smooth_response(system: System, x0: np.ndarray, u: Callable[..., Any], times: np.ndarray) -> np.ndarray:
    """The true states (T, K, n) from the starts (K, n), under one input that is never held."""

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(x0.shape)
        return np.column_stack(system.field(x.T, [u(t, x)])).ravel()

    solution = solve_ivp(rate, times[[0, -1]], x0.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12)
    return solution.y.T.reshape(len(times), *x0.shape)
