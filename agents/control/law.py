"""What every control law shares: holding what is missing, a bumpless start, limits, and the model's domain.

A law is two pure functions of plain NumPy with no branch on a value. Python calls them on arrays, and the
exporter calls them on symbols, so C and ONNX compute what Python does.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from don_gym.agents.control.problem import Problem
from don_gym.deeponet.estimator import Step
from don_gym.deeponet.kalman import Memory, nearest_turn

MARGIN = 0.05
"""How far past the data's range, as a share of it, a value still counts as inside the model's domain."""


class Signals(NamedTuple):
    """What one step decides from. Only a reading can be NaN."""

    dt: Any
    readings: Any
    """(p,)."""
    disturbances: Any
    """(d,), from now on."""
    setpoints: Any
    """(s,), inside the outputs' limits."""
    applied: Any
    """(m,), the actions since the last step."""
    flow: Step
    xp: ModuleType
    forecast: Any = None
    """(T, d + s), for a planner: the disturbances and set points of the coming steps, NaN where unknown."""
    boldness: float = 1.0
    """For a network: the share of its distance from the target that it is shown."""


class Law(ABC):
    """From readings to actions. In every argument, NaN stands for a value that was not given.

    Call ``start`` once, and then ``step`` with the same values and a ``dt`` of zero.
    """

    exportable = True

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.dt = problem, problem.model, problem.dt
        names, rules = problem.model.state_names, problem.rules
        self.reading_names, self.action_names = names[: problem.outputs], self.model.action_names
        self.disturbance_names = self.model.disturbance_names
        self.setpoint_names = tuple(names[i] for i in problem.tracked)
        self.action_limits = rules.action_limits
        self.allowed_setpoints = rules.output_limits[:, list(problem.tracked)]
        self._fading = max(2 * self.dt, problem.response_time / 10)

        watched = [*range(problem.outputs), *range(len(names), self.model.domain.shape[1])]
        low, high = self.model.domain[:, watched]
        bounded = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(bounded, low, 0), np.where(bounded, high, 0)
        self._middle = (low + high) / 2
        self._reach = np.where(bounded, (0.5 + MARGIN) * (high - low) + 1e-6 * np.abs(high), np.inf)
        self._periods = np.pad(self.model.periods, (0, len(self.model.input_names)))[watched]
        self._believable = np.where(self._periods > 0, np.inf, 20 * self._reach + 1e-3 * np.abs(high))[
            : problem.outputs
        ]

    @cached_property
    def initial(self) -> Memory:
        """A memory of the right shapes: that of a start at which nothing is given."""
        names = self.reading_names, self.disturbance_names, self.setpoint_names, self.action_names
        return self.start(*(np.full(len(each), np.nan) for each in names), flow=self.model.step)

    def start(
        self,
        readings: Any,
        disturbances: Any,
        setpoint: Any,
        applied: Any,
        *,
        flow: Step,
        xp: ModuleType = np,
    ) -> Memory:
        """The memory of a plant that rests at ``readings`` (p,), under the actions ``applied`` (m,)."""
        problem = self.problem
        memory = {
            "disturbances": given_or(disturbances, problem.disturbances),
            "setpoints": given_or(setpoint, problem.setpoint_limits.mean(axis=0)),
        }
        setpoints = within(memory["setpoints"], self.allowed_setpoints)
        now = Signals(0.0, self._credible(readings), memory["disturbances"], setpoints, applied, flow, xp)
        own, actions = self._start(now)
        given = np.where(np.isfinite(applied), 1.0, 0.0)
        return memory | own | {"actions": given_or(applied, actions), "given": given, "bump": 0 * given}

    def step(
        self,
        memory: Memory,
        dt: Any,
        readings: Any,
        disturbances: Any,
        setpoint: Any,
        applied: Any,
        *,
        flow: Step,
        xp: ModuleType = np,
        forecast: Any = None,
    ) -> tuple[Memory, Any, Memory]:
        """The next memory, the actions (m,) from now on, and a status.

        Args:
            dt: the seconds since the last step.
            applied: the actions since then, if the plant did not get the ones that were asked for.

        The status has "outside" (p + m + d,), 1 for each reading, action and disturbance that is beyond the
        model's data; "in_domain" (), 1 if none is; and "estimate", the state (n,), or without a filter
        the readings (p,).
        """
        kept = {
            "disturbances": given_or(disturbances, memory["disturbances"]),
            "setpoints": given_or(setpoint, memory["setpoints"]),
        }
        setpoints, applied = (
            within(kept["setpoints"], self.allowed_setpoints),
            given_or(applied, memory["actions"]),
        )
        now = Signals(
            dt, self._credible(readings), kept["disturbances"], setpoints, applied, flow, xp, forecast
        )
        own, wanted, estimate = self._decide(memory, now)
        wanted = within(given_or(wanted, applied), self.action_limits)
        # The first actions are the given ones, and their distance from the wanted ones then fades.
        bump = memory["bump"] * np.exp(-dt / self._fading) + memory["given"] * (applied - wanted)
        actions = within(np.where(memory["given"] > 0, applied, wanted + bump), self.action_limits)

        values = given_or(np.concatenate([readings, actions, kept["disturbances"]]), self._middle)
        outside = np.where(np.abs(nearest_turn(values - self._middle, self._periods)) > self._reach, 1.0, 0.0)
        status = {"outside": outside, "in_domain": 1 - np.max(outside), "estimate": estimate}
        return kept | own | {"actions": actions, "given": 0 * memory["given"], "bump": bump}, actions, status

    def _credible(self, readings: Any) -> Any:
        """A reading ten ranges away from the data, such as a broken sensor's 9999, counts as missing."""
        return np.where(
            np.abs(readings - self._middle[: self.problem.outputs]) < self._believable, readings, np.nan
        )

    @abstractmethod
    def _start(self, now: Signals) -> tuple[Memory, Any]:
        """The law's own memory, and a guess at the actions (m,) so far. Here ``applied`` can be NaN too."""

    @abstractmethod
    def _decide(self, memory: Memory, now: Signals) -> tuple[Memory, Any, Any]:
        """The law's own next memory, the actions (m,) that it wants, and its estimate of the state."""


def given_or(values: Any, otherwise: Any) -> Any:
    """``values``, with ``otherwise`` wherever one is missing."""
    return np.where(np.isfinite(values), values, otherwise)


def within(values: Any, limits: Any) -> Any:
    """``values`` (k,) clipped to ``limits`` (2, k), in a third of the time that ``np.clip`` takes."""
    return np.minimum(np.maximum(values, limits[0]), limits[1])
