"""Swing a hanging pole up by moving its cart, and balance it near the middle of the track.

The state is (θ, θ̇, p, ṗ) with θ = 0 upright.

- Input: a force of ±10 N.
- Observation: p, ṗ, cos θ, sin θ, θ̇.
- Start: hanging, every state within ±0.05 of rest.
- Reward per second: 50(1 + cos θ)(1 - p²/18).
- End: terminated past p = ±3 m or θ̇ = ±15 rad/s; truncated after 10 s.
- Default dt: 0.025 to 0.075 s.
"""

from functools import partial
from typing import Any

import numpy as np

from don_gym.envs.task import Task
from don_gym.envs.tasks import cartpole


def reward(x: Any, u: Any) -> Any:
    return 50 * (1 + np.cos(x[0])) * (1 - x[2] ** 2 / 18)


def observe(x: Any) -> Any:
    return x[2], x[3], np.cos(x[0]), np.sin(x[0]), x[1]


def terminated(x: Any) -> Any:
    return (abs(x[2]) > 3) | (abs(x[1]) > 15)


draw = partial(cartpole.draw, track=3.0)

_HANGING, _SEEN = np.array([np.pi, 0, 0, 0]), np.array([6, 50, 1, 1, 30])
TASK = Task(
    reward,
    horizon=10.0,
    dt=(0.025, 0.075),
    start=(_HANGING - 0.05, _HANGING + 0.05),
    action_limits=([-10], [10]),
    observe=observe,
    observation_limits=(-_SEEN, _SEEN),
    terminated=terminated,
    state_limits=(-np.inf, np.inf),
    angles=(0,),
)
