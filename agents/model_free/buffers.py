"""Stable-Baselines3's buffers, made to remember how long each step took."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common import buffers

from don_gym.errors import InputError

Infos = list[dict[str, Any]]


class TimedSamples(NamedTuple):
    """The stock replay samples, and their steps' lengths (batch, 1) in units of the reference step."""

    observations: Any
    actions: torch.Tensor
    next_observations: Any
    dones: torch.Tensor
    rewards: torch.Tensor
    discounts: torch.Tensor
    durations: torch.Tensor


class Timing:
    """Each stored step's dt and the env's own discount, (buffer_size, n_envs)."""

    buffer_size: int
    n_envs: int
    pos: int
    gamma: float

    def __init__(self, *args: Any, reference_dt: float | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.reference_dt = reference_dt
        self.dts = np.zeros((self.buffer_size, self.n_envs))
        self.env_discounts = np.ones_like(self.dts)

    def record(self, infos: Infos) -> None:
        """Note the timing of the step that is about to be added."""
        try:
            dts = np.array([info["dt"] for info in infos], float)
        except KeyError:
            raise InputError(
                "A semi-MDP agent needs each step's length in info['dt'], and this env gives none. "
                "For steps of one length, use Stable-Baselines3's own class."
            ) from None
        if not (np.isfinite(dts) & (dts >= 0)).all():
            raise InputError(f"info['dt'] must be finite and not negative, not {dts}.")
        self.dts[self.pos] = dts
        self.env_discounts[self.pos] = [info.get("discount", 1.0) for info in infos]

    def durations(self, index: Any) -> np.ndarray:
        """The steps' lengths in units of the reference step, which the first call settles if it is open."""
        if self.reference_dt is None:
            self.reference_dt = float(self.dts[self.dts > 0].mean())
        return self.dts[index] / self.reference_dt

    def discounts(self, index: Any) -> np.ndarray:
        """What a value at the end of each step is worth at its start."""
        return self.env_discounts[index] * self.gamma ** self.durations(index)


class TimedReplayBuffer(Timing, buffers.ReplayBuffer):
    """Samples carry the discount over the time that their ``n_steps`` steps took."""

    def __init__(self, *args: Any, gamma: float = 0.99, n_steps: int = 1, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.optimize_memory_usage:
            raise InputError("The semi-MDP agents do not support optimize_memory_usage.")
        self.gamma, self.n_steps = gamma, n_steps

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Infos) -> None:
        self.record(infos)
        super().add(obs, next_obs, action, reward, done, infos)

    def sample(self, batch_size: int, env: Any = None) -> Any:
        # From the global generator, since that is the one which Stable-Baselines3 seeds.
        rows = np.random.randint(0, self.size(), size=batch_size)  # noqa: NPY002
        envs = np.random.randint(0, self.n_envs, size=batch_size)  # noqa: NPY002
        ahead = (rows + np.arange(self.n_steps)[:, None]) % self.buffer_size
        # A sum stops at an episode's end, and at the newest row, after which come the oldest.
        stops = (self.dones[ahead, envs] > 0) | (ahead == (self.pos - 1) % self.buffer_size)
        stops[-1] = True
        count = stops.argmax(axis=0) + 1
        used = np.arange(self.n_steps)[:, None] < count
        first, last = (rows, envs), ((rows + count - 1) % self.buffer_size, envs)

        discounts = np.cumprod(np.where(used, self.discounts((ahead, envs)), 1), axis=0)
        rewards = self._normalize_reward(self.rewards[ahead, envs], env) * used
        columns = (
            self.dones[last] * (1 - self.timeouts[last]),
            rewards[0] + (discounts[:-1] * rewards[1:]).sum(axis=0),
            discounts[-1],
            (self.durations((ahead, envs)) * used).sum(axis=0) / count,
        )
        return TimedSamples(
            self._observations(self.observations, first, env),
            self.to_torch(self.actions[first], copy=False),
            self._observations(self.next_observations, last, env),
            *self.to_torch(np.array(columns, np.float32)[..., None], copy=False),
        )

    def _observations(self, store: Any, index: Any, env: Any) -> Any:
        if not isinstance(store, dict):
            return self.to_torch(np.asarray(self._normalize_obs(store[index], env)), copy=False)
        picked: Any = self._normalize_obs({key: array[index] for key, array in store.items()}, env)
        return {key: self.to_torch(array) for key, array in picked.items()}


class TimedRolloutBuffer(Timing, buffers.RolloutBuffer):
    """GAE in which both gamma and lambda decay with elapsed time."""

    def reset(self) -> None:
        super().reset()
        self.cut_values = np.zeros((self.buffer_size, self.n_envs))
        """The value of the state at which a step was truncated, and zero for any other step."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        discounts, traces = self.discounts(...), self.gae_lambda ** self.durations(...)
        # At a truncation the stock collector has added gamma times the value, whatever the step's length.
        self.rewards += (discounts - self.gamma) * self.cut_values
        goes_on = discounts * (1 - np.vstack([self.episode_starts[1:], dones]))
        next_values = np.vstack([self.values[1:], last_values.cpu().numpy().ravel()])
        errors = self.rewards + goes_on * next_values - self.values
        advantage = np.zeros(self.n_envs)
        for step in reversed(range(self.buffer_size)):
            self.advantages[step] = advantage = errors[step] + goes_on[step] * traces[step] * advantage
        self.returns = self.advantages + self.values


class TimedDictReplayBuffer(TimedReplayBuffer, buffers.DictReplayBuffer):
    """The same, for observations that are dictionaries."""


class TimedDictRolloutBuffer(TimedRolloutBuffer, buffers.DictRolloutBuffer):
    """The same, for observations that are dictionaries."""
