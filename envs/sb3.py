"""Stable-Baselines3's vector form of the envs, on the same kernel. Importing this loads torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import base_vec_env as base

from don_gym.envs.rendering import Screen, render_metadata
from don_gym.envs.setup import Setup, setup_of
from don_gym.envs.signals.schedules import refuse_as_options
from don_gym.envs.spaces import Spaces
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.batch import Batch
from don_gym.errors import InputError, whole

__all__ = ["VecEnv"]


class VecEnv(base.VecEnv):
    """``VecEnv("DeepONetPendulum-v0", 64, **env_kwargs)`` stands in for SB3's ``make_vec_env``.

    An env that ends is reset in the same step. Its info describes the step that ended it, and has
    ``terminal_observation``, ``TimeLimit.truncated`` and a Monitor's ``episode``. ``threads`` is the number
    of cores to step on, which changes no result.
    """

    def __init__(
        self,
        env: str | Setup,
        n_envs: int = 1,
        *,
        seed: int | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        threads: int = 1,
        **env_kwargs: Any,
    ) -> None:
        self.setup = env if isinstance(env, Setup) else setup_of(env, **env_kwargs)
        self._batch = Batch(self.setup, whole("n_envs", n_envs), threads=threads, max_steps=max_episode_steps)
        self.render_mode, self.num_envs, self._spaces = render_mode, n_envs, Spaces(self.setup)
        super().__init__(n_envs, self._spaces.observation, self._spaces.action)
        self.metadata = render_metadata(self.setup, render_mode, ["rgb_array"])
        self._returns, self._lengths = np.zeros(n_envs), np.zeros(n_envs, int)
        if seed is not None:
            self.seed(seed)

    def _infos(self, columns: dict[str, np.ndarray], rows: Any = slice(None)) -> list[dict[str, Any]]:
        values = (columns[key][rows].tolist() for key in ("t", "dt", "discount", "in_domain"))
        infos = [
            {
                "t": t,
                "dt": dt,
                "discount": discount,
                "in_domain": inside,
                "state": state,
                "TimeLimit.truncated": False,
            }
            for t, dt, discount, inside, state in zip(*values, columns["state"][rows], strict=True)
        ]
        if "uncertainty" in columns:
            for info, value in zip(infos, columns["uncertainty"][rows].tolist(), strict=True):
                info["uncertainty"] = value
        for name in self._batch.signals:
            for info, values in zip(infos, columns[name][rows], strict=True):
                info[name] = values
        return infos

    def _option(self, name: str) -> list[Any] | None:
        given = [(options or {}).get(name) for options in self._options]
        if len({value is None for value in given}) > 1:
            raise InputError(f"Give the {name} to start from to every env, or to none.")
        return None if given[0] is None else given

    def reset(self) -> base.VecEnvObs:
        for options in self._options:
            refuse_as_options(options or {})
        out = self._batch.outcome()
        self._batch.reset(out, self._seeds, self._option("state"), previous=self._option("input"))
        self._reset_seeds()
        self._reset_options()
        observations, *_, info = self._batch.read(out)
        self._returns[:], self._lengths[:], self.reset_infos = 0, 0, self._infos(info)
        return self._spaces.shown(observations)

    def step_async(self, actions: np.ndarray) -> None:
        if (
            isinstance(self.action_space, gym.spaces.Dict | gym.spaces.Tuple)
            and len(actions) == self.num_envs
        ):
            self._actions = [self._spaces.unit_actions(action) for action in actions]
        else:
            self._actions = self._spaces.unit_actions(actions, (self.num_envs,))

    def step_wait(self) -> base.VecEnvStepReturn:
        out = self._batch.outcome(2)
        self._batch.step(out, self._actions, None, layout.SAME_STEP)
        observations, rewards, terminated, truncated, columns = self._batch.read(out)
        dones, infos = terminated | truncated, self._infos(columns)
        self._returns += rewards
        self._lengths += 1
        if len(ended := dones.nonzero()[0]):
            last, *_, columns = self._batch.read(out, 1)
            for i, info in zip(ended, self._infos(columns, ended), strict=True):
                info["terminal_observation"] = self._spaces.shown(last[i])
                info["TimeLimit.truncated"] = bool(truncated[i] and not terminated[i])
                info["episode"] = {"r": float(self._returns[i]), "l": int(self._lengths[i]), "t": info["t"]}
                self.reset_infos[i], infos[i] = infos[i], info
            self._returns[ended], self._lengths[ended] = 0, 0
        return self._spaces.shown(observations), rewards.astype(np.float32), dones, infos

    def get_images(self) -> list[np.ndarray | None]:
        return [Screen(self.setup).draw(self._batch, i) for i in range(self.num_envs)]

    def close(self) -> None:
        """End any threads."""
        self._batch.close()

    def get_attr(self, attr_name: str, indices: base.VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: base.VecEnvIndices = None) -> None:
        raise InputError("These envs are rows of one array, with no attributes of their own to set.")

    def env_method(
        self, method_name: str, *args: Any, indices: base.VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise InputError("These envs are rows of one array, with no methods of their own to call.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: base.VecEnvIndices = None
    ) -> list[bool]:
        """The envs report their episodes as a Monitor would, so SB3's evaluation may rely on that."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
