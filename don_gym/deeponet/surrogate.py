"""A fitted model: the object that users step, roll out, save and hand to envs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.schemes import Scheme, method_of
from don_gym.files import PathLike

if TYPE_CHECKING:
    from don_gym.deeponet.stepper import Stepper


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A learned flow map F(x, u)(h), in physical units. ``fit`` and ``load`` make one.

    States have shape (..., n), inputs (..., m) and time steps (...); they broadcast. Everything but
    ``linearize`` runs in the compiled kernel, in float64, and loads no JAX.

    Attributes:
        state_names, action_names: one for each state and input.
        domain: (2, n + m), the lowest and highest state and input in the data. It is infinite for a state
            that the model ignores, and for an angle whose data go all the way round.
        limits: (2, n), the hard stops at which predicted states are clipped, infinite where there is none.
        recipe: how the model was fitted.
        held_out: its errors on data that it was not fitted to.

    The other fields are internal.
    """

    architecture: Architecture
    scaling: Scaling
    weights: dict[str, np.ndarray]
    """Under the names of ``Architecture.weight_shapes``, with a leading axis of members."""
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    domain: np.ndarray
    limits: np.ndarray
    starts: np.ndarray
    """(k, n), states from the data, at which an env starts unless its task says otherwise."""
    recipe: dict[str, Any] = field(default_factory=dict)
    held_out: dict[str, Any] = field(default_factory=dict)
    hidden: int = 0
    """How many of the states, the last ones, are not measured."""
    encoder: dict[str, np.ndarray] = field(default_factory=dict)
    """What turns recent measurements into a state, for a model with hidden states."""

    def __repr__(self) -> str:
        return f"Surrogate(state={self.state_names}, action={self.action_names}, max_step={self.max_step:g})"

    @property
    def max_step(self) -> float:
        """The longest step that the network takes at once, in seconds. Longer ones are split evenly."""
        return float(self.scaling.max_step)

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles in radians."""
        return self.architecture.angles

    @property
    def members(self) -> int:
        """How many networks are averaged."""
        return len(self.weights["branch/out/bias"])

    @cached_property
    def _stepper(self) -> "Stepper":
        from don_gym.deeponet.stepper import Stepper

        return Stepper(self.architecture, self.scaling, self.weights, self.limits)

    def step(
        self,
        x: ArrayLike,
        u: ArrayLike | None,
        h: ArrayLike,
        *,
        scheme: Scheme = "direct",
        offsets: ArrayLike | None = None,
        next_u: ArrayLike | None = None,
    ) -> np.ndarray:
        """The states a time ``h`` after ``x``, under the input ``u`` (None for a system without one).

        Args:
            scheme: "direct", "rk2", "rk2_pc", "euler", "rk4", or a ``Tableau``.
            offsets: (..., k), for an input that varies inside the step: ``u`` is then (..., k, m), read at
                these times after the step's start.
            next_u: the next step's input, for the corrector of "rk2_pc".
        """
        return self._stepper.step(x, u, h, method_of(scheme), offsets, next_u)

    def rollout(
        self,
        x0: ArrayLike,
        u: ArrayLike | Callable[[float, np.ndarray], ArrayLike] | None,
        times: ArrayLike,
        *,
        scheme: Scheme = "direct",
        sensors: ArrayLike | None = None,
    ) -> np.ndarray:
        """The states (T, ..., n) at the T increasing ``times``, the first of which is ``x0``.

        Args:
            u: one input for each step, (T - 1, ..., m), or for each time, (T, ..., m); one input (m,) for
                all; or a function of the time and the states (..., n).
            sensors: the fractions of each step at which the input is read, by default evenly spread over
                it, as many as the model has. A function is called there with the state at the step's
                start. An array is held over each step, or with ``sensors`` is (T - 1, ..., k, m).
        """
        from don_gym.deeponet.rollout import rollout

        return rollout(self._stepper, x0, u, times, method_of(scheme), sensors)

    def vector_field(self, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """The learned dx/dt, (..., n): ∂F/∂h at h = 0."""
        return self._stepper.vector_field(x, u)

    def linearize(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians A (..., n, n) and B (..., n, m) of the direct step, by the state and the input."""
        from don_gym.deeponet.functional import linearize

        return linearize(self, x, u, h)

    def uncertainty(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        """How far an ensemble's members disagree about a step, (...); zero for a single network.

        It is their standard deviation in units of each state's spread, as a root mean square over states.
        """
        return self._stepper.uncertainty(x, u, h)

    def warm_up(self, outputs: ArrayLike, u: ArrayLike | None, times: ArrayLike) -> np.ndarray:
        """The state (n,) at the last of ``times`` (T,), from the outputs and the inputs (T, m) up to then.

        This is how a model with hidden states starts. For any other it is the last row of ``outputs``.
        """
        from don_gym.deeponet.history import warm_up

        return warm_up(self, outputs, u, times)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one safetensors file, which ``don_gym.load`` reads."""
        from don_gym.deeponet.storage import save

        return save(self, path, overwrite=overwrite)
