"""Where an env's state and measured disturbances are found: in its observation, or in its info."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from don_gym.compute.program import Program
from don_gym.data.spaces import Columns, observation_columns
from don_gym.errors import InputError, finite, unknown


@dataclass(frozen=True, eq=False)
class Reading:
    """How to read one env.

    Attributes:
        source: of the columns: a user's function of the observation, ``info["state"]``, or the observation.
        observations: the observation's columns, or None for images and the like.
        names, bounds: of the source's columns, where they are known.
        moved: the source's columns that are disturbances. The others are the state.
        info_keys: the entries of ``info`` that are disturbances, with their sizes.
    """

    source: Literal["function", "info", "observation"]
    convert: Callable[[Any], ArrayLike] | None
    observations: Columns | None
    names: tuple[str, ...]
    bounds: np.ndarray | None
    moved: tuple[int, ...] = ()
    info_keys: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(
        cls,
        name: str,
        env: gym.Env,
        first: tuple[Any, dict[str, Any]],
        physical: bool,
        convert: Callable[[Any], ArrayLike] | None,
        disturbance: Sequence[str | int],
    ) -> "Reading":
        """Decide from the observation and info of a first reset. ``collect`` describes the arguments."""
        observation, info = first
        reported = physical and np.asarray(info.get("state", "")).dtype.kind in "fiu"
        try:
            observations = observation_columns(env.observation_space, name)
        except InputError:
            if convert is None and not reported:
                raise
            observations = None
        if convert is not None:
            reading = cls("function", convert, observations, _numbered(convert(observation)), None)
        elif reported:
            names = tuple(getattr(env.unwrapped, "state_names", ())) or _numbered(info["state"])
            reading = cls("info", None, observations, names, getattr(env.unwrapped, "state_limits", None))
        else:
            assert observations is not None
            reading = cls("observation", None, observations, observations.names, observations.limits)
        return reading._with_disturbances(disturbance, info)

    def _with_disturbances(self, wanted: Sequence[str | int], info: dict[str, Any]) -> "Reading":
        moved, keys = [], []
        for entry in dict.fromkeys([wanted] if isinstance(wanted, str | int) else wanted):
            found = [
                i
                for i, name in enumerate(self.names)
                if entry in (i, name) or name.startswith((f"{entry}[", f"{entry}."))
            ]
            if found:
                moved += found
            elif isinstance(entry, str) and entry in info:
                keys.append((entry, finite(f"info[{entry!r}]", info[entry]).size))
            else:
                raise unknown("disturbance", entry, [*self.names, *info])
        if len(set(moved)) == len(self.names):
            raise InputError("Every column is named as a disturbance, so no state is left.")
        return replace(self, moved=tuple(dict.fromkeys(moved)), info_keys=tuple(keys))

    @cached_property
    def _kept(self) -> list[int]:
        return [i for i in range(len(self.names)) if i not in self.moved]

    @property
    def state_names(self) -> tuple[str, ...]:
        """One for each column of the state."""
        return tuple(self.names[i] for i in self._kept)

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        """One for each column of the disturbances."""
        listed = (key if size == 1 else f"{key}[{i}]" for key, size in self.info_keys for i in range(size))
        return (*(self.names[i] for i in self.moved), *listed)

    @property
    def apart(self) -> bool:
        """Whether the state is something other than the observation."""
        return self.source != "observation"

    @cached_property
    def observe(self) -> Program | None:
        """What puts the observation together again, if disturbances were taken out of it."""
        if self.apart or not self.moved:
            return None
        order = np.argsort([*self._kept, *self.moved]).tolist()
        return Program(len(self._kept) + len(self.disturbance_names), (), tuple(order))

    def read(self, outer: Any, seen: Any, info: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The state and the disturbances. A user's function gets the ``outer`` observation."""
        try:
            if self.convert is not None:
                found = self.convert(outer)
            elif self.source == "info":
                found = info["state"]
            else:
                assert self.observations is not None
                found = self.observations.flatten(seen)
            listed = [np.ravel(info[key]) for key, _ in self.info_keys]
        except KeyError as error:
            raise InputError(f"The env gave {error} at its first reset, but not at a later step.") from None
        columns = finite("The env's state", found).ravel()
        return columns[self._kept], np.concatenate([columns[list(self.moved)], *listed])

    def limits(self, reached: np.ndarray) -> np.ndarray | None:
        """The state's hard stops (2, n). A bound of the observations that the env itself passes is none."""
        if self.bounds is None:
            return None
        bounds = np.asarray(self.bounds, float)[:, self._kept]
        held = np.stack([reached.min(axis=0) >= bounds[0], reached.max(axis=0) <= bounds[1]])
        return bounds if self.apart else np.where(held, bounds, [[-np.inf], [np.inf]])


def _numbered(state: ArrayLike) -> tuple[str, ...]:
    return tuple(f"x{i}" for i in range(np.size(state)))
