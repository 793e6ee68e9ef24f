"""Swing a pendulum up with a weak motor, and hold it there.

The state is (θ, θ̇) with θ = 0 hanging; φ = θ - π, wrapped, is the angle from upright.

- Input: a torque of ±2 N m.
- Observation: cos φ, sin φ, θ̇, as in Pendulum-v1.
- Start: φ within ±π, θ̇ within ±1.
- Reward per second: -20(φ² + 0.1θ̇² + 0.001u²), which is Pendulum-v1's at steps of 0.05 s.
- End: truncated after 10 s. θ̇ is clipped to ±8 after each step.
- Default dt: 0.025 to 0.075 s.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from don_gym.envs.task import Task, wrap

if TYPE_CHECKING:
    from don_gym.envs.tasks.canvas import Canvas


def reward(x: Any, u: Any) -> Any:
    return -20 * (wrap(x[0] - np.pi) ** 2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2)


def observe(x: Any) -> Any:
    return -np.cos(x[0]), -np.sin(x[0]), x[1]


def draw(canvas: "Canvas", x: np.ndarray, u: np.ndarray) -> None:
    canvas.pole((0, 0), (0.7 * np.sin(x[0]), -0.7 * np.cos(x[0])))
    canvas.effort(u[0] / 2)


TASK = Task(
    reward,
    horizon=10.0,
    dt=(0.025, 0.075),
    start=([0, -1], [2 * np.pi, 1]),
    action_limits=([-2], [2]),
    observe=observe,
    observation_limits=([-1, -1, -8], [1, 1, 8]),
    state_limits=([-np.inf, -8], [np.inf, 8]),
    angles=(0,),
)
