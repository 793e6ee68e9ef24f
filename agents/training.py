"""The one way to train a policy, whichever the algorithm."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from don_gym.agents.policies.policy import Policy
from don_gym.envs.setup import setup_of
from don_gym.errors import InputError, unknown, whole
from don_gym.files import PathLike, claim

ALGORITHMS = ("sac", "td3", "ppo", "svg", "mpc", "pid")


def train(
    env_id: str,
    algo: str = "sac",
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    steps: int | None = None,
    tensorboard: PathLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> Policy:
    """Train a policy on the env that ``gym.make(env_id, **env_kwargs)`` would make.

    Args:
        algo: "sac", "td3" or "ppo", discounting by elapsed time; "svg", gradients through the model;
            "mpc", a planner that needs no training; or "pid", loops tuned on the model for set points.
        steps: how many env steps to train for, if not the algorithm's default.
        tensorboard: a folder for TensorBoard logs. Each run gets a new folder inside it.
        progress: whether to show a bar on standard error.
        settings: replace the algorithm's defaults. For "sac", "td3" and "ppo" they are ``n_envs`` and the
            arguments of the Stable-Baselines3 class.
    """
    if algo not in ALGORITHMS:
        raise unknown("algorithm", algo, ALGORITHMS)
    seed, steps = whole("seed", seed, 0), None if steps is None else whole("steps", steps)
    if algo == "mpc" and steps is not None:
        raise InputError("mpc plans as it acts and is not trained, so it takes no steps.")
    if algo == "pid" and steps is not None:
        raise InputError("pid is tuned on the model's linearisations and not trained, so it takes no steps.")
    setup = setup_of(env_id, **(env_kwargs or {}))
    if not setup.model.action_names:
        raise InputError("This model has no input, so there is nothing for a policy to control.")
    if tensorboard is not None:
        require_tensorboard()
        tensorboard = claim(tensorboard, overwrite=True, folder=True)

    if algo == "mpc":
        from don_gym.agents.model_based.mpc import make_mpc

        policy = make_mpc(setup, seed=seed, **settings)
    elif algo == "pid":
        from don_gym.agents.model_based.pid import make_pid

        policy = make_pid(setup, seed=seed, progress=progress, **settings)
    elif algo == "svg":
        from don_gym.agents.model_based.svg import train_svg

        policy = train_svg(setup, seed=seed, steps=steps, progress=progress, **settings)
    else:
        from don_gym.agents.model_free.training import train_model_free

        return train_model_free(setup, algo, seed, steps, tensorboard, progress, settings)
    if tensorboard is not None:
        _write_curve(policy, tensorboard)
    return policy


def require_tensorboard() -> None:
    """Say so before training if logs cannot be written."""
    if find_spec("tensorboard") is None:
        raise InputError(
            "TensorBoard logs need the tensorboard extra of don_gym, or `pip install tensorboard`."
        )


def _write_curve(policy: Policy, folder: Path) -> None:
    """Under the folder name and the tag that the Stable-Baselines3 agents use, so that runs overlay."""
    from stable_baselines3.common.utils import configure_logger

    logger = configure_logger(tensorboard_log=str(folder), tb_log_name=policy.algo)
    for point in policy.history.get("curve", []):
        logger.record("eval/mean_reward", point["return"])
        logger.dump(point["steps"])
    logger.close()
