"""An env as ``learn`` sees it: ``reset``, ``step`` and a task, but no equations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.agents.learning.journal import Step
from don_gym.agents.policies.actor import stretch
from don_gym.data.collect import dt_of, state_of
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import make_clock
from don_gym.envs.env import Env
from don_gym.envs.rules import Rules, rules_for, step_range
from don_gym.envs.setup import Setup
from don_gym.envs.task import Task, wrap
from don_gym.errors import InputError, finite, positive
from don_gym.systems.system import System


class TrueEnv:
    """Steps an env with actions in [-1, 1], and describes it for a model fitted to those steps.

    Making one resets the env, and checks the task against it before any step is spent.
    """

    def __init__(self, env: gym.Env, task: Task | None, seed: int) -> None:
        core: Any = env.unwrapped
        self.env, self.task, self._own = env, task, core.setup if isinstance(core, Env) else None
        self.name = env.spec.id if env.spec else type(core).__name__
        if task is None and self._own is None:
            raise InputError(
                f"{self.name} is not a don_gym env, so learn needs its reward as a don_gym.Task: "
                "pass task=, or --task FILE.py:NAME."
            )
        if task is not None and not isinstance(task, Task):
            raise InputError(f"task must be a don_gym.Task, not {type(task).__name__}.")
        self.actions, self._seen = (_vectors(env, self.name, kind) for kind in ("action", "observation"))
        if not (np.abs(self.actions) < 1e30).all():
            raise InputError(f"The actions of {self.name} have no bounds. Wrap it so that they do.")
        self.angles = tuple(task.angles if task else core.setup.model.angles)
        self.reset(seed)
        named = self._own is not None and not (task and task.state_from)
        self.state_names = core.state_names if named else tuple(f"x{i}" for i in range(len(self.state)))
        if any(not isinstance(i, int) or not 0 <= i < len(self.state) for i in self.angles):
            raise InputError(f"The task's angles must be indices below {len(self.state)}, not {self.angles}.")
        inputs = tuple(f"u{i}" for i in range(self.actions.shape[1]))
        self.action_names = core.action_names if self._own else inputs
        self._dt = float(np.mean(step_range(task.dt))) if task and task.dt is not None else None
        shape = System(lambda x, u: x, self.state_names, self.action_names, self.angles)
        self.rules = self._rules(shape, self.state[None], (1.0, 1.0))
        self._check_observation()

    def reset(self, seed: int) -> None:
        """Start an episode."""
        self._look(*self.env.reset(seed=seed))
        self.over, self._first = False, True

    def step(self, action: np.ndarray) -> Step:
        """Take one true step."""
        before, first, space = self.state, self._first, self.env.action_space
        sent = stretch(action, self.actions).astype(space.dtype)
        observation, reward, terminated, truncated, info = self.env.step(sent)
        self._look(observation, info)
        self.over, self._first = bool(terminated or truncated), False
        dt = positive("The env's dt", dt_of(self.env, info, self._dt))
        u = self.rules.to_input(action).tolist()
        return Step(before.tolist(), u, dt, self.state.tolist(), float(reward), first)

    def _look(self, observation: Any, info: dict[str, Any]) -> None:
        convert = self.task.state_from if self.task else None
        self._sees_state = convert is None and "state" not in info
        if self._sees_state and self.task is None:
            raise InputError('A wrapper has removed info["state"], so learn needs a Task with state_from.')
        self.observation = finite("The env's observation", observation)
        self.state = finite("The env's state", state_of(self.env, observation, info, convert))

    def _check_observation(self) -> None:
        timed = bool(self._own and self._own.clock.observe_dt)
        expected = np.clip(self.rules.observe(self.state), *self.rules.observation_limits)
        shown = self.observation[: len(self.observation) - timed]
        # Our own envs agree by construction, but for any noise that a wrapper adds.
        if shown.shape != expected.shape or (self.task and not np.allclose(shown, expected, 1e-3, 1e-4)):
            raise InputError(
                f"The task's observe must turn a state into the observation of {self.name}, but at the state "
                f"{self.state} it gives {expected} where the env shows {shown}."
            )

    def transitions(self, steps: Sequence[Step]) -> Transitions:
        """``steps`` in the form that models are fitted to."""
        columns = (
            [getattr(step, name) for step in steps] for name in ("state", "action", "dt", "next_state")
        )
        names: dict[str, Any] = {"state_names": self.state_names, "action_names": self.action_names}
        return Transitions(*columns, limits=self.rules.state_limits, **names)

    def step_range(self, steps: Sequence[Step]) -> tuple[float, float]:
        """The shortest and the longest dt that the env takes."""
        if self._own and not self._own.clock.function:
            return self._own.clock.low, self._own.clock.high
        if self.task and self.task.dt is not None:
            return step_range(self.task.dt)
        return min(step.dt for step in steps), max(step.dt for step in steps)

    def setup(self, model: Surrogate, steps: Sequence[Step]) -> Setup:
        """The env's twin, with ``model`` for its dynamics."""
        starts = np.array([step.state for step in steps if step.first] or [steps[0].state])
        rules = self._rules(model, starts, self.step_range(steps))
        name = self._own.name if self._own and not self.task else None
        return Setup(model, rules, self._own.clock if self._own else make_clock(rules), name)

    def _rules(self, model: Surrogate | System, starts: np.ndarray, dt: tuple[float, float]) -> Rules:
        """The env's own rules, or else the user's task with its gaps filled from the env."""
        if self.task is None:
            assert self._own is not None
            return self._own.rules
        spec = self.env.spec
        defaults: dict[str, Any] = {
            "dt": dt,
            "start": lambda rng: starts[rng.integers(len(starts))],
            "action_limits": self._own.rules.action_limits if self._own else self.actions,
            "horizon": spec.max_episode_steps * sum(dt) / 2 if spec and spec.max_episode_steps else None,
        }
        if self._sees_state:
            limits = np.where(np.abs(self._seen) < 1e30, self._seen, [[-np.inf], [np.inf]])
            limits[:, list(self.angles)] = [[-np.inf], [np.inf]]
            turns = [i for i in self.angles if np.abs(self._seen[:, i]).max() < np.pi + 1e-3]
            defaults["state_limits"] = limits
            defaults["observe"] = lambda x: [wrap(x[i]) if i in turns else x[i] for i in range(len(x))]
        gaps = {name: value for name, value in defaults.items() if getattr(self.task, name) is None}
        return rules_for(replace(self.task, **gaps), model)


def _vectors(env: gym.Env, name: str, kind: str) -> np.ndarray:
    """The bounds (2, k) of the env's action or observation space."""
    space = getattr(env, f"{kind}_space")
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or not space.shape[0]:
        raise InputError(f"learn needs a vector of real numbers as the {kind}, but {name} has {space}.")
    return np.stack([space.low, space.high]).astype(float)
