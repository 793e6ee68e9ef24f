"""The compiled flow map on arrays of any length, and the checks on what goes into it."""

import numpy as np
from numpy.typing import ArrayLike

from don_gym.compute.dynamics import LANES, Dynamics
from don_gym.compute.native import Kernel
from don_gym.errors import InputError, finite

_KERNEL = Kernel("don_gym.compute.flow_kernel:flow", unroll=False)


class Flow:
    """The flow map of some ``Dynamics``. Threads may share it."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._spare = dynamics, [dynamics.workspace()]
        table, column = np.empty((0, 0)), np.empty(0)
        self._kernel = _KERNEL.specialise(dynamics, *self._spare[0], table, table, column, table, column)

    def __reduce__(self) -> tuple[type, tuple[Dynamics]]:
        return Flow, (self._dynamics,)

    def __call__(self, x: np.ndarray, u: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states (N, n) after the times ``h`` (N,), and an ensemble's disagreement (N,) about them."""
        reached, doubts = np.empty(x.shape), np.empty(len(x))
        x, u, h = (
            np.ascontiguousarray(x, float),
            np.ascontiguousarray(u, float),
            np.ascontiguousarray(h, float),
        )
        try:
            workspace = self._spare.pop()
        except IndexError:  # another thread has it
            workspace = self._dynamics.workspace()
        self._kernel((self._dynamics, *workspace, x, u, h, reached, doubts), len(x) > LANES)
        self._spare.append(workspace)
        return reached, doubts


def batched(
    x: ArrayLike, u: ArrayLike | None, h: ArrayLike, states: int, inputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
    """Checked arrays (N, n), (N, m) and (N,), broadcast against each other, and the result's shape."""
    state, dt = finite("The state", x), finite("The time step", h)
    if u is None and inputs:
        raise InputError(f"The system has {inputs} input(s), but none was given.")
    action = np.zeros(0) if u is None else finite("The input", u)
    if inputs == 1 and action.shape[-1:] != (1,):
        action = action[..., None]
    for name, array, size in (("state", state, states), ("input", action, inputs)):
        if array.shape[-1:] != (size,):
            raise InputError(f"The {name} must have shape (..., {size}), not {array.shape}.")
    if (dt.min(initial=0) if dt.ndim else float(dt)) < 0:
        raise InputError(f"The time step must not be negative, but is {dt.min():g}.")
    batch = state.shape[:-1]
    if batch == action.shape[:-1] and batch and not dt.ndim:
        dt = np.full(batch, dt)
    if not batch == action.shape[:-1] == dt.shape:
        try:
            batch = np.broadcast_shapes(batch, action.shape[:-1], dt.shape)
        except ValueError:
            shapes = f"states {state.shape}, inputs {action.shape} and time steps {dt.shape}"
            raise InputError(f"The batch sizes of {shapes} do not match.") from None
        state, action = np.broadcast_to(state, (*batch, states)), np.broadcast_to(action, (*batch, inputs))
        dt = np.broadcast_to(dt, batch)
    return state.reshape(dt.size, states), action.reshape(dt.size, inputs), dt.ravel(), (*batch, states)
