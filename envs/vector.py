"""Gymnasium's vector form of the envs: one compiled call a step."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from don_gym.envs.rendering import Screen, render_metadata
from don_gym.envs.setup import make_setup
from don_gym.envs.signals.schedules import refuse_as_options
from don_gym.envs.spaces import Spaces
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.batch import Batch
from don_gym.errors import InputError, unknown, whole

_MODES = {
    AutoresetMode.NEXT_STEP: layout.NEXT_STEP,
    AutoresetMode.SAME_STEP: layout.SAME_STEP,
    AutoresetMode.DISABLED: layout.STEP,
}


class VectorEnv(gym.vector.VectorEnv):
    """What ``gym.make_vec`` makes: envs that each have their own dt and clock.

    It takes the arguments of ``Env``, ``autoreset_mode``, ``max_episode_steps`` and ``threads``, the number
    of cores to step on, which changes no result. Env i under ``reset(seed=s)`` equals a single env under seed
    s + i. ``reset`` takes the options "state" and "input", each one row or N, and "reset_mask".
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        threads: int = 1,
        **arguments: Any,
    ) -> None:
        self.setup, self.num_envs = make_setup(**arguments), whole("num_envs", num_envs)
        try:
            mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self.render_mode = render_mode
        self.metadata = render_metadata(self.setup, render_mode, ["rgb_array"]) | {"autoreset_mode": mode}
        self._spaces = Spaces(self.setup)
        self.single_action_space, self.single_observation_space = (
            self._spaces.action,
            self._spaces.observation,
        )
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        steps = None if max_episode_steps == -1 else max_episode_steps  # Gymnasium's word for no limit
        self._batch = Batch(self.setup, num_envs, threads=threads, max_steps=steps)
        self._mode, self._all = _MODES[mode], np.ones(num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start every env, or those of ``options["reset_mask"]``."""
        seeds = range(int(seed), int(seed) + self.num_envs) if isinstance(seed, int | np.integer) else seed
        if seeds is not None and len(seeds) != self.num_envs:
            raise InputError(f"Give one seed, or one for each of the {self.num_envs} envs, not {len(seeds)}.")
        options, out = options or {}, self._batch.outcome()
        refuse_as_options(options)
        out.numbers[:], out.flags[:], mask = 0, 0, options.get("reset_mask")
        self._batch.reset(out, seeds, options.get("state"), mask, previous=options.get("input"))
        super().reset(seed=seed if isinstance(seed, int) else None)
        observations, *_, info = self._batch.read(out)
        return self._spaces.shown(observations), _masked(
            info, self._all if mask is None else np.array(mask, bool)
        )

    def step(
        self, actions: Any, dt: Any = None
    ) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every env. ``envs.unwrapped.step(actions, dt=h)`` sets the step's length, one or (N,)."""
        actions = self._spaces.unit_actions(actions, (self.num_envs,))
        batch, same_step = self._batch, self._mode == layout.SAME_STEP
        if self._mode == layout.STEP and batch.ended.any():
            raise gym.error.ResetNeeded(
                "Autoreset is disabled: reset the envs that ended, with a reset_mask."
            )
        out = batch.outcome(1 + same_step)
        batch.step(out, actions, dt, self._mode)
        observations, rewards, terminated, truncated, info = batch.read(out)
        info = _masked(info, self._all)
        if same_step and (ended := terminated | truncated).any():
            (seen, *_, ends), last = batch.read(out, 1), np.full(self.num_envs, None, object)
            for i in np.flatnonzero(ended):
                last[i] = self._spaces.shown(seen[i])
            for array in ends.values():
                array[~ended] = 0
            info |= _masked({"final_obs": last, "final_info": _masked(ends, ended)}, ended)
        return self._spaces.shown(observations), rewards, terminated, truncated, info

    def render(self) -> Any:
        """One frame for each env."""
        return (
            tuple(Screen(self.setup).draw(self._batch, i) for i in range(self.num_envs))
            if self.render_mode
            else None
        )

    def close_extras(self, **kwargs: Any) -> None:
        """End any threads."""
        if hasattr(self, "_batch"):  # older Gymnasium releases also close an env that could not be made
            self._batch.close()


def _masked(info: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Gymnasium pairs each entry of a vector env's info with a mask of the envs that have it."""
    for key in list(info):
        info["_" + key] = mask.copy()
    return info
