"""PID loops, one for each action, with a filtered reading and an integral that stops at the limits."""

from typing import Any, NamedTuple

import numpy as np

from don_gym.agents.control.law import Law, Signals, given_or, within
from don_gym.agents.control.linear import Feedback
from don_gym.agents.control.problem import Problem
from don_gym.deeponet.kalman import Memory, nearest_turn


class Loops(NamedTuple):
    """u = kp·(e + ∫e dt / ti - td·dy/dt), where y is the reading through a lag of tf, and e = r - y.

    Each field is (m,). An action that is in no loop has a ``kp`` of zero.
    """

    source: np.ndarray
    """Which of the tracked outputs each action controls."""
    kp: np.ndarray
    ti: np.ndarray
    td: np.ndarray
    tf: np.ndarray
    rest: np.ndarray
    """The actions from which the integrals start, unless others are given."""

    def feedback(self, dt: float, tracked: tuple[int, ...], outputs: int) -> Feedback:
        """The linear form of gains (K, m). The states are the filtered readings, and then the integrals."""
        active = np.flatnonzero(self.kp[0])
        kp, ti, td, tf = (gains[:, active, None] for gains in (self.kp, self.ti, self.td, self.tf))
        k, reads = len(active), np.eye(outputs)[np.array(tracked)[self.source[active]]]
        # Each quantity is a row of coefficients on the states and the readings.
        before, integral = np.eye(k, 2 * k + outputs), np.eye(k, 2 * k + outputs, k)
        slope = (np.pad(reads, [(0, 0), (2 * k, 0)]) - before) / (tf + dt)
        filtered = before + dt * slope
        integral = integral - kp * dt / ti * filtered
        actions = np.eye(len(self.source))[:, active] @ (integral - kp * (filtered + td * slope))
        states = np.concatenate([filtered, integral], axis=1)
        return Feedback(*np.split(states, [2 * k], axis=2), *np.split(actions, [2 * k], axis=2))


class PidLaw(Law):
    """Runs ``loops``. It needs no estimator, and ``advance`` also takes a batch."""

    def __init__(self, problem: Problem, loops: Loops) -> None:
        super().__init__(problem)
        self.loops = loops
        self._outputs = np.array(problem.tracked)[loops.source]
        self._turns = problem.model.periods[self._outputs]

    def begin(self, readings: Any, setpoints: Any, applied: Any) -> Memory:
        """The loops' memory, from readings (..., p), set points (..., s) and actions (..., m) or NaN."""
        filtered = given_or(readings[..., self._outputs], setpoints[..., self.loops.source])
        integral = within(given_or(applied, self.loops.rest), self.action_limits)
        return {"filtered": filtered, "integral": integral, "age": 0 * filtered, "asked": integral}

    def advance(self, memory: Memory, dt: Any, readings: Any, setpoints: Any, applied: Any) -> Memory:
        """The next memory, whose "asked" are the actions. A loop without a reading holds its action."""
        loops, (low, high), reading = self.loops, self.action_limits, readings[..., self._outputs]
        read, age = np.isfinite(reading), memory["age"] + dt
        change = nearest_turn(given_or(reading - memory["filtered"], 0.0), self._turns)
        slope = change / (loops.tf + age)
        filtered = memory["filtered"] + age * slope
        error = nearest_turn(setpoints[..., loops.source] - filtered, self._turns)
        direct = loops.kp * (error - loops.td * slope)
        # However late a call is, its error counts for no more than half the integral time.
        share = np.minimum(dt, np.maximum(loops.ti / 2, 2 * self.dt)) / loops.ti
        before = memory["integral"] + np.minimum(share, 1.0) * (applied - memory["asked"])
        integral = before + np.where(read, share * loops.kp * error, 0.0)
        integral = within(integral, (np.minimum(before, low - direct), np.maximum(before, high - direct)))
        asked = np.where(read, within(integral + direct, self.action_limits), memory["asked"])
        return {"filtered": filtered, "integral": integral, "age": np.where(read, 0.0, age), "asked": asked}

    def _start(self, now: Signals) -> tuple[Memory, Any]:
        memory = self.begin(now.readings, now.setpoints, now.applied)
        return memory, memory["asked"]

    def _decide(self, memory: Memory, now: Signals) -> tuple[Memory, Any, Any]:
        # What the bumpless start adds is no sign that the plant refuses the actions.
        applied = memory["asked"] + now.applied - memory["actions"]
        own = self.advance(memory, now.dt, now.readings, now.setpoints, applied)
        return own, own["asked"], given_or(now.readings, self._middle[: self.problem.outputs])
