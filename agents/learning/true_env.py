"""An env as ``learn`` sees it: ``reset``, ``step`` and perhaps a task, but no equations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.agents.learning.circles import Circles
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.policy import Policy
from don_gym.data.original import Original
from don_gym.data.recording.recorder import Recorder, Step
from don_gym.data.recording.wrappers import Effect
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import make_clock
from don_gym.envs.env import Env
from don_gym.envs.rules import Rules, rules_for, step_range
from don_gym.envs.setup import Setup, make_setup
from don_gym.envs.task import Task, wrap
from don_gym.errors import InputError, finite
from don_gym.systems.system import System

_FREE_RESETS = 256


class TrueEnv:
    """Steps an env with unit actions, and describes it for a model fitted to those steps.

    Making one resets the env, and checks its wrappers and the task before any step is spent.

    Attributes:
        rules: the task as formulas: the user's, or that of a don_gym env which no wrapper has changed.
            Without them the state is the observation, and the reward and the termination are learned.
        spaces: translates the env's own actions and observations.
    """

    def __init__(self, env: gym.Env, task: Task | None, seed: int) -> None:
        if task is not None and not isinstance(task, Task):
            raise InputError(f"task must be a don_gym.Task, not {type(task).__name__}.")
        core: Any = env.unwrapped
        own = core.setup if isinstance(core, Env) else None
        # Set points and disturbances are no part of the state, so such an env is learned as it is observed.
        own = None if own is None or own.rules.learned or own.rules.context.size else own
        self.recorder = recorder = Recorder(
            env,
            seed=seed,
            for_policy=True,
            physical=(own is not None or not isinstance(core, Env)) if task else None if own else False,
            dt=float(np.mean(step_range(task.dt))) if task and task.dt is not None else None,
            state=task.state_from if task else None,
        )
        self.name, self.task, self._own = recorder.name, task, own if task or recorder.own else None
        self.spaces = self._spaces()
        self.state_names = recorder.reading.state_names
        self.action_names = self._own.model.action_names if self._own else recorder.actions.names
        self.angles = tuple(task.angles if task else self._own.model.angles if self._own else ())
        self.rules = self._checked_rules(task) if task else self._own.rules if self._own else None
        self._starts = recorder.sample_starts(_FREE_RESETS * recorder.resets_are_free, seed)
        self._circles: Circles | None = None
        self.most_true_steps = recorder.stack.repeats
        """That one step can take."""

    def _spaces(self) -> Original:
        recorder, limits = self.recorder, self.recorder.action_limits
        if not np.isfinite(limits).all():
            raise InputError(f"The actions of {self.name} have no bounds. Wrap it so that they do.")
        if (observations := recorder.reading.observations) is None:
            raise InputError(
                f"A policy needs numbers to observe, but {self.name} shows {recorder.env.observation_space}."
            )
        return Original(self.name, recorder.actions, observations, (1.0, 1.0), math.inf, limits, limits)

    def _checked_rules(self, task: Task) -> Rules:
        n, changed = len(self.state_names), self.recorder.stack.having(Effect.ACTION)
        if any(not isinstance(i, int) or not 0 <= i < n for i in self.angles):
            raise InputError(f"The task's angles must be indices below {n}, not {self.angles}.")
        if task.setpoints or task.move_cost:
            raise InputError(
                "learn takes no task with set points or a move cost. Fit a model, and use agents.train."
            )
        if self._own and changed:
            raise InputError(
                f"{changed[0].name} changes the inputs of {self.name} in a way that the task cannot follow. "
                "Take that wrapper off, or leave the task out."
            )
        shape = System(lambda x, u: x, self.state_names, self.action_names, self.angles)
        state = self.recorder.state
        rules = self._task_rules(task, shape, state[None], (1.0, 1.0), math.inf)
        expected, shown = np.clip(rules.observe(state), *rules.observation_limits), self.observation
        shown = shown[: len(shown) - bool(self._own and self._own.clock.observe_dt)]
        if shown.shape != expected.shape or not np.allclose(shown, expected, 1e-3, 1e-4):
            raise InputError(
                f"The task's observe must turn a state into the observation of {self.name}, but at the state "
                f"{state} it gives {expected} where the env shows {shown}."
            )
        return rules

    @property
    def identity(self) -> dict[str, Any]:
        """What must be the same for a journal's steps to serve this env."""
        names = {"env": self.name, "state": self.state_names, "input": self.action_names}
        if self.rules is not None:
            return names
        harmless = Effect.NOTHING, Effect.TIME_LIMIT, Effect.AUTORESET, Effect.VIDEO, Effect.UNKNOWN
        wrappers = [layer.name for layer in self.recorder.stack.layers if layer.effect not in harmless]
        return names | {"task": "learned", "wrappers": wrappers}

    @property
    def observation(self) -> np.ndarray:
        """The current one, flat."""
        return finite("The env's observation", self.spaces.observations.flatten(self.recorder.observation))

    def state_of(self, recorded: Any) -> np.ndarray:
        """The model's state for a recorded one."""
        return self._circles.state(recorded) if self._circles else np.asarray(recorded)

    def undisturbed(self, actor: Actor, first: bool) -> np.ndarray:
        """The unit action of ``actor`` now, whether or not it is an episode's ``first``."""
        return actor.act(self.observation, None)

    def step(self, action: np.ndarray) -> Step:
        """Take one step with a unit action."""
        step = self.recorder.step(self.spaces.from_unit(action))
        self.most_true_steps = max(self.most_true_steps, step.true_steps)
        if self.rules is None:
            finite("The env's reward", step.reward)
        elif self._own is None:  # a task may give the inputs units of its own
            low, high = self.spaces.action_limits
            unit = (2 * np.array(step.input) - low - high) / np.where(high > low, high - low, 1)
            step = step._replace(input=self.rules.to_input(unit).tolist())
        return step._replace(observation=None)

    def transitions(self, steps: Sequence[Step]) -> Transitions:
        """``steps`` in the form that models are fitted to."""
        if self.rules is None:
            data = self.recorder.transitions(steps, self._starts)
            if self._circles is None:  # decided once, so that the model can be continued
                self._circles = Circles.found_in(data)
                self.angles = self._circles.angles
            return self._circles.applied_to(data)
        state, inputs, dt, reached, *_ = zip(*steps, strict=True)
        names: dict[str, Any] = {"state_names": self.state_names, "action_names": self.action_names}
        return Transitions(state, inputs, dt, reached, limits=self.rules.state_limits, **names)

    def setup(self, model: Surrogate, steps: Sequence[Step]) -> Setup:
        """The env's twin, with ``model`` for its dynamics."""
        if self.rules is None:
            return make_setup(model=model)
        if self.task is None:
            assert self._own is not None
            return Setup(model, self.rules, self._own.clock, self._own.name)
        starts = np.vstack([[step.state for step in steps if step.first] or steps[0].state, self._starts])
        timing = self.recorder.original(steps)
        assert timing is not None
        dt = timing.dt if self.task.dt is None else step_range(self.task.dt)
        rules = self._task_rules(self.task, model, starts, dt, timing.horizon)
        # The observation is the env's, whatever angles the fit has found.
        rules = replace(rules, observe=self.rules.observe, observation_limits=self.rules.observation_limits)
        if not self._has_vectors:
            rules = replace(rules, original=replace(timing, input_limits=rules.action_limits))
        repeats = self.recorder.stack.repeats > 1
        return Setup(model, rules, self._own.clock if self._own and not repeats else make_clock(rules))

    def policy(self, setup: Setup, actor: Actor, history: dict[str, Any]) -> Policy:
        """A policy that acts in the env's own spaces."""
        if setup.rules.original is None:
            actor = replace(actor, output=self.spaces.action_limits.tolist())
        return Policy._trained_on(setup, "svg", actor, history)

    @property
    def _has_vectors(self) -> bool:
        spaces = self.spaces.actions.space, self.spaces.observations.space
        return all(isinstance(space, gym.spaces.Box) and len(space.shape) == 1 for space in spaces)

    def _task_rules(
        self,
        task: Task,
        model: Surrogate | System,
        starts: np.ndarray,
        dt: tuple[float, float],
        horizon: float,
    ) -> Rules:
        """The user's task, with its gaps filled from the env."""
        defaults: dict[str, Any] = {
            "dt": dt,
            "start": lambda rng: starts[rng.integers(len(starts))],
            "action_limits": self._own.rules.action_limits if self._own else self.spaces.action_limits,
            "horizon": horizon if math.isfinite(horizon) else None,
        }
        if not self.recorder.reading.apart:
            bounds = self.spaces.observations.limits
            turns = [i for i in self.angles if np.abs(bounds[:, i]).max() < np.pi + 1e-3]
            is_angle = np.isin(np.arange(bounds.shape[1]), self.angles)
            defaults["state_limits"] = np.where(is_angle, [[-np.inf], [np.inf]], bounds)
            defaults["observe"] = lambda x: [wrap(x[i]) if i in turns else x[i] for i in range(len(x))]
        gaps = {name: value for name, value in defaults.items() if getattr(task, name) is None}
        return rules_for(replace(task, **gaps), model)
