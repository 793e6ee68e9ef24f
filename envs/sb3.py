"""Stable-Baselines3's vector form of the envs, on the same kernel. Importing this loads torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import base_vec_env as base

from don_gym.envs.rendering import Screen, render_metadata
from don_gym.envs.setup import Setup, setup_of
from don_gym.envs.stepping import kernel
from don_gym.envs.stepping.batch import Batch
from don_gym.errors import InputError, whole

__all__ = ["VecEnv"]


class VecEnv(base.VecEnv):
    """``VecEnv("DeepONetPendulum-v0", 64, **env_kwargs)`` stands in for SB3's ``make_vec_env``.

    An env that ends is reset in the same step. Its info describes the step that ended it, and has
    ``terminal_observation``, ``TimeLimit.truncated`` and a Monitor's ``episode``.
    """

    def __init__(
        self,
        env: str | Setup,
        n_envs: int = 1,
        *,
        seed: int | None = None,
        render_mode: str | None = None,
        **env_kwargs: Any,
    ) -> None:
        self.setup = env if isinstance(env, Setup) else setup_of(env, **env_kwargs)
        self._batch = Batch(self.setup, whole("n_envs", n_envs))
        self.render_mode, self.num_envs = render_mode, n_envs
        super().__init__(n_envs, self.setup.observation_space(), self.setup.action_space())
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
        return infos

    def reset(self) -> np.ndarray:
        out, given = self._batch.outcome(), [(options or {}).get("state") for options in self._options]
        if len({state is None for state in given}) > 1:
            raise InputError("Give a state to start from to every env, or to none.")
        self._batch.reset(out, self._seeds, None if given[0] is None else given)
        self._reset_seeds()
        self._reset_options()
        observations, *_, info = self._batch.read(out)
        self._returns[:], self._lengths[:], self.reset_infos = 0, 0, self._infos(info)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        if np.shape(actions) != (shape := (self.num_envs, self._batch.actions)):
            raise InputError(f"The actions must have shape {shape}, not {np.shape(actions)}.")
        self._actions = actions

    def step_wait(self) -> base.VecEnvStepReturn:
        out = self._batch.outcome(2)
        self._batch.step(out, self._actions, None, kernel.SAME_STEP)
        observations, rewards, terminated, truncated, columns = self._batch.read(out)
        dones, infos = terminated | truncated, self._infos(columns)
        self._returns += rewards
        self._lengths += 1
        if len(ended := dones.nonzero()[0]):
            last, *_, columns = self._batch.read(out, 1)
            for i, info in zip(ended, self._infos(columns, ended), strict=True):
                info["terminal_observation"], info["TimeLimit.truncated"] = last[i], bool(truncated[i])
                info["episode"] = {"r": float(self._returns[i]), "l": int(self._lengths[i]), "t": info["t"]}
                self.reset_infos[i], infos[i] = infos[i], info
            self._returns[ended], self._lengths[ended] = 0, 0
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> list[np.ndarray | None]:
        return [Screen(self.setup).draw(self._batch, i) for i in range(self.num_envs)]

    def close(self) -> None:
        """There is nothing to release."""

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
