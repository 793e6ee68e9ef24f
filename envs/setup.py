"""Dynamics + task + clock: the description from which every form of an env is built."""

import math
import os
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from don_gym.deeponet.schemes import Method, Scheme, method_of
from don_gym.deeponet.storage import load
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import TIMING, Clock, make_clock
from don_gym.envs.rules import Rules, rules_for, twin_rules
from don_gym.envs.signals import schedules
from don_gym.envs.signals.noise import Noise, measured_noise
from don_gym.envs.signals.schedules import Schedule
from don_gym.envs.task import Task
from don_gym.envs.tasks import TASKS
from don_gym.envs.tracking import periods_of
from don_gym.errors import InputError, positive, unknown
from don_gym.files import PathLike
from don_gym.systems.system import System

_KINKS = {"absolute", "floor", "less", "less_equal", "maximum", "minimum"}


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything about an env that does not change while it runs."""

    model: Surrogate | System
    rules: Rules
    clock: Clock
    name: str | None = None
    """The built-in task's, if it is one."""
    method: Method | None = None
    uncertainty_penalty: float = 0.0
    uncertainty_limit: float = math.inf
    schedules: tuple[Schedule | None, ...] = ()
    """What the disturbances and what the set points follow. Without one they stay as the caller set them."""
    noise: Noise | None = None
    sample_member: bool = False

    @property
    def end_grid(self) -> float:
        """The seconds between the moments at which an episode can terminate, or 0 if it can at any.

        An original of fixed steps looks only at their ends, and so does its twin, at any dt.
        """
        original = self.rules.original
        return (
            original.dt[1]
            if self.rules.learned and original and np.ptp(original.dt) <= 1e-6 * original.dt[1]
            else 0.0
        )

    @property
    def panel(self) -> float:
        """The longest panel of the quadrature in a step that is longer than the task's usual ones."""
        return self.rules.dt[1] if self.rules.learned else self.rules.dt[1] / 2

    def sample_context(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, c), typical contexts."""
        limits, parts = self.rules.context_limits, self.rules.context
        drawn = rng.uniform(limits[0], limits[1], (count, parts.size))
        for schedule, part in zip(self.schedules, (parts.disturbances, parts.setpoints), strict=False):
            if schedule is not None:
                drawn[:, part] = rng.choice(schedule.values, count)
        return drawn

    @property
    def is_ensemble(self) -> bool:
        """Whether steps report an uncertainty."""
        return isinstance(self.model, Surrogate) and self.model.members > 1

    def action_space(self) -> Box:
        """Unit actions: one entry for each input, and under ``agent_dt`` one for dt."""
        return Box(-1.0, 1.0, (len(self.model.action_names) + self.clock.agent_dt,), np.float32)

    def observation_space(self) -> Box:
        """The flat observation, and under ``observe_dt`` the coming step's length."""
        bounds = self.rules.observation_limits
        low, high = np.c_[bounds, [0, self.clock.longest]] if self.clock.observe_dt else bounds
        return Box(low.astype(np.float32), high.astype(np.float32))

    def domain(self) -> np.ndarray:
        """(3, n + m + d): the middle of the data, the distance allowed from it, and an angle's period.

        The data's range is widened by 2 %, since samples stop short of the edges of their box.
        """
        n, inputs = len(self.model.state_names), self.rules.action_limits.shape[1]
        table = np.zeros((3, n + inputs + self.rules.disturbance_limits.shape[1]))
        table[1], table[2, :n] = np.inf, periods_of(self.model)
        if isinstance(self.model, Surrogate):
            bounded = np.isfinite(self.model.domain).all(axis=0)
            low, high = self.model.domain[:, bounded]
            table[:2, bounded] = (high + low) / 2, 0.52 * (high - low) + 1e-9 * np.abs(high)
        return table

    def quadrature(self) -> np.ndarray:
        """(2, k): Gauss-Legendre nodes and weights on (0, 1). A reward with kinks gets more of them.

        A learned rate gets the trapezoid rule, with which it was fitted to the original's rewards.
        """
        if self.rules.learned:
            return np.array([[0.0, 1.0], [0.5, 0.5]])
        kinked = any(line.op in _KINKS for line in self.rules.reward.instructions)
        nodes, weights = np.polynomial.legendre.leggauss(5 if kinked else 3)
        return np.stack([nodes + 1, weights]) / 2


