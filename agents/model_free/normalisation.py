"""Observations and rewards in units that suit a network, whatever the user's units are."""

from dataclasses import dataclass, replace

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from don_gym.agents.policies.episodes import VALIDATION_SEED, RandomActions, run_episodes
from don_gym.data.original import Original
from don_gym.envs.sb3 import VecEnv
from don_gym.envs.setup import Setup

CLIP = 20.0
_VALUE_SIZE = 5.0
"""The root mean square that the values of random behaviour are scaled to."""
_PROBES = 128


@dataclass(frozen=True, eq=False)
class Units:
    """Observations are seen as (observation - center) / scale, and values as (value - level) / worth."""

    center: np.ndarray
    scale: np.ndarray
    level: float
    worth: float


def measure_units(setup: Setup, seed: int) -> tuple[Units, int]:
    """The units of episodes of random actions, and the steps that those took. ``setup`` must discount."""
    # Some inputs are held for long, since quick noise hardly moves a slow system.
    actions = RandomActions(setup, seed, hold=np.geomspace(1, 30, _PROBES))
    runs = run_episodes(setup, actions, _PROBES, 2 * VALIDATION_SEED + seed)
    seen = runs.observation[1:][runs.live].astype(float)
    center, spread = seen.mean(axis=0), seen.std(axis=0)
    scale = np.where(spread > 1e-6 * np.abs(center), spread, np.where(center == 0, 1, np.abs(center)))

    discount = np.exp(-setup.clock.discount_rate * np.diff(runs.t, axis=0))
    ending = runs.live & (np.arange(len(discount))[:, None] == runs.decisions - 1) & runs.terminated
    usual = (discount < 1) & ~ending
    # The value of doing well for ever: starting from it makes the critic an optimist, which explores.
    level = float(np.quantile(runs.reward[usual] / (1 - discount[usual]), 0.95)) if usual.any() else 0.0
    values = _shifted(runs.reward, discount, ending, level)
    for step in reversed(range(len(values) - 1)):
        values[step] += discount[step] * values[step + 1]
    size = float(np.sqrt(np.mean(values[runs.live] ** 2)))
    worth = (size if size > 1e-6 * abs(level) else abs(level) or 1.0) / _VALUE_SIZE
    return Units(center, scale, level, worth), int(runs.live.sum())


def _shifted(reward: np.ndarray, discount: np.ndarray, terminated: np.ndarray, level: float) -> np.ndarray:
    """The rewards under which every value is less by ``level``, so that the best policy is the same."""
    return reward - level * (1 - discount * ~terminated)


class Normalised(VecEnvWrapper):
    """Envs in fixed units. ``VecNormalize`` counts steps and not time, and its epsilon swamps small units."""

    def __init__(self, envs: VecEnv, units: Units, original: Original | None = None) -> None:
        super().__init__(envs, Box(-CLIP, CLIP, units.center.shape, np.float32))
        self.units, self._original = units, original

    @classmethod
    def of(cls, setup: Setup, count: int, units: Units) -> "Normalised":
        """On a twin too, actions lie within ±1: of discrete options, the one scored highest is taken."""
        flat = replace(setup, rules=replace(setup.rules, original=None))
        return cls(VecEnv(flat, count), units, setup.rules.original)

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(self._original.snap(actions) if self._original else actions)

    def _seen(self, observation: object) -> np.ndarray:
        return np.clip((observation - self.units.center) / self.units.scale, -CLIP, CLIP).astype(np.float32)

    def reset(self) -> np.ndarray:
        return self._seen(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        terminated = dones.copy()
        for i in np.flatnonzero(dones):
            infos[i]["terminal_observation"] = self._seen(infos[i]["terminal_observation"])
            terminated[i] = not infos[i]["TimeLimit.truncated"]
        discounts = np.array([info["discount"] for info in infos])
        rewards = _shifted(rewards, discounts, terminated, self.units.level) / self.units.worth
        return self._seen(observations), rewards.astype(np.float32), dones, infos
