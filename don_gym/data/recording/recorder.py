"""Turns an env's steps into transitions, one step at a time. ``collect`` and ``agents.learn`` share it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from don_gym.data.original import Original
from don_gym.data.recording.probe import Probe, Result
from don_gym.data.recording.reading import Reading
from don_gym.data.recording.wrappers import Effect, analyse
from don_gym.data.spaces import action_columns, observation_columns
from don_gym.data.transitions import Transitions
from don_gym.errors import InputError

_KEEPS_TASK = (Effect.NOTHING, Effect.TIME_LIMIT, Effect.AUTORESET, Effect.VIDEO, Effect.ACTION_RANGE)


class Step(NamedTuple):
    """One step, ready for JSON."""

    state: list[float]
    input: list[float]
    """The actions, and then the disturbances."""
    dt: float
    next_state: list[float]
    reward: float
    terminated: bool = False
    truncated: bool = False
    first: bool = False
    """Whether it began an episode."""
    true_steps: int = 1
    observation: list[float] | None = None
    """The one after the step, if it is an unknown function of the state."""


class Recorder:
    """An env whose spaces and wrappers have been checked. Making one resets the env, but takes no step.

    Args:
        for_policy: the steps serve to learn a policy for the wrapped env, so its own observations and
            actions count. Otherwise a wrapper that spoils the observations is looked beneath.
        physical: whether ``info["state"]``, where there is one, is the state. By default it is, except
            for a policy on an env that is not ``own``.
        dt, state, disturbance: see ``collect``.

    Attributes:
        own: whether it is one of don_gym's envs, with its task unchanged by the wrappers.
        actions: the columns of its action space.
        action_limits: (2, k), their bounds; under ``ClipAction``, those beneath it.
        observation, state, over: the current observation and state, and whether the episode has ended.
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        seed: int | None = 0,
        for_policy: bool = False,
        physical: bool | None = None,
        dt: float | None = None,
        state: Callable[[Any], ArrayLike] | None = None,
        disturbance: Sequence[str | int] = (),
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"Expected a Gymnasium env or its id, not {type(env).__name__}.")
        core: Any = env.unwrapped
        self._core = core
        self.env, self.stack = env, analyse(env)
        self.name = core.spec.id if core.spec else type(core).__name__
        self._setup = core.setup if hasattr(core, "last_input") and hasattr(core, "setup") else None
        self.stack.check_steppable(self.name)
        self.actions = action_columns(env.action_space, self.name)
        self.action_limits = self._action_limits()

        hiding = self.stack.having(Effect.HIDES_STATE, *[Effect.HISTORY] * (self._setup is not None))
        if for_policy and hiding:
            raise InputError(
                f"Under {hiding[-1].name} the observations of {self.name} are no fixed function of its "
                "state, so a policy from a model would not fit them. Take that wrapper off"
                + (", or set its update_running_mean to False." if "Normalize" in hiding[-1].name else ".")
            )
        self._probe = Probe(env, self.stack, hiding[-1].wrapper.env if hiding else env, dt)
        observation, info = self._probe.reset(seed)
        self.own = (
            self._setup is not None
            and len(self.stack.having(*_KEEPS_TASK, Effect.UNKNOWN)) == len(self.stack.layers)
            and self._shows_core_observation()
        )
        physical = (self.own or not for_policy) if physical is None else physical
        if self._setup and not physical and (self._setup.clock.agent_dt or self._setup.clock.observe_dt):
            raise InputError(
                f"Wrappers change the task of {self.name}, which cannot be learned together with agent_dt or "
                "observe_dt. Take the wrappers off."
            )
        self._must_stay_own = for_policy and physical and self.own and self.stack.having(Effect.UNKNOWN)
        self._physical_input = physical and hasattr(core, "last_input")
        self.reading = Reading.of(
            self.name, self._probe.reads, (observation, info), physical, state, disturbance
        )
        self._observe = self.reading.observe
        """The observation as a Program of the state and the disturbances, if that is known."""
        if self._setup and self.reading.source == "info" and self._shows_core_observation():
            changed = self.reading.moved or self.stack.having(Effect.OBSERVATION)
            self._observe = None if changed else self._setup.rules.observe
        self._look(observation, info)
        self.over, self._first = False, True

    def _action_limits(self) -> np.ndarray:
        limits = self.actions.limits
        for layer in self.stack.having(Effect.ACTION_RANGE, Effect.ACTION):
            if layer.effect is Effect.ACTION or np.isfinite(limits).all():
                break
            limits = action_columns(layer.wrapper.env.action_space, self.name).limits
        return limits

    def _shows_core_observation(self) -> bool:
        shown = self._probe.core_calls[-1][1][0]
        return shown is self._probe.seen or np.array_equal(shown, self._probe.seen)

    def _look(self, observation: Any, info: dict[str, Any]) -> None:
        self.observation = observation
        self.state, self._disturbance = self.reading.read(observation, self._probe.seen, info)

    def reset(self, seed: int | None = None) -> None:
        """Start an episode."""
        self._look(*self._probe.reset(seed))
        self.over, self._first = False, True

    def step(self, action: Any) -> Step:
        """Take one step with an action of the env's own space."""
        before, disturbance, first = self.state, self._disturbance, self._first
        result = self._probe.step(action)
        if self._must_stay_own:
            self._check_still_own(result)
        self._look(result.observation, result.info)
        self.over, self._first = result.terminated or result.truncated, False
        if self._physical_input:
            applied = np.array(self._core.last_input, float)
        else:
            shape = self.env.action_space.shape
            sent = result.action if shape is None else np.reshape(result.action, shape)
            applied = np.clip(self.actions.flatten(sent), *self.action_limits)
        shown = self.reading.observations if self._observe is None and self.reading.apart else None
        return Step(
            before.tolist(),
            [*applied.tolist(), *disturbance.tolist()],
            result.dt,
            self.state.tolist(),
            result.reward,
            result.terminated,
            result.truncated,
            first,
            result.true_steps,
            shown.flatten(self._probe.seen).tolist() if shown else None,
        )

    def _check_still_own(self, result: Result) -> None:
        """What a user's own wrapper does shows only in its steps."""
        taken, (_, reward, *_) = self._probe.core_calls[-1]
        rescaled = self.stack.having(Effect.ACTION_RANGE) or not taken
        same_action = rescaled or np.allclose(
            self.actions.flatten(taken[0]), self.actions.flatten(result.action)
        )
        if not (
            result.true_steps == 1
            and same_action
            and self._shows_core_observation()
            and result.reward == reward
        ):
            names = " or ".join(layer.name for layer in self.stack.having(Effect.UNKNOWN))
            raise InputError(
                f"The wrapper {names} changes what {self.name} takes, shows or pays. To make that known, "
                "derive it from ActionWrapper, ObservationWrapper or RewardWrapper, or use RepeatAction."
            )

    def sample_starts(self, count: int, seed: int) -> np.ndarray:
        """(count, n), the states after that many resets, which cost no step. Call ``reset`` afterwards."""
        starts = []
        for key in np.random.default_rng([seed, 2]).integers(2**31, size=count).tolist():
            # Beneath the wrappers that keep statistics, unless the state is read from their output.
            layer = self.env if self.reading.source == "function" else self._probe.reads
            observation, info = layer.reset(seed=key)
            starts.append(self.reading.read(observation, observation, info)[0])
        return np.reshape(starts, (count, len(self.state)))

    @property
    def resets_are_free(self) -> bool:
        """Whether the env is known to be a simulation, and no wrapper records its resets."""
        simulated = self._setup or type(self.env.unwrapped).__module__.startswith("gymnasium.envs.")
        shown = self.stack.having(Effect.VIDEO) or self.env.render_mode == "human"
        return bool(simulated) and not shown

    def original(self, steps: Sequence[Step]) -> Original | None:
        """The env's spaces and timing, or None if its observations cannot be modelled."""
        if self.reading.observations is None:
            return None
        actions, observations = self.env.action_space, self.reading.observations.space
        limits = self.action_limits
        if self._physical_input and self._setup:
            if self.stack.having(Effect.ACTION):
                actions = self.env.unwrapped.action_space
                limits = action_columns(actions).limits
            # A twin takes agent_dt and observe_dt itself, so their entries are left out.
            beneath = self._setup.rules.original
            if self._setup.clock.agent_dt:
                actions, limits = beneath.actions.space if beneath else _without_last(actions), limits[:, :-1]
            if self._setup.clock.observe_dt and self._observe is not None:
                observations = beneath.observations.space if beneath else _without_last(observations)
        sent = np.array([step.input[: limits.shape[1]] for step in steps])
        limits = np.where(np.isfinite(limits), limits, [sent.min(axis=0), sent.max(axis=0)])
        inputs = self._setup.rules.action_limits if self._physical_input and self._setup else limits
        shown = observation_columns(observations)
        seen = np.array([step.observation or step.next_state for step in steps])
        if seen.shape[1] == shown.size and (steps[0].observation or not self.reading.apart):
            shown = shown.holding(seen)
        return Original(
            self.name,
            action_columns(actions),
            shown,
            self._step_range(steps),
            self._horizon(steps),
            limits,
            inputs,
            self._observe,
        )

    def _step_range(self, steps: Sequence[Step]) -> tuple[float, float]:
        if self._setup and not self._setup.clock.function and not self.stack.having(Effect.UNKNOWN):
            return self._setup.clock.low * self.stack.repeats, self._setup.clock.high * self.stack.repeats
        whole = [step for step in steps if not (step.terminated or step.truncated)] or steps
        return min(step.dt for step in whole), max(step.dt for step in whole)

    def _horizon(self, steps: Sequence[Step]) -> float:
        true_dt = math.fsum(step.dt for step in steps) / sum(step.true_steps for step in steps)
        stated = min(self.stack.time_limit * true_dt, self._setup.clock.horizon if self._setup else math.inf)
        if math.isfinite(stated) and max(step.true_steps for step in steps) <= self.stack.repeats:
            return float(f"{stated:.12g}")
        lengths, elapsed = [], 0.0
        for step in steps:  # an env or a wrapper that keeps time by itself
            elapsed = step.dt + elapsed * (not step.first)
            lengths += [elapsed] * step.truncated
        return float(f"{max(lengths, default=stated):.12g}")

    def transitions(self, steps: Sequence[Step], starts: ArrayLike | None = None) -> Transitions:
        """``steps`` in the form that models are fitted to, with ``starts`` (k, n) beside their own."""
        column = dict(zip(Step._fields, map(list, zip(*steps, strict=True)), strict=True))
        state, reached, inputs = (np.array(column[name], float) for name in ("state", "next_state", "input"))
        core = self.env.unwrapped
        disturbances = (*getattr(core, "disturbance_names", ()),) * self._physical_input
        disturbances += self.reading.disturbance_names
        m = inputs.shape[1] - len(disturbances)
        named = tuple(getattr(core, "action_names", ()))
        if not self._physical_input and (self._setup or len(named) != m):
            named = self.actions.names
        starts = np.vstack(
            [state[column["first"]], np.reshape([] if starts is None else starts, (-1, state.shape[1]))]
        )
        data = Transitions(
            state,
            inputs[:, :m],
            column["dt"],
            reached,
            limits=self.reading.limits(reached),
            state_names=self.reading.state_names,
            action_names=named,
            disturbance=inputs[:, m:],
            disturbance_names=disturbances,
            notes=self._notes(),
            terminated=column["terminated"],
            truncated=column["truncated"],
            starts=starts if len(starts) else None,
            observation=None if None in column["observation"] else column["observation"],
            original=self.original(steps),
        )
        if not np.isfinite(column["reward"]).all():
            return replace(
                data, notes=(*data.notes, f"{self.name}: left out the rewards: some are not finite.")
            )
        return replace(data, reward=np.array(column["reward"]))

    def _notes(self) -> list[str]:
        beneath = [Effect.HIDES_STATE, Effect.REWARD_DRIFT, Effect.STICKY]
        beneath += [Effect.HISTORY] * (self._setup is not None) + [Effect.ACTION] * self._physical_input
        notes = [
            f"{self.name}: recorded what happens beneath {layer.name}, so a twin needs that wrapper too."
            for layer in self.stack.having(*beneath)
        ]
        if not self._setup and any("Stack" in layer.name for layer in self.stack.having(Effect.HISTORY)):
            notes.append(f"{self.name}: stacked observations hold only at the env's own dt.")
        if self.reading.observations is None:
            notes.append(f"{self.name}: its observations cannot be modelled, so a twin shows the state.")
        return notes


def _without_last(space: Any) -> gym.spaces.Box:
    return gym.spaces.Box(space.low[:-1], space.high[:-1], dtype=space.dtype)
