"""Anyone's policy as one that takes flat observations and gives unit actions, or the reason why not."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.agents.policies.policy import Policy
from don_gym.data.spaces import Columns, action_columns
from don_gym.envs.setup import Setup
from don_gym.envs.spaces import Spaces
from don_gym.errors import InputError


def acting_on(setup: Setup, policy: Any, name: str) -> Any:
    """``policy``, ready for ``run_episodes``. The ends of its action range stand for those of the env's."""
    if isinstance(policy, Policy):
        _check_trained_for(policy, setup, name)
        return policy
    if not hasattr(policy, "predict"):
        raise InputError(
            f"compare takes a Policy, a Stable-Baselines3 model or None, not {type(policy).__name__}. "
            "agents.load opens a saved policy."
        )
    spaces = Spaces(setup)
    for kind, needed in (("observation_space", spaces.observation), ("action_space", spaces.action)):
        given = getattr(policy, kind, needed)
        if not alike(given, needed):
            shapes = given.shape != needed.shape
            raise InputError(
                f"The policy's {kind} {f'has shape {given.shape}' if shapes else f'is {given}'}, but that of "
                f"{name} {f'has {needed.shape}' if shapes else f'is {needed}'}. "
                "Pass the env_kwargs or the wrapped env that it was trained with."
            )
    actions = action_columns(getattr(policy, "action_space", spaces.action), "the policy")
    usual = spaces.original.action_limits if spaces.original else Columns(spaces.action).limits
    limits = np.where(np.isfinite(actions.limits), actions.limits, usual)
    return _Foreign(policy, spaces, actions, limits, getattr(policy, "get_vec_normalize_env", lambda: None)())


def alike(first: gym.Space, second: gym.Space) -> bool:
    """Whether two spaces differ at most in their bounds and their precision."""
    ours, theirs = Columns(first), Columns(second)
    return first.shape == second.shape and (ours.names, ours.choices) == (theirs.names, theirs.choices)


def _check_trained_for(policy: Policy, setup: Setup, name: str) -> None:
    ours, theirs = policy.rules, setup.rules
    if ours.original and theirs.original:
        same = all(
            alike(getattr(ours.original, kind).space, getattr(theirs.original, kind).space)
            for kind in ("observations", "actions")
        )
    else:
        same = ours.observe == theirs.observe and np.array_equal(ours.action_limits, theirs.action_limits)
    if ours is not theirs and (policy.task != setup.name if policy.task else not same):
        trained = policy.task or (ours.original.name if ours.original else "another task")
        raise InputError(f"This policy was trained for {trained}, not {name}.")
    for option in ("agent_dt", "observe_dt"):
        if (value := getattr(policy.clock, option)) != getattr(setup.clock, option):
            raise InputError(f"This policy was trained with {option}={value}, and needs the same here.")


@dataclass(frozen=True, eq=False)
class _Foreign:
    """An agent in its own spaces, behind the ``VecNormalize`` that it was trained with, if any."""

    agent: Any
    spaces: Spaces
    actions: Columns
    limits: np.ndarray
    normaliser: Any

    def predict(self, observation: np.ndarray, **arguments: Any) -> tuple[np.ndarray, Any]:
        shown = self.spaces.shown(observation)
        shown = shown if self.normaliser is None else self.normaliser.normalize_obs(shown)
        action, state = self.agent.predict(shown, **arguments)
        if self.actions.space.shape is not None:
            action = np.reshape(action, (len(observation), *self.actions.space.shape))
        low, high = self.limits
        return (2 * self.actions.flatten(action) - low - high) / np.where(high > low, high - low, 1), state
