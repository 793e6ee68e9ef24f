"""Feeds a model's predictions back in, on any grid of times."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.deeponet.schemes import Method
from don_gym.deeponet.stepper import Stepper
from don_gym.errors import InputError, finite


class DivergenceError(InputError):
    """A prediction grew past every finite number."""


def checked_times(times: ArrayLike) -> np.ndarray:
    """``times`` as an array (T,), if they increase."""
    t = finite("times", times)
    if t.ndim != 1 or len(t) == 0 or (np.diff(t) <= 0).any():
        raise InputError("times must be a list of one or more strictly increasing numbers.")
    return t


def checked_state(x: np.ndarray, time: float) -> np.ndarray:
    """A predicted state, if it is finite. The next step would blame its caller's state instead."""
    if not np.isfinite(x).all():
        raise DivergenceError(f"The prediction diverged at t = {time:g}, far outside the model's domain.")
    return x


def rollout(
    stepper: Stepper,
    x0: ArrayLike,
    u: Any,
    times: ArrayLike,
    method: Method | None,
    sensors: ArrayLike | None,
) -> np.ndarray:
    """See ``Surrogate.rollout``."""
    t, x, a = checked_times(times), finite("The state", x0), stepper.architecture
    if x.shape[-1:] != (a.states,):
        raise InputError(f"The state must have shape (..., {a.states}), not {x.shape}.")
    if sensors is None and callable(u) and a.sensors > 1:
        sensors = np.linspace(0, 1, a.sensors)
    fractions = None if sensors is None else finite("sensors", sensors).ravel()
    read = _from_function(u, t, fractions, a.inputs) if callable(u) else _from_array(u, len(t) - 1, a.inputs)
    corrects = method is not None and method.corrects and fractions is None

    states = [x]
    for k, h in enumerate(np.diff(t)):
        action = read(k, x)
        following = None
        if corrects:
            following = read(k + 1, checked_state(stepper.step(x, action, h, None), t[k + 1]))
        x = stepper.step(x, action, h, method, None if fractions is None else fractions * h, following)
        states.append(checked_state(x, t[k + 1]))
    return np.stack([np.broadcast_to(states[0], x.shape), *states[1:]])


def _from_function(
    u: Callable[[float, np.ndarray], Any], t: np.ndarray, fractions: np.ndarray | None, inputs: int
) -> Callable[[int, np.ndarray], Any]:
    def at(time: float, x: np.ndarray) -> np.ndarray:
        value = finite(f"The input at t = {time:g}", u(time, x.copy()))
        return value[..., None] if inputs == 1 and value.shape[-1:] != (1,) else value

    if fractions is None:
        return lambda k, x: at(t[k], x)
    return lambda k, x: np.stack([at(time, x) for time in t[k] + fractions * (t[k + 1] - t[k])], axis=-2)


def _from_array(u: Any, steps: int, inputs: int) -> Callable[[int, np.ndarray], Any]:
    actions = None if u is None else finite("The input", u)
    if actions is None or actions.shape in ((), (inputs,)):
        return lambda k, x: actions
    if len(actions) not in (steps, steps + 1):
        raise InputError(f"{steps + 1} times need {steps} inputs, one for each step, not {len(actions)}.")
    return lambda k, x: actions[min(k, len(actions) - 1)]
