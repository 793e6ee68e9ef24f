"""The main job from end to end: collect, fit, train, compare."""

from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np

from don_gym.agents.evaluation.comparison import Comparison, compare
from don_gym.agents.training import train
from don_gym.data.collect import collect
from don_gym.identification import fit

MODEL_FILE = "model.safetensors"


@dataclass(frozen=True)
class Budget:
    """How much of each stage to run. None leaves a stage its default."""

    true_steps: int
    iterations: int | None
    training_steps: int | None
    episodes: int


FULL, QUICK = Budget(3000, 60, None, 200), Budget(300, 5, 8000, 10)


def run_demo(folder: Path, seed: int, budget: Budget) -> tuple[Comparison, Path]:
    """Write a fresh model, a policy and their comparison into ``folder``. Returns that and its page."""
    rng = np.random.default_rng([seed, 2])

    def push(observation: np.ndarray) -> np.ndarray:
        # Pure noise never lifts the pendulum far. Pushing along its swing takes it over the top.
        return np.clip(rng.uniform(-1, 1, 1) + rng.uniform(0, 0.8) * np.sign(observation[2]), -1, 1)

    with gym.make("TruePendulum-v0", horizon=4.0) as env:
        # The comparison uses the seeds from ``seed`` on, so the data come from others.
        data = collect(env, budget.true_steps, seed=seed + 2**32, policy=push)
    model = fit(data, angles=[0], iterations=budget.iterations, seed=seed)
    model.save(folder / MODEL_FILE, overwrite=True)
    policy = train("DeepONetPendulum-v0", "sac", seed, {"model": model}, budget.training_steps)
    policy.save(folder, overwrite=True)
    result = compare(policy, "Pendulum", budget.episodes, seed)
    return result, result.save(folder, overwrite=True)
