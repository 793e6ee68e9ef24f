"""The spaces that an env shows. Inside, actions lie within ±1 and observations are flat."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Tuple

from don_gym.data.original import Original
from don_gym.data.spaces import Columns
from don_gym.envs.clock import Clock
from don_gym.envs.setup import Setup
from don_gym.errors import InputError


def with_clock(original: Original, clock: Clock) -> Original:
    """``original``, with one more action under ``agent_dt``, or one more observation under ``observe_dt``."""
    if clock.agent_dt:
        limits = np.c_[original.action_limits, [-1, 1]]
        return replace(original, actions=_with_dt(original.actions, -1, 1), action_limits=limits)
    if clock.observe_dt:
        return replace(original, observations=_with_dt(original.observations, 0, clock.longest))
    return original


def _with_dt(columns: Columns, low: float, high: float) -> Columns:
    """A vector gets one more entry, and a Dict the key "dt". Any other space becomes part of a Tuple."""
    space, dt = columns.space, Box(np.float32(low), np.float32(high), (1,))
    if _is_vector(space):
        assert isinstance(space, Box) and space.dtype is not None
        lows, highs = np.c_[[space.low, space.high], [dt.low, dt.high]].astype(space.dtype)
        space = Box(lows, highs, dtype=space.dtype.type)
    elif isinstance(space, Dict) and "dt" not in space.spaces:
        space = Dict([*space.spaces.items(), ("dt", dt)])
    else:
        space = Tuple([*(space.spaces if isinstance(space, Tuple) else [space]), dt])
    return replace(columns, space=space)


def _is_vector(space: gym.Space) -> bool:
    return isinstance(space, Box) and len(space.shape) == 1 and np.dtype(space.dtype).kind == "f"


class Spaces:
    """An env's own two spaces, and the way between their values and the kernel's arrays.

    A twin has the spaces of its original. Any other env has the kernel's, and nothing is converted.
    """

    def __init__(self, setup: Setup) -> None:
        self.action: gym.Space = setup.action_space()
        self.observation: gym.Space = setup.observation_space()
        self.original = original = setup.rules.original and with_clock(setup.rules.original, setup.clock)
        if original:
            # Copies, since each space holds its own generator.
            self.action, self.observation = (
                Columns.unpack(columns.pack()).space for columns in (original.actions, original.observations)
            )
            low, high = original.action_limits
            self._middle, self._gain = (high + low) / 2, 2 / np.where(high > low, high - low, 1)
        self._vector_actions = _is_vector(self.action)
        # The kernel has clipped its float32 values; in another precision they may round past a bound.
        shown: Any = self.observation
        self._cast_only = _is_vector(shown) and (
            shown.dtype == np.float32 or not (shown.bounded_below | shown.bounded_above).any()
        )

    def unit_actions(self, actions: Any, batch: tuple[int, ...] = ()) -> Any:
        """The kernel's actions, (k,) or (N, k), for one action or for a ``batch`` (N,) of them."""
        subject = "The actions" if batch else "The action"
        if self.original and not self._vector_actions:
            unit = self.original.to_unit(actions)
            if unit.shape[:-1] != batch:
                count = f"{batch[0]} values" if batch else "one value"
                raise InputError(f"{subject} must be {count} of {self.action}, not {actions!r}.")
            return unit
        shape = (*batch, *self.action.shape)  # type: ignore[misc]
        if getattr(actions, "shape", None) != shape and np.asarray(actions, object).shape != shape:
            raise InputError(f"{subject} must have shape {shape}, not {np.asarray(actions, object).shape}.")
        try:
            return (actions - self._middle) * self._gain if self.original else actions
        except TypeError:
            raise InputError(f"{subject} must hold numbers, not {actions!r}.") from None

    def shown(self, observations: np.ndarray) -> Any:
        """The env's own observations, for the kernel's (..., k). They may share its memory."""
        if not self.original:
            return observations
        if self._cast_only:
            return observations.astype(self.observation.dtype, copy=False)
        return self.original.observations.unflatten(observations)
