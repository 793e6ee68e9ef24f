"""How long steps and episodes last, and what time costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from don_gym.envs.rules import Rules, step_range
from don_gym.errors import InputError, positive

StepFunction = Callable[[np.random.Generator, float], float]
TIMING = ("dt", "agent_dt", "observe_dt", "horizon", "discount_rate", "switch_cost")
"""The env arguments that set its clock."""


@dataclass(frozen=True)
class Clock:
    """An env's timing. ``Env`` describes the arguments."""

    low: float
    high: float
    """With a ``function``, these two are the task's usual range, and only say what is typical."""
    function: StepFunction | None
    agent_dt: bool
    observe_dt: bool
    horizon: float
    discount_rate: float
    switch_cost: float

    @property
    def typical(self) -> float:
        """The mean step."""
        return (self.low + self.high) / 2

    @property
    def longest(self) -> float:
        """The most that a step can last, unless the caller of ``step`` sets it."""
        return min(self.horizon, 1e30) if self.function else self.high


def make_clock(
    rules: Rules,
    dt: float | tuple[float, float] | StepFunction | None = None,
    agent_dt: bool = False,
    observe_dt: bool = False,
    horizon: float | None = None,
    discount_rate: float = 0.0,
    switch_cost: float = 0.0,
) -> Clock:
    """Check an env's timing arguments, and fill in the task's defaults."""
    low, high = rules.dt if dt is None or callable(dt) else step_range(dt)
    if agent_dt and (callable(dt) or low == high):
        raise InputError("agent_dt picks each step from a range, so dt must be a (low, high) pair.")
    if agent_dt and observe_dt:
        raise InputError(
            "With agent_dt the coming step is the agent's own choice, so observe_dt cannot show it."
        )
    horizon = rules.horizon if horizon is None else horizon
    return Clock(
        low=low,
        high=high,
        function=dt if callable(dt) else None,
        agent_dt=bool(agent_dt),
        observe_dt=bool(observe_dt),
        horizon=math.inf if horizon == math.inf else positive("horizon", horizon),
        discount_rate=positive("discount_rate", discount_rate, or_zero=True),
        switch_cost=positive("switch_cost", switch_cost, or_zero=True),
    )
