"""Under a wrapper that repeats actions, ``info`` describes only the last inner step. This corrects it."""

from typing import Any

import numpy as np

from don_gym.data.recording.wrappers import analyse
from don_gym.errors import InputError


class WholeSteps:
    """Follows the clocks of a Stable-Baselines3 ``VecEnv``."""

    def __init__(self, envs: Any, just_reset: bool) -> None:
        self._time = np.full(envs.num_envs, 0.0 if just_reset else np.nan)
        self._inner_dt = np.full(envs.num_envs, np.nan)
        inner = getattr(envs.unwrapped, "envs", None)
        if inner is None:  # in other processes, or not made of single envs at all
            inner = envs.get_attr("spec") if envs.has_attr("spec") else [None] * envs.num_envs
        self._repeats = [analyse(env).repeats for env in inner]

    def correct(self, infos: list[dict[str, Any]], dones: np.ndarray | None) -> None:
        """Make each ``info``'s "dt" and "discount" those of the whole step."""
        for i, info in enumerate(infos):
            last = info.get("dt")
            if not last:
                continue
            whole = last * self._repeats[i]
            if "t" in info and (self._repeats[i] > 1 or "in_domain" in info):
                elapsed, self._time[i] = info["t"] - self._time[i], info["t"]
                whole = elapsed if elapsed >= last * (1 - 1e-6) else whole
            elif self._repeats[i] > 1 and not (dones is not None and dones[i]):
                if abs(last - self._inner_dt[i]) > 1e-6 * last:
                    raise InputError(
                        "A wrapper repeats this env's steps, whose lengths vary, so info['dt'] gives only "
                        "the last of them. Report the time since the reset as info['t'] too."
                    )
                self._inner_dt[i] = last
            if whole > last * (1 + 1e-6):
                infos[i] = info | {"dt": whole, "discount": info.get("discount", 1.0) ** (whole / last)}
        if dones is not None:
            self._time[dones] = 0.0
