"""Training SAC, TD3 and PPO on an env, and keeping the best policy on the way."""

import inspect
import math
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from threadpoolctl import threadpool_limits

from don_gym.agents.model_free.conversion import to_actor
from don_gym.agents.model_free.normalisation import Normalised, Units, measure_units
from don_gym.agents.model_free.semi_mdp import SemiMDPPPO, SemiMDPSAC, SemiMDPTD3
from don_gym.agents.model_free.settings import default_settings, default_steps, training_rate
from don_gym.agents.policies.episodes import VALIDATION_SEED, run_episodes
from don_gym.agents.policies.policy import Policy
from don_gym.envs.setup import Setup
from don_gym.errors import InputError, unknown
from don_gym.progress import Report, progress_bar

_CLASSES: dict[str, tuple[Any, type]] = {
    "sac": (SemiMDPSAC, SAC),
    "td3": (SemiMDPTD3, TD3),
    "ppo": (SemiMDPPPO, PPO),
}
_NOT_SETTINGS = {"policy", "env", "seed", "tensorboard_log", "_init_setup_model"}
_CHECKPOINTS, _CHECK_EPISODES = 30, 128


def train_model_free(
    setup: Setup,
    algo: str,
    seed: int,
    steps: int | None,
    tensorboard: Path | None,
    progress: bool,
    overrides: dict[str, Any],
) -> Policy:
    """``train`` for the Stable-Baselines3 algorithms."""
    kind, stock = _CLASSES[algo]
    known = ({"n_envs", "reference_dt"} | inspect.signature(stock).parameters.keys()) - _NOT_SETTINGS
    for name in overrides.keys() - known:
        raise unknown(f"{algo} setting", name, sorted(known))
    if seed >= 2**32:
        raise InputError(f"Stable-Baselines3 takes seeds below 2**32, not {seed}.")
    steps = steps or default_steps(setup, algo)
    defaults = default_settings(setup, algo, steps)
    settings = defaults | overrides
    settings["policy_kwargs"] = defaults["policy_kwargs"] | (overrides.get("policy_kwargs") or {})
    rate = training_rate(setup)
    discounted = replace(setup, clock=replace(setup.clock, discount_rate=rate))

    with _isolated(), progress_bar(f"Training {algo}", steps, progress) as report:
        units, probed = measure_units(discounted, seed)
        envs = Normalised.of(discounted, settings.pop("n_envs"), units)
        if algo == "td3":
            size = setup.action_space().shape
            settings.setdefault("action_noise", NormalActionNoise(np.zeros(size), np.full(size, 0.3)))
        logs = None if tensorboard is None else str(tensorboard)
        agent = kind("MlpPolicy", envs, seed=seed, tensorboard_log=logs, **settings)
        # Away from the low seeds, on which policies are scored.
        envs.seed(3 * VALIDATION_SEED + seed * envs.num_envs)
        if logs is None and not agent.verbose:
            agent.set_logger(Logger(None, []))  # the default one leaves a temporary folder behind
        keeper = _KeepBest(setup, algo, units, steps, report)
        agent.learn(steps, callback=keeper, tb_log_name=algo, log_interval=None)
        if logs is not None:
            agent.logger.close()
    keeper.best.history = {
        "curve": keeper.curve,
        "return": keeper.best_return,
        "seed": seed,
        "steps": agent.num_timesteps,
        "evaluation_steps": probed + keeper.spent,
        "discount_rate": rate,
    }
    return keeper.best


@contextmanager
def _isolated() -> Iterator[None]:
    """Use one thread, the fastest for small nets, and undo Stable-Baselines3's seeding of the process."""
    threads, python, numpy = torch.get_num_threads(), random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]), threadpool_limits(1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


class _KeepBest(BaseCallback):
    """Scores the policy now and then, on the env that it trains on, with seeds kept for that."""

    best: Policy

    def __init__(self, setup: Setup, algo: str, units: Units, steps: int, report: Report) -> None:
        super().__init__()
        self.setup, self.algo, self.units, self.report = setup, algo, units, report
        self.interval, self.due, self.started = max(steps / _CHECKPOINTS, 2000), 0.0, time.perf_counter()
        self.curve: list[dict[str, float]] = []
        self.best_return, self.spent = -math.inf, 0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self.due:
            self._score()
        self.report(self.model.num_timesteps, f"return {self.curve[-1]['return']:.5g}")

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        policy = Policy._trained_on(self.setup, self.algo, to_actor(self.model, self.units), {})
        runs = run_episodes(self.setup, policy, _CHECK_EPISODES, VALIDATION_SEED)
        score, steps = float(runs.returns.mean()), self.model.num_timesteps
        if not self.curve or score >= self.best_return:
            self.best, self.best_return = policy, score
        self.curve.append({"steps": steps, "seconds": time.perf_counter() - self.started, "return": score})
        self.spent, self.due = self.spent + int(runs.live.sum()), self.due + self.interval
        self.logger.record("eval/mean_reward", score)
        self.logger.dump(steps)
