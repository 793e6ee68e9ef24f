"""A true system: equations dx/dt = f(x, u), and their accurate integration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.compute.program import Program
from don_gym.compute.trace import trace
from don_gym.errors import InputError

if TYPE_CHECKING:
    from don_gym.compute.flow import Flow


@dataclass(frozen=True)
class System:
    """Known equations, which an env takes as ``model=`` wherever it takes a surrogate.

    Attributes:
        field: ``field(x, u)`` returns the n entries of dx/dt, as a formula of NumPy functions.
        state_names, action_names: one for each state and input.
        angles: the states that are angles in radians.
    """

    field: Callable[[Any, Any], Any]
    state_names: tuple[str, ...]
    action_names: tuple[str, ...] = ()
    angles: tuple[int, ...] = ()

    @cached_property
    def program(self) -> Program:
        """The traced equations."""
        n = len(self.state_names)
        program = trace(self.field, n, len(self.action_names), name="The system's field")
        if len(program.outputs) != n:
            raise InputError(f"The system's field returns {len(program.outputs)} rates for {n} states.")
        return program

    def step(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        """The states (..., n) a time ``h`` (...) after ``x`` (..., n), under held inputs ``u`` (..., m).

        Dormand-Prince 5(4) with adaptive steps, at a local tolerance of 1e-11.
        """
        from don_gym.compute.flow import batched

        state, action, dt, shape = batched(x, u, h, len(self.state_names), len(self.action_names))
        return self._flow(state, action, dt)[0].reshape(shape)

    @cached_property
    def _flow(self) -> "Flow":
        from don_gym.compute.dynamics import from_equations
        from don_gym.compute.flow import Flow

        return Flow(from_equations(self.program, np.float64, tolerance=1e-11))
