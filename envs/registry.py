"""The env ids."""

import gymnasium as gym

from don_gym.envs.tasks import TASKS


def register() -> None:
    """Register every id. None has ``max_episode_steps``: an env's own clock ends its episodes."""
    ids: dict[str, dict[str, object]] = {"DeepONet-v0": {}}
    for name in TASKS:
        ids[f"DeepONet{name}-v0"] = {"task": name}
        ids[f"True{name}-v0"] = {"task": name, "true": True}
    for env_id, kwargs in ids.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                "don_gym.envs.env:Env",
                vector_entry_point="don_gym.envs.vector:VectorEnv",
                kwargs=kwargs,
            )
