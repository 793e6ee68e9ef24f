"""What is kept of the env that data came from, so that a twin can stand in for it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.compute.program import Program
from don_gym.data.spaces import Columns, action_columns, observation_columns


@dataclass(frozen=True, eq=False)
class Original:
    """An env's spaces and timing.

    Inside don_gym an action is a *unit action*: one number in [-1, 1] for each of the action's columns.
    ``to_unit`` and ``from_unit`` translate between those and the env's own actions.

    Attributes:
        dt: its shortest and its longest step, in seconds.
        horizon: its time limit in seconds, infinite if it has none.
        action_limits: (2, m), the values of the action's columns that -1 and 1 stand for.
        input_limits: (2, m), the model's inputs that they stand for. These differ only for don_gym's own
            envs, whose physical inputs are recorded.
        observe: the observation as a function of the state and the disturbances, where the two differ and
            the function is known.
    """

    name: str
    actions: Columns
    observations: Columns
    dt: tuple[float, float]
    horizon: float
    action_limits: np.ndarray
    input_limits: np.ndarray
    observe: Program | None = None

    @classmethod
    def of(
        cls,
        name: str,
        action_space: gym.Space,
        observation_space: gym.Space,
        *,
        dt: tuple[float, float],
        horizon: float = math.inf,
        actions: np.ndarray | None = None,
    ) -> "Original":
        """Check an env's spaces. Where its actions have no bound, the range of ``actions`` (N, m) serves."""
        columns = action_columns(action_space, name)
        seen = np.outer([-1.0, 1.0], np.ones(columns.size)) if actions is None else actions
        limits = np.where(np.isfinite(columns.limits), columns.limits, [seen.min(axis=0), seen.max(axis=0)])
        observations = observation_columns(observation_space, name)
        return cls(name, columns, observations, (float(dt[0]), float(dt[1])), float(horizon), limits, limits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Original) and self.pack() == other.pack()

    def __hash__(self) -> int:
        return hash((self.name, self.dt, self.horizon))

    def to_unit(self, action: Any) -> np.ndarray:
        """The unit actions (..., m) of the env's own. They are not clipped."""
        low, high = self.action_limits
        return (2 * self.actions.flatten(action) - low - high) / np.where(high > low, high - low, 1)

    def from_unit(self, action: Any) -> Any:
        """The env's own valid actions that are nearest to unit actions (..., m)."""
        low, high = self.action_limits
        unit = np.clip(self.snap(np.asarray(action, float)), -1, 1)
        return self.actions.unflatten((high + low) / 2 + (high - low) / 2 * unit)

    def snap(self, action: Any, xp: Any = np) -> Any:
        """Unit actions (..., m or more) in which each discrete choice is made: its best option is 1, the
        others -1."""
        if not self.actions.discrete:
            return action
        parts, at = [], 0
        for start, stop in self.actions.choices:
            scores = action[..., start:stop]
            best = (
                scores > 0 if stop - start == 1 else scores.argmax(-1)[..., None] == xp.arange(stop - start)
            )
            parts += [action[..., at:start], (2 * best - 1).astype(action.dtype)]
            at = stop
        return xp.concatenate([*parts, action[..., at:]], axis=-1)

    def pack(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "name": self.name,
            "actions": self.actions.pack(),
            "observations": self.observations.pack(),
            "dt": list(self.dt),
            "horizon": self.horizon if math.isfinite(self.horizon) else None,
            "action_limits": self.action_limits.tolist(),
            "input_limits": self.input_limits.tolist(),
            "observe": self.observe and asdict(self.observe),
        }

    @classmethod
    def unpack(cls, saved: Mapping[str, Any]) -> "Original":
        """The inverse of ``pack``."""
        return cls(
            name=saved["name"],
            actions=Columns.unpack(saved["actions"]),
            observations=Columns.unpack(saved["observations"]),
            dt=(saved["dt"][0], saved["dt"][1]),
            horizon=saved["horizon"] or math.inf,
            action_limits=np.array(saved["action_limits"], float),
            input_limits=np.array(saved["input_limits"], float),
            observe=saved["observe"] and Program.unpack(saved["observe"]),
        )
