"""Steps a wrapped env while watching what happens beneath its wrappers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import wraps
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from don_gym.data.recording.wrappers import Effect, Stack
from don_gym.errors import positive


class Result(NamedTuple):
    """One step of a wrapped env."""

    observation: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]
    action: Any
    """The one that took effect, which under ``StickyAction`` may be an earlier one."""
    reward: float
    """From beneath any wrapper that makes its scale drift."""
    dt: float
    true_steps: int


class Probe:
    """Counts true steps, adds up their lengths, and reads the observation and reward where they are sound.

    The wrappers are left as they are: the watch lasts only for each call.

    Args:
        reads: the layer whose observations are kept in ``seen``.
        dt: the step of an env that reports no ``info["dt"]``. By default its ``dt`` or ``tau``, or 1.
    """

    def __init__(self, env: gym.Env, stack: Stack, reads: gym.Env, dt: float | None = None) -> None:
        self.env, self.stack, self.reads = env, stack, reads
        self._dt = None if dt is None else positive("dt", dt) / stack.repeats
        drifting = stack.having(Effect.REWARD_DRIFT)
        self._pays = drifting[-1].wrapper.env if drifting else env
        self._sticky = [layer.wrapper for layer in stack.having(Effect.STICKY)]
        self._applied: Any = None
        self.seen: Any = None
        self.core_calls: list[tuple[Any, Any]] = []
        """The arguments and results of the unwrapped env in the last reset or step."""

    @property
    def true_dt(self) -> float:
        """The length of a true step that reports none."""
        core = self.env.unwrapped
        stated = (getattr(core, name, None) for name in ("dt", "tau"))
        own = next((value for value in stated if isinstance(value, int | float | np.number)), 1.0)
        return float(own) if self._dt is None else self._dt

    def reset(self, seed: int | None = None) -> tuple[Any, dict[str, Any]]:
        """The wrapped env's own ``reset``."""
        with ExitStack() as watches:
            self.core_calls, read = (
                watches.enter_context(_watch(layer, "reset")) for layer in (self.env.unwrapped, self.reads)
            )
            observation, info = self.env.reset(seed=seed)
        self.seen, self._applied = read[-1][1][0], None
        return observation, info

    def step(self, action: Any) -> Result:
        """One step of the wrapped env."""
        before = [deepcopy(wrapper.last_action) for wrapper in self._sticky]
        with ExitStack() as watches:
            self.core_calls, read, paid = (
                watches.enter_context(_watch(layer, "step"))
                for layer in (self.env.unwrapped, self.reads, self._pays)
            )
            observation, _, terminated, truncated, info = self.env.step(deepcopy(action))
        now = (wrapper.last_action for wrapper in self._sticky)
        if self._applied is None or not any(map(_same, before, now)):
            self._applied = deepcopy(action)
        self.seen, count = read[-1][1][0], max(len(self.core_calls), 1)
        reported = [result[4]["dt"] for _, result in self.core_calls if "dt" in result[4]]
        if count > 1 and reported:
            dt = sum(reported)
        elif "dt" in info:  # a wrapper that Gymnasium does not ship is trusted to report its whole step
            dt = info["dt"] * min(count, self.stack.repeats)
        else:
            dt = self.true_dt * (count if self._dt is None else min(count, self.stack.repeats))
        reward = sum(float(np.sum(result[1])) for _, result in paid)
        ends = bool(terminated), bool(truncated)
        return Result(observation, *ends, info, self._applied, reward, positive("The env's dt", dt), count)


def _same(first: Any, second: Any) -> bool:
    return data_equivalence(first, second, exact=True)


@contextmanager
def _watch(layer: Any, method: str) -> Iterator[list[tuple[Any, Any]]]:
    """Collect the arguments and the results of every call of one layer's method."""
    calls: list[tuple[Any, Any]] = []
    inner, shadowed = getattr(layer, method), method in vars(layer)

    @wraps(inner)  # Gymnasium's checker reads the signature
    def watched(*arguments: Any, **options: Any) -> Any:
        result = inner(*arguments, **options)
        calls.append((arguments, result))
        return result

    setattr(layer, method, watched)
    try:
        yield calls
    finally:
        if shadowed:
            setattr(layer, method, inner)
        else:
            delattr(layer, method)
