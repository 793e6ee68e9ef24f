"""Steer two populations to (1, 3) by adding prey.

The state is (x1, x2), the prey and the predators.

- Input: 0 to 5 prey per second.
- Observation: x1, x2.
- Start: both between 0.5 and 3.
- Reward per second: -10((x1 - 1)² + (x2 - 3)² + 0.01(u - 2)²).
- End: truncated after 20 s. The populations are clipped to between 0 and 1,000 after each step.
- Default dt: 0.05 to 0.15 s.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from don_gym.envs.task import Task

if TYPE_CHECKING:
    from don_gym.envs.tasks.canvas import Canvas


def reward(x: Any, u: Any) -> Any:
    return -10 * ((x[0] - 1) ** 2 + (x[1] - 3) ** 2 + 0.01 * (u[0] - 2) ** 2)


def draw(canvas: "Canvas", x: np.ndarray, u: np.ndarray) -> None:
    canvas.gauges(("prey", "predators"), x, np.array([[0, 0], [8, 8]]), marks=(1, 3))
    canvas.effort(u[0] / 2.5 - 1)


TASK = Task(
    reward,
    horizon=20.0,
    dt=(0.05, 0.15),
    start=([0.5, 0.5], [3, 3]),
    action_limits=([0], [5]),
    state_limits=(0, 1000),
)
