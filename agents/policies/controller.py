"""A policy as it runs on a plant: readings in and actions out, by name and in physical units."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from don_gym.agents.control.law import Law
from don_gym.agents.control.offset_free import PolicyLaw
from don_gym.agents.control.problem import Problem
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.forecast import forecast_table
from don_gym.agents.policies.policy import Policy
from don_gym.deeponet.kalman import Memory
from don_gym.errors import InputError, unknown


def control_law(policy: Policy) -> Law:
    """The computation behind a ``Controller``, which is also what is exported."""
    if not isinstance(policy, Policy):
        hint = " Open it with agents.load." if isinstance(policy, str | PathLike) else ""
        raise InputError(f"A Controller takes a Policy, not a {type(policy).__name__}.{hint}")
    if policy.model is None:
        raise InputError(
            "This policy was trained on known equations, so it has no model to estimate the state with. "
            "Train it on a fitted model, or call policy.predict."
        )
    if not isinstance(policy.controller, Actor):
        return policy.controller.law
    actor, problem = policy.controller, Problem(policy.model, policy.rules, policy.clock.typical)
    original = policy.rules.original
    if original is not None and original.actions.choices:
        raise InputError(
            "A Controller sets continuous inputs, and this policy picks from choices. Call predict."
        )
    return PolicyLaw(problem, lambda seen: actor.unit_actions(seen, None), policy.clock.observe_dt)


class Controller:
    """Runs any policy on a plant that differs from its model.

    It estimates the state and the unmeasured disturbances with a recursive filter, so that outputs settle at
    their set points. Actions never leave the task's limits. It loads neither JAX nor torch.

    Args:
        inputs: the actions that the plant has now, to take over from without a bump.

    Attributes:
        dt: the seconds between calls that the policy was made for.
        outside: after a step, the readings, actions and disturbances that lie beyond the model's data. Each
            also gives a ``RuntimeWarning``, the first time after a reset.
    """

    def __init__(self, policy: Policy, inputs: Mapping[str, float] | None = None) -> None:
        self._law = law = control_law(policy)
        self.policy, self.dt = policy, law.dt
        self._columns = (*law.reading_names, *law.action_names, *law.disturbance_names)
        law.initial  # noqa: B018  (tunes the filter now, so that the first step is not late)
        self.reset(inputs)

    def reset(self, inputs: Mapping[str, float] | None = None) -> None:
        """Forget the plant, the time and the set points. ``inputs`` is as for the constructor."""
        self._first_actions = _values("input", inputs, self._law.action_names)
        self._memory: Memory | None = None
        self._t, self._estimate, self._warned = -math.inf, np.zeros(0), set[str]()
        self.outside: tuple[str, ...] = ()

    @property
    def in_domain(self) -> bool:
        """Whether the last step was within the range of the model's data."""
        return not self.outside

    @property
    def estimate(self) -> dict[str, float]:
        """The state at the last step, with any hidden entries. For pid, which has no filter, the readings."""
        return dict(zip(self._law.model.state_names, self._estimate.tolist(), strict=False))

    def step(
        self,
        t: float,
        readings: Mapping[str, float | None],
        setpoint: Mapping[str, float] | None = None,
        forecast: Mapping[str, Any] | None = None,
    ) -> dict[str, float]:
        """The actions to apply from the time ``t`` on, in seconds, until the next call.

        Args:
            readings: the outputs and the measured disturbances. One that is left out, None or NaN is
                missing. An action's name gives what the plant really got since the last call.
            setpoint: by output. Each lasts until it is changed.
            forecast: for mpc, by disturbance or tracked output, its values from now on, one for each ``dt``.
                The last is held. Other policies ignore it.
        """
        law, p, m = self._law, len(self._law.reading_names), len(self._law.action_names)
        if isinstance(t, bool) or not isinstance(t, Real) or not math.isfinite(t):
            raise InputError(f"t must be a finite number of seconds, not {t!r}.")
        if t < self._t:
            raise InputError(f"Time ran backwards, from {self._t:g} to {t:g} s. Call reset() to start anew.")
        values, goals = (
            _values("reading", readings, self._columns),
            _values("set point", setpoint, law.setpoint_names),
        )
        given = values[:p], values[p + m :], goals
        ahead = forecast_table(forecast, law.disturbance_names + law.setpoint_names)
        applied, memory, dt = values[p : p + m], self._memory, float(t) - self._t
        if memory is None:
            self._require_setpoints(goals)
            applied, dt = np.where(np.isfinite(applied), applied, self._first_actions), 0.0
            memory = law.start(*given, applied, flow=law.model.step)
        self._memory, actions, status = law.step(
            memory, dt, *given, applied, flow=law.model.step, forecast=ahead
        )
        self._t, self._estimate = float(t), status["estimate"]
        self.outside = tuple(name for name, out in zip(self._columns, status["outside"], strict=True) if out)
        if news := [name for name in self.outside if name not in self._warned]:
            self._warned.update(news)
            message = f"At t = {t:g} s, {' and '.join(news)} left the range that the model was fitted on."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return dict(zip(law.action_names, actions.tolist(), strict=True))

    def _require_setpoints(self, goals: np.ndarray) -> None:
        low, high = self._law.problem.setpoint_limits
        for i in np.flatnonzero((low < high) & ~np.isfinite(goals)):
            name = self._law.setpoint_names[i]
            raise InputError(
                f"The first step needs a set point for {name}, as in setpoint={{{name!r}: {high[i]:g}}}."
            )


def _values(kind: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
    """``given`` in the order of ``names``, with NaN for what is missing."""
    values = np.full(len(names), np.nan)
    if given is None:
        return values
    if not hasattr(given, "items"):
        raise InputError(f"Give each {kind} by name, as a dict with keys among {names}, not as {given!r}.")
    for name, value in given.items():
        if name not in names:
            raise unknown(kind, name, names) if names else InputError(f"This policy's task takes no {kind}.")
        try:
            values[names.index(name)] = np.nan if value is None else float(value)
        except (TypeError, ValueError):
            raise InputError(f"The {kind} of {name} must be a number, not {value!r}.") from None
        if kind != "reading" and value is not None and not math.isfinite(float(value)):
            raise InputError(f"The {kind} of {name} must be finite, not {value!r}.")
    return values
