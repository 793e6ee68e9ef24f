"""What an agent is asked to do, apart from the dynamics that it does it with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.errors import InputError, finite, unknown

if TYPE_CHECKING:
    from don_gym.deeponet.surrogate import Surrogate

Box = tuple[ArrayLike, ArrayLike]
"""The lowest and the highest values, each one number for all or one for each entry."""


@dataclass(frozen=True)
class Task:
    """A control problem. Only the reward is required; the rest defaults to what the model's data covered.

    ``x`` is one physical state, in the model's order and without its hidden entries, and ``u`` is one
    physical input. ``reward``, ``observe`` and ``terminated`` must be formulas of arithmetic and NumPy
    functions, with ``np.where`` in place of ``if``: they are traced once, and then run compiled and in JAX.

    Attributes:
        reward: ``reward(x, u)``, per second. An env integrates it over each step.
        horizon: an episode's length in seconds; by default 200 steps.
        dt: the default step, or a (low, high) pair; by default between half and all of the model's longest.
        start: a (low, high) box, or a function of a NumPy generator that returns a state (it is called
            4,096 times, and episodes draw from the results). By default, states from the model's data.
        action_limits: the inputs that the actions -1 and 1 stand for.
        observe: ``observe(x)``. By default the state, with each angle as its cosine and sine. A model's
            hidden states are appended.
        observation_limits: the observation space, to which observations are clipped.
        terminated: ``terminated(x)``. The step ends at the moment when it first holds.
        terminal_reward: added on termination.
        state_limits: the state is clipped to these after each step. By default, ten times the data's range
            away from it, which keeps an extrapolating model finite.
        angles: the states that are angles, for ``agents.learn`` to fit them as such.
        state_from: for ``agents.learn`` on an env without ``info["state"]``, turns its observation into a
            state. It need not be a formula.
    """

    reward: Callable[[Any, Any], Any]
    horizon: float | None = None
    dt: float | tuple[float, float] | None = None
    start: Box | Callable[[np.random.Generator], ArrayLike] | None = None
    action_limits: Box | None = None
    observe: Callable[[Any], Any] | None = None
    observation_limits: Box | None = None
    terminated: Callable[[Any], Any] | None = None
    terminal_reward: float = 0.0
    state_limits: Box | None = None
    angles: tuple[int, ...] = ()
    state_from: Callable[[Any], ArrayLike] | None = None

    @classmethod
    def hold(cls, model: "Surrogate", targets: Mapping[str, float]) -> "Task":
        """The task of holding the named outputs at set points.

        The cost is the squared error in units of each output's spread, per longest step of the model.
        """
        names = model.state_names[: len(model.state_names) - model.hidden]
        if not targets:
            raise InputError(f"Give a target for at least one of the outputs: {', '.join(names)}.")
        for name in targets:
            if name not in names:
                raise unknown("output", name, names)
        goals = {
            names.index(name): float(finite(f"The target of {name}", goal)) for name, goal in targets.items()
        }
        spread, angles, step = model.scaling.spread, model.angles, model.max_step

        def reward(x: Any, u: Any) -> Any:
            errors = {i: wrap(x[i] - goal) if i in angles else x[i] - goal for i, goal in goals.items()}
            return -sum((error / spread[i]) ** 2 for i, error in errors.items()) / step

        return cls(reward)


def wrap(angle: Any, xp: Any = np) -> Any:
    """The same angle between -π and π."""
    return angle - 2 * np.pi * xp.floor(angle * (0.5 / np.pi) + 0.5)
