"""A fitted model: the object that users step, roll out, save and hand to envs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.archive import FORMAT_VERSION, write_archive
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.schemes import Scheme, method_of
from don_gym.files import PathLike, claim

if TYPE_CHECKING:
    from don_gym.deeponet.stepper import Stepper

HEADER = ("state_names", "action_names", "disturbance_names", "recipe", "held_out", "hidden", "units", "twin")
ARRAYS = ("domain", "limits", "starts")
GROUPS = ("weights", "encoder", "noise", "disturbance_log")
"""Where a model's file keeps its fields: in JSON, as one array each, or as a group of named arrays."""


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A learned flow map F(x, u)(h), in physical units. ``fit`` and ``load`` make one.

    States have shape (..., n), inputs (..., m) and time steps (...); they broadcast. Everything but
    ``linearize`` runs in the compiled kernel, in float64, and loads no JAX.

    Attributes:
        state_names, action_names, disturbance_names: one for each column. The model's input is the
            actions, and then the measured disturbances.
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
    """What turns recent measurements into a state, for a model that needs a history."""
    disturbance_names: tuple[str, ...] = ()
    disturbance_log: dict[str, np.ndarray] = field(default_factory=dict)
    """The log's disturbances: "values" (R, d), each held for "dt" (R,) seconds, which is 0 at a run's end."""
    noise: dict[str, np.ndarray] = field(default_factory=dict)
    """As measured by the fit: "process" (n, n), the covariance per second of the white noise that drives the
    state, and "sensor" (p,), the standard deviation of each reading."""
    units: dict[str, str] = field(default_factory=dict)
    """By column, where the log's header gave one."""
    twin: dict[str, Any] = field(default_factory=dict)
    """For data from an env: its spaces and starts, and its learned reward and termination, ready for JSON."""

    def __repr__(self) -> str:
        return f"Surrogate(state={self.state_names}, action={self.action_names}, max_step={self.max_step:g})"

    @property
    def max_step(self) -> float:
        """The longest step that the network takes at once, in seconds. Longer ones are split evenly."""
        return float(self.scaling.max_step)

    @property
    def usual_step(self) -> float:
        """The seconds that an env's defaults go by: ``max_step``, or the data's step if that is longer."""
        return max(self.max_step, self.recipe.get("usual_step", 0.0))

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles in radians."""
        return tuple(i for i in self.architecture.angles if self.periods[i] == 2 * np.pi)

    @property
    def periods(self) -> np.ndarray:
        """(n,), the length of a full turn for an angle in any unit, and 0 for any other state."""
        return self.architecture.turns

    @property
    def input_names(self) -> tuple[str, ...]:
        """The actions, and then the disturbances."""
        return self.action_names + self.disturbance_names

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

        return linearize(self.architecture, self.weights, self.scaling, x, u, h)

    def uncertainty(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        """How far an ensemble's members disagree about a step, (...); zero for a single network.

        It is their standard deviation in units of each state's spread, as a root mean square over states.
        """
        return self._stepper.uncertainty(x, u, h)

    def warm_up(self, outputs: ArrayLike, u: ArrayLike | None, times: ArrayLike) -> np.ndarray:
        """The state (n,) at the last of ``times`` (T,), from the outputs and the inputs (T, m) up to then.

        This is how a model that was fitted with ``history`` starts. Unless that gave it hidden states or
        took noise out of its starts, it is the last row of ``outputs``.
        """
        from don_gym.deeponet.estimator import warm_up

        p = len(self.state_names) - self.hidden
        state = warm_up(self.step, self.encoder, self.periods[:p], len(self.input_names), outputs, u, times)
        return np.clip(state, *self.limits) if self.encoder else state

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one safetensors file, which ``don_gym.load`` reads."""
        return write_archive(claim(path, overwrite=overwrite), "model", FORMAT_VERSION, *self._pack())

    def _pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The model as a JSON header and named arrays."""
        header = {"architecture": asdict(self.architecture)} | {name: getattr(self, name) for name in HEADER}
        groups = {"scaling": self.scaling._asdict()} | {name: getattr(self, name) for name in GROUPS}
        arrays = {f"{group}/{name}": array for group, part in groups.items() for name, array in part.items()}
        return header, arrays | {name: getattr(self, name) for name in ARRAYS}
