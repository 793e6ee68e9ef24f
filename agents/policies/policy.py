"""The one kind of policy that every algorithm returns, and its file."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from don_gym.agents.policies.actor import Actor, stretch
from don_gym.agents.policies.forecast import forecast_table
from don_gym.archive import FORMAT_VERSION, write_archive
from don_gym.data.original import Original
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import TIMING, Clock
from don_gym.envs.rules import Rules
from don_gym.envs.setup import Setup
from don_gym.envs.spaces import with_clock
from don_gym.errors import InputError, finite
from don_gym.files import PathLike, claim

FILE_NAME = "policy.safetensors"


class Strategy(Protocol):
    """What chooses the actions: an ``Actor``, a planner, or PID loops."""

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]: ...


@dataclass(eq=False, repr=False)
class Policy:
    """A controller, with the normalisation, the timing, the task and the model that it was trained with.

    Attributes:
        algo: the algorithm that made it.
        task: the built-in task's name, or None for a user's.
        model: the surrogate that it was trained on, or None for a true env.
        history: JSON-ready records of its training. "curve" lists {"steps", "seconds", "return"} points.

    The other fields are internal.
    """

    algo: str
    controller: Any
    task: str | None
    model: Surrogate | None
    rules: Rules
    clock: Clock
    history: dict[str, Any] = field(default_factory=dict)
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @classmethod
    def _trained_on(cls, setup: Setup, algo: str, controller: Strategy, history: dict[str, Any]) -> "Policy":
        model = setup.model if isinstance(setup.model, Surrogate) else None
        return cls(algo, controller, setup.name, model, setup.rules, setup.clock, history)

    def __repr__(self) -> str:
        return f"Policy(algo={self.algo!r}, task={self.task!r}, env_kwargs={self.env_kwargs})"

    @property
    def env_kwargs(self) -> dict[str, Any]:
        """The timing that it was trained with, as arguments for ``gym.make``."""
        clock = self.clock
        dt = clock.function or (clock.low if clock.low == clock.high else (clock.low, clock.high))
        return {name: dt if name == "dt" else getattr(clock, name) for name in TIMING}

    @cached_property
    def _original(self) -> Original | None:
        """For a policy trained on a twin, the spaces that it shares with the original."""
        return self.rules.original and with_clock(self.rules.original, self.clock)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        forecast: Any = None,
    ) -> tuple[Any, Any]:
        """SB3's signature: float32 actions for one observation (d,) or many (N, d), and a state.

        A policy from a twin takes the original env's own observations, and gives valid actions of its space.
        A planner's state is its last plan, which it improves on if you pass it back, and that of PID
        loops is their integrals. Networks have none. ``forecast`` is for mpc, as in ``Controller.step``.
        """
        original, size = self._original, len(self.rules.observe.outputs) + self.clock.observe_dt
        seen = finite(
            "The observation", original.observations.flatten(observation) if original else observation
        )
        if seen.ndim not in (1, 2) or seen.shape[-1] != size:
            raise InputError(
                f"This policy takes observations of shape ({size},) or (N, {size}), not {seen.shape}. "
                "Make the env with **policy.env_kwargs."
            )
        model, tracked = self.model, self.rules.tracked
        names = (*model.disturbance_names, *(model.state_names[i] for i in tracked)) if model else ()
        ahead = forecast_table(forecast, names)
        action, state = self._decide(np.atleast_2d(seen), state, episode_start, deterministic, ahead)
        action = action if seen.ndim == 2 else action[0]
        if original:
            return original.from_unit(action), state
        shown = getattr(self.controller, "output", None)
        return np.asarray(action if shown is None else stretch(action, shown), np.float32), state

    def _decide(
        self,
        seen: np.ndarray,
        state: Any,
        episode_start: Any,
        deterministic: bool = True,
        forecast: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """Unit actions (N, k) for flat observations (N, d), and the next state."""
        if isinstance(self.controller, Actor):
            return self.controller.unit_actions(seen, None if deterministic else self._rng), None
        return self.controller.plan(seen, state, episode_start, forecast)

    def to_input(self, action: Any) -> np.ndarray:
        """The physical inputs (..., m) that actions from ``predict`` stand for."""
        if self._original:
            return self.rules.to_input(self._original.to_unit(action))
        chosen, shown = finite("The action", action), getattr(self.controller, "output", None)
        size = self.rules.action_limits.shape[1] + self.clock.agent_dt
        if chosen.shape[-1:] != (size,):
            raise InputError(f"This policy's actions have shape (..., {size}), not {chosen.shape}.")
        if shown is not None:  # a learned policy acts in its env's own range
            low, high = np.asarray(shown)
            chosen = (2 * chosen - low - high) / (high - low)
        return self.rules.to_input(chosen)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write ``policy.safetensors`` into ``folder``, which ``agents.load`` reads. Returns the folder."""
        parts = {"controller": self.controller.pack(), "rules": self.rules.pack()}
        if self.model is not None:
            parts["model"] = self.model._pack()
        # A dt function is code, so it is not saved; the task's usual range stands in for it.
        clock = {name: value for name, value in vars(self.clock).items() if name != "function"}
        header = {"algo": self.algo, "task": self.task, "clock": clock, "history": self.history}
        header |= {name: part[0] for name, part in parts.items()}
        arrays = {f"{name}/{key}": array for name, part in parts.items() for key, array in part[1].items()}
        path = claim(Path(folder) / FILE_NAME, overwrite=overwrite)
        return write_archive(path, "policy", FORMAT_VERSION, header, arrays).parent