def make_setup(
    task: Task | Rules | str | None = None,
    model: Surrogate | System | PathLike | None = None,
    *,
    true: bool = False,
    scheme: Scheme = "direct",
    uncertainty_penalty: float = 0.0,
    uncertainty_limit: float | None = None,
    sample_member: bool = False,
    noise: bool = False,
    disturbance: Any = None,
    setpoint: Any = None,
    **timing: Any,
) -> Setup:
    """Check an env's arguments, which ``Env`` describes, and resolve them."""
    name, method = None, method_of(scheme)
    if true and model is not None and not isinstance(model, System):
        raise InputError("A true env takes no fitted model. Give model= to its DeepONet twin.")
    if isinstance(task, str):
        if task not in TASKS:
            raise unknown("task", task, TASKS)
        name, built_in = task, TASKS[task]
        task, model = built_in.task, model or (built_in.system if true else built_in.model)
    if not isinstance(task, Task | Rules | None) or not isinstance(
        model, Surrogate | System | str | os.PathLike
    ):
        raise InputError("This env needs model= (a model file or a Surrogate) and task= (a don_gym.Task).")
    dynamics = model if isinstance(model, Surrogate | System) else load(model)
    if task is None:
        rules = twin_rules(dynamics)
    else:
        rules = task if isinstance(task, Rules) else rules_for(task, dynamics)
    disturbances = getattr(dynamics, "disturbance_names", ())
    n, m, d = (part.shape[-1] for part in (rules.starts, rules.action_limits, rules.disturbance_limits))
    if (len(dynamics.state_names), len(dynamics.action_names), len(disturbances)) != (n, m, d):
        raise InputError(
            f"The model has the wrong dimensions: the task has {n} states and {m} inputs"
            + (f", and {d} disturbances." if d or disturbances else ".")
        )
    for key in timing.keys() - TIMING:
        raise InputError(f"The env has no argument {key!r}.")
    if not isinstance(noise, bool | np.bool_):
        raise InputError(f"noise must be True or False, not {noise!r}. Its strength is in model.noise.")
    clock = make_clock(rules, **timing)
    setup = Setup(
        model=dynamics,
        rules=rules,
        clock=clock,
        name=name,
        method=method,  # known equations keep their own integrator, so both twins take the same arguments
        uncertainty_penalty=positive("uncertainty_penalty", uncertainty_penalty, or_zero=True),
        uncertainty_limit=math.inf
        if uncertainty_limit is None
        else positive("uncertainty_limit", uncertainty_limit),
        schedules=_schedules(dynamics, rules, clock, disturbance, setpoint),
        noise=measured_noise(dynamics) if noise else None,
        sample_member=bool(sample_member),
    )
    if (
        (uncertainty_penalty or uncertainty_limit or sample_member)
        and isinstance(dynamics, Surrogate)
        and not setup.is_ensemble
    ):
        raise InputError("One network has no uncertainty to act on. Fit an ensemble, with members=5.")
    return setup


def _schedules(
    model: Any, rules: Rules, clock: Clock, disturbance: Any, setpoint: Any
) -> tuple[Schedule | None, Schedule | None]:
    """What the disturbances and the set points follow: the user's series, or else the log and chance."""
    step = clock.low if clock.low == clock.high and not clock.function else None
    names, disturbances, setpoints = getattr(model, "disturbance_names", ()), None, None
    if disturbance is not None:
        disturbances = schedules.given("disturbance", disturbance, names, step)
    elif names and (log := model.disturbance_log):
        disturbances = schedules.from_log(log["values"], log["dt"], clock.horizon)
    elif names:
        disturbances = schedules.constant(rules.disturbance_limits.mean(axis=0))
    if setpoint is not None:
        setpoints = schedules.given("setpoint", setpoint, [model.state_names[i] for i in rules.tracked], step)
    elif rules.tracked:
        setpoints = schedules.random_setpoints(rules.setpoint_limits, rules.setpoint_hold)
    return disturbances, setpoints


def setup_of(env_id: str, **arguments: Any) -> Setup:
    """The setup of the env that ``gym.make(env_id, **arguments)`` would make."""
    ours = {key: spec for key, spec in gym.registry.items() if str(spec.entry_point).startswith("don_gym.")}
    spec = ours.get(str(env_id).removeprefix("don_gym:"))
    if spec is None:
        raise unknown("don_gym env", env_id, ours)
    return make_setup(**spec.kwargs | arguments)
