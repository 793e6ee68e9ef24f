"""What an agent is asked to do, apart from the dynamics that it does it with."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.envs import tracking
from don_gym.envs.tracking import wrap as wrap
from don_gym.errors import InputError, finite, unknown
from don_gym.systems.system import System

if TYPE_CHECKING:
    from don_gym.deeponet.surrogate import Surrogate
    from don_gym.files import PathLike

Box = tuple[ArrayLike, ArrayLike]
"""The lowest and the highest values, each one number for all or one for each entry."""


@dataclass(frozen=True)
class Task:
    """A control problem. Only the reward is required; the rest defaults to what the model's data covered.

    ``x`` is one physical state, in the model's order and without its hidden entries, and ``u`` is one
    physical input: the actions, and then any measured disturbances. ``reward``, ``observe`` and
    ``terminated`` must be formulas of arithmetic and NumPy functions, with ``np.where`` in place of ``if``:
    they are traced once, and then run compiled and in JAX.

    Attributes:
        reward: ``reward(x, u)``, per second. An env integrates it over each step. With ``setpoints`` it is
            ``reward(x, u, r)``, where ``r`` holds their current values in that order.
        horizon: an episode's length in seconds; by default 200 steps, or four times ``setpoint_hold``.
        dt: the default step, or a (low, high) pair; by default between half and all of the model's longest.
        start: a (low, high) box, or a function of a NumPy generator that returns a state (it is called
            4,096 times, and episodes draw from the results). By default, states from the model's data.
        action_limits: the inputs that the actions -1 and 1 stand for.
        observe: ``observe(x)``. By default the state, with each angle as its cosine and sine. Where they
            exist, these follow it: the model's hidden states, the disturbances, the set points, the previous
            input, and each set point less its output.
        observation_limits: the observation space, to which observations are clipped.
        terminated: ``terminated(x)``. The step ends at the moment when it first holds.
        terminal_reward: added on termination.
        state_limits: the state is clipped to these after each step. By default, ten times the data's range
            away from it, which keeps an extrapolating model finite.
        angles: the states that are angles, for ``agents.learn`` to fit them as such.
        state_from: for ``agents.learn`` on an env without ``info["state"]``, turns its observation into a
            state. It need not be a formula.
        setpoints: by output, the (low, high) range within which its set point changes, or one number.
        setpoint_hold: the mean seconds between changes; by default four of the model's response times.
        limits: by output, soft (low, high) limits, with None for no bound.
        limit_cost: what violating a limit by the output's scale costs per second; by default 100 per longest
            step. It grows with the square.
        scales: by output, the size of error or violation that counts as 1; by default its spread in the data.
        move_cost: what moving an input across its whole range at once costs. It grows with the square.
    """

    reward: Callable[..., Any]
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
    setpoints: Mapping[str, float | tuple[float, float]] | None = None
    setpoint_hold: float | None = None
    limits: Mapping[str, tuple[float | None, float | None]] | None = None
    limit_cost: float | None = None
    scales: Mapping[str, float] | None = None
    move_cost: float = 0.0

    @classmethod
    def hold(cls, model: "Surrogate | PathLike", targets: Mapping[str, float]) -> "Task":
        """The task of holding the named outputs at fixed set points, which the agent does not observe.

        The cost is the squared error in units of each output's spread, per usual step of the model.
        """
        goals = {name: float(finite(f"The target of {name}", goal)) for name, goal in targets.items()}
        reward = cls.track(model, goals).reward
        return cls(lambda x, u: reward(x, u, list(goals.values())))

    @classmethod
    def track(
        cls,
        model: "Surrogate | System | PathLike",
        setpoints: Mapping[str, float | tuple[float, float]],
        *,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        move_cost: float = 0.8,
        **others: Any,
    ) -> "Task":
        """The task of following set points that change within the ranges ``{output: (low, high)}``.

        The cost is that of ``hold``, plus those of ``limits`` and of moving the input. ``others`` are any
        other fields of a ``Task``.
        """
        if isinstance(model, str | os.PathLike):
            from don_gym.deeponet.storage import load

            model = load(model)
        for name in others.keys() - (known := [item.name for item in fields(cls)[1:]]):
            raise unknown("argument", name, known)
        names, tracked = tracking.output_names(model), tracking.named_ranges(model, setpoints, "set point")[0]
        limited = tracking.named_ranges(model, limits, "limit", open_ended=True)[0]
        if not tracked:
            raise InputError(f"Give a target for at least one of the outputs: {', '.join(names)}.")
        scales = tracking.output_scales(model, others.get("scales"))
        step = (
            float(np.max(finite("dt", others.get("dt") or 1)))
            if isinstance(model, System)
            else model.usual_step
        )
        # The task keeps this model's units, so that it rewards alike on another model, or on the true plant.
        others["scales"] = {names[i]: float(scales[i]) for i in tracked + limited}
        others.setdefault("limit_cost", tracking.LIMIT_COST / step)
        reward = tracking.squared_error(tracked, scales, tracking.periods_of(model), step)
        return cls(reward, setpoints=dict(setpoints), limits=limits, move_cost=move_cost, **others)
