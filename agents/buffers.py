"""The address under which released Stable-Baselines3 archives name the semi-MDP agents' buffers."""

from don_gym.agents.model_free.buffers import (
    TimedDictReplayBuffer,
    TimedDictRolloutBuffer,
    TimedReplayBuffer,
    TimedRolloutBuffer,
)

__all__ = ["TimedDictReplayBuffer", "TimedDictRolloutBuffer", "TimedReplayBuffer", "TimedRolloutBuffer"]
