"""Transitions from any Gymnasium env."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from don_gym.data.recording.recorder import Recorder
from don_gym.data.recording.vector import FromStableBaselines, record_vector
from don_gym.data.transitions import Transitions
from don_gym.errors import InputError, whole

RESETS = 256


def collect(
    env: gym.Env | gym.vector.VectorEnv | str,
    steps: int = 200,
    *,
    seed: int = 0,
    policy: Any = None,
    dt: float | None = None,
    state: Callable[[Any], ArrayLike] | None = None,
    disturbance: Sequence[str | int] = (),
    resets: int | None = None,
) -> Transitions:
    """Take ``steps`` steps of an env, resetting it whenever an episode ends.

    The result also keeps the rewards, the ends, the starts, the spaces and the time limit, from which
    ``fit`` makes a twin. Its ``notes`` name any wrapper that had to be looked beneath.

    Args:
        env: an env, its id, or a vector env, whose envs share the steps.
        policy: anything with SB3's ``predict``, or a function of the observation. Random actions by default.
        dt: the step of an env that reports no ``info["dt"]``. By default its ``dt`` attribute, or 1.
        state: turns an observation into a state. By default ``info["state"]``, or the observation itself.
        disturbance: the inputs that are measured but not set: columns of the state by name or index, keys
            of a Dict observation, or keys of ``info``.
        resets: how many more starts of a single env to sample, by resets without a step. By default 256 for
            an id and for the simulations of Gymnasium and don_gym, and none for what may be a real rig.
    """
    steps, seed = whole("steps", steps), whole("seed", seed, 0)
    options: dict[str, Any] = {"dt": dt, "state": state, "disturbance": disturbance}
    if isinstance(env, str):
        with make_env(env) as made:
            return collect(
                made, steps, seed=seed, policy=policy, resets=RESETS if resets is None else resets, **options
            )
    resets = None if resets is None else whole("resets", resets, 0)
    env = _as_gymnasium(env)
    if isinstance(env, gym.vector.VectorEnv):
        recorder, rows = record_vector(env, steps, _actor(env.action_space, policy, seed), seed, options)
        return recorder.transitions(rows)
    recorder = Recorder(env, seed=seed, **options)
    act, rows = _actor(env.action_space, policy, seed), []
    for _ in range(steps):
        if recorder.over:
            recorder.reset()
        rows.append(recorder.step(act(recorder.observation)))
    resets = RESETS * recorder.resets_are_free if resets is None else resets
    return recorder.transitions(rows, recorder.sample_starts(resets, seed))


def make_env(env_id: str, **arguments: Any) -> gym.Env:
    """``gym.make``, with an unknown id or a missing package as an ``InputError``."""
    try:
        return gym.make(env_id, **arguments)
    except (gym.error.Error, ImportError) as error:
        raise InputError(f"Cannot make the env {env_id!r}: {error}") from None


def _as_gymnasium(env: Any) -> gym.Env | gym.vector.VectorEnv:
    return FromStableBaselines(env) if hasattr(env, "env_is_wrapped") else env


def _actor(space: gym.Space, policy: Any, seed: int) -> Callable[[Any], Any]:
    if policy is None:
        space = deepcopy(space)
        # Not the env's own seed, or the actions would repeat the numbers that drew its start.
        space.seed(int(np.random.default_rng([seed, 1]).integers(2**31)))
        return lambda _: space.sample()
    if hasattr(policy, "predict"):
        return lambda observation: policy.predict(observation, deterministic=True)[0]
    if not callable(policy):
        raise InputError(f"policy must have a predict method or be a function, not {type(policy).__name__}.")
    return policy
