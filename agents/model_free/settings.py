"""The settings that ``train`` gives SAC, TD3 and PPO. Time scales come from the env's clock."""

from typing import Any

import numpy as np
from stable_baselines3.common.utils import LinearSchedule

from don_gym.agents.policies.episodes import bounded
from don_gym.envs.setup import Setup

_STEPS = {"sac": 100_000, "td3": 100_000, "ppo": 800_000}
_LONGER: dict[str, float] = {"CartPoleSwingUp": 2.0}
"""How much more training than the default a built-in task gets."""


def default_steps(setup: Setup, algo: str) -> int:
    """The env steps that ``algo`` trains for."""
    return round(_STEPS[algo] * _LONGER.get(setup.name or "", 1.0))


def training_rate(setup: Setup) -> float:
    """The discount rate to train at, per second: the env's, or more if that looks too far ahead to learn.

    An agent looks ahead by a quarter of an episode, and by at most 200 steps.
    """
    step = max(setup.clock.typical, sum(setup.rules.dt) / 2)
    return max(setup.clock.discount_rate, 1 / min(bounded(setup).clock.horizon / 4, 200 * step))


def default_settings(setup: Setup, algo: str, steps: int) -> dict[str, Any]:
    """``n_envs`` and the class's arguments. Steps are cheap and updates dear, so data is used few times."""
    ahead = 1 / (training_rate(setup) * setup.clock.typical)  # in steps
    network = {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}}
    # The env discounts, inside each step too, which gamma could not.
    shared = {"gamma": 1.0, "reference_dt": setup.clock.typical, "device": "cpu"}
    if algo == "ppo":
        return shared | {
            "n_envs": 128,
            "n_steps": 64,
            "batch_size": 1024,
            "n_epochs": 6,
            "gae_lambda": float(np.exp(-4 / ahead)),
            "learning_rate": LinearSchedule(3e-3, 1e-4, 1.0),
            "policy_kwargs": network | {"log_std_init": -0.5},
        }
    shared |= {
        "n_envs": 32,
        "train_freq": 2,
        "gradient_steps": 6,
        "batch_size": 256,
        "buffer_size": 1_000_000,
        "learning_starts": min(4000, steps // 10),
        "n_steps": int(np.clip(round(ahead / 16), 1, 8)),
        "tau": 0.02,
        "learning_rate": LinearSchedule(3e-3, 1e-4, 1.0),
        "policy_kwargs": network,
    }
    if algo == "sac":
        return shared | {"ent_coef": "auto_0.05"}
    return shared | {"target_policy_noise": 0.1}
