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
from don_gym.envs.rules import Rules, rules_for
from don_gym.envs.task import Task
from don_gym.envs.tasks import TASKS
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

    @property
    def is_ensemble(self) -> bool:
        """Whether steps report an uncertainty."""
        return isinstance(self.model, Surrogate) and self.model.members > 1

    def action_space(self) -> Box:
        """One entry for each input, and under ``agent_dt`` one for dt."""
        return Box(-1.0, 1.0, (len(self.model.action_names) + self.clock.agent_dt,), np.float32)

    def observation_space(self) -> Box:
        """The task's observation, and under ``observe_dt`` the coming step's length."""
        bounds = self.rules.observation_limits
        low, high = np.c_[bounds, [0, self.clock.longest]] if self.clock.observe_dt else bounds
        return Box(low.astype(np.float32), high.astype(np.float32))

    def domain(self) -> np.ndarray:
        """(3, n + m): the middle of the model's data, the distance allowed from it, and 1 for an angle.

        The data's range is widened by 2 %, since samples stop short of the edges of their box.
        """
        size = len(self.model.state_names) + len(self.model.action_names)
        table = np.outer([0, 1, 0], np.ones(size))
        table[1], table[2, self.model.angles] = np.inf, 1
        if isinstance(self.model, Surrogate):
            bounded = np.isfinite(self.model.domain).all(axis=0)
            low, high = self.model.domain[:, bounded]
            table[:2, bounded] = (high + low) / 2, 0.52 * (high - low) + 1e-9 * np.abs(high)
        return table

    def quadrature(self) -> np.ndarray:
        """(2, k): Gauss-Legendre nodes and weights on (0, 1). A reward with kinks gets more of them."""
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
    if not isinstance(task, Task | Rules) or not isinstance(model, Surrogate | System | str | os.PathLike):
        raise InputError("This env needs model= (a model file or a Surrogate) and task= (a don_gym.Task).")
    dynamics = model if isinstance(model, Surrogate | System) else load(model)
    rules = task if isinstance(task, Rules) else rules_for(task, dynamics)
    needed = rules.starts.shape[-1], rules.action_limits.shape[-1]
    if (len(dynamics.state_names), len(dynamics.action_names)) != needed:
        raise InputError(
            f"The model has the wrong dimensions: the task has {needed[0]} states and {needed[1]} inputs."
        )
    for key in timing.keys() - TIMING:
        raise InputError(f"The env has no argument {key!r}.")
    setup = Setup(
        model=dynamics,
        rules=rules,
        clock=make_clock(rules, **timing),
        name=name,
        method=method,  # known equations keep their own integrator, so both twins take the same arguments
        uncertainty_penalty=positive("uncertainty_penalty", uncertainty_penalty, or_zero=True),
        uncertainty_limit=math.inf
        if uncertainty_limit is None
        else positive("uncertainty_limit", uncertainty_limit),
    )
    if (
        (uncertainty_penalty or uncertainty_limit)
        and isinstance(dynamics, Surrogate)
        and not setup.is_ensemble
    ):
        raise InputError("One network has no uncertainty to act on. Fit an ensemble, with members=5.")
    return setup


def setup_of(env_id: str, **arguments: Any) -> Setup:
    """The setup of the env that ``gym.make(env_id, **arguments)`` would make."""
    ours = {key: spec for key, spec in gym.registry.items() if str(spec.entry_point).startswith("don_gym.")}
    spec = ours.get(str(env_id).removeprefix("don_gym:"))
    if spec is None:
        raise unknown("don_gym env", env_id, ours)
    return make_setup(**spec.kwargs | arguments)
