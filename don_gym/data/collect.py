"""Transitions from any Gymnasium env."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from don_gym.data.transitions import Transitions
from don_gym.errors import InputError, positive, whole


def state_of(
    env: gym.Env, observation: Any, info: dict[str, Any], convert: Callable[[Any], ArrayLike] | None = None
) -> np.ndarray:
    """The physical state (n,): ``convert(observation)``, else ``info["state"]``, else the observation."""
    if convert is not None:
        return np.array(convert(observation), float).ravel()
    return np.array(
        info["state"] if "state" in info else gym.spaces.flatten(env.observation_space, observation), float
    )


def input_of(env: gym.Env, action: Any) -> np.ndarray:
    """The physical input (m,) of the step that ``action`` has just made."""
    if hasattr(env.unwrapped, "last_input"):
        return np.array(env.unwrapped.last_input, float)
    if isinstance(env.action_space, gym.spaces.Box):
        return np.clip(action, env.action_space.low, env.action_space.high).astype(float).ravel()
    return np.array(action, float).ravel()


def dt_of(env: gym.Env, info: dict[str, Any], dt: float | None = None) -> float:
    """The length of the step just made: ``info["dt"]``, else ``dt``, else the env's own, else 1."""
    own = getattr(env.unwrapped, "dt", getattr(env.unwrapped, "tau", 1.0))
    return float(info.get("dt", own if dt is None else dt))


def collect(
    env: gym.Env | str,
    steps: int = 200,
    *,
    seed: int = 0,
    policy: Any = None,
    dt: float | None = None,
    state: Callable[[Any], ArrayLike] | None = None,
) -> Transitions:
    """Take ``steps`` steps of an env, resetting it whenever an episode ends.

    Args:
        policy: anything with SB3's ``predict``, or a function of the observation. Random actions by default.
        dt: the step of an env that reports no ``info["dt"]``. By default its ``dt`` attribute, or 1.
        state: turns an observation into a state. By default ``info["state"]``, or the observation itself.
    """
    if isinstance(env, str):
        with gym.make(env) as made:
            return collect(made, steps, seed=seed, policy=policy, dt=dt, state=state)
    if not isinstance(env, gym.Env):
        raise InputError(f"collect takes one Gymnasium env or its id, not {type(env).__name__}.")
    steps, dt = whole("steps", steps), None if dt is None else positive("dt", dt)
    space = deepcopy(env.action_space)
    # Not the env's own seed, or the actions would repeat the numbers that drew its start.
    space.seed(int(np.random.default_rng([whole("seed", seed, 0), 1]).integers(2**31)))

    def act(observation: Any) -> Any:
        if policy is None:
            return space.sample()
        return (
            policy.predict(observation, deterministic=True)[0]
            if hasattr(policy, "predict")
            else policy(observation)
        )

    rows = []
    observation, info = env.reset(seed=seed)
    for left in reversed(range(steps)):
        before, action = state_of(env, observation, info, state), act(observation)
        observation, _, terminated, truncated, info = env.step(action)
        rows.append(
            (before, input_of(env, action), dt_of(env, info, dt), state_of(env, observation, info, state))
        )
        if (terminated or truncated) and left:
            observation, info = env.reset()

    core: Any = env.unwrapped
    described: dict[str, Any] = {"action_names": getattr(core, "action_names", ())}
    if state is None and "state" in info:
        described |= {
            "state_names": getattr(core, "state_names", ()),
            "limits": getattr(core, "state_limits", None),
        }
    elif state is None and isinstance(env.observation_space, gym.spaces.Box):
        limits = np.stack([env.observation_space.low.ravel(), env.observation_space.high.ravel()])
        # A bound that the env itself passes is no hard stop.
        reached = np.array([row[3] for row in rows])
        held = np.stack([reached.min(axis=0) >= limits[0], reached.max(axis=0) <= limits[1]])
        described["limits"] = np.where(held & (np.abs(limits) < 1e30), limits, [[-np.inf], [np.inf]])
    states, actions, dts, reached = map(np.array, zip(*rows, strict=True))
    return Transitions(states, actions, dts, reached, **described)
