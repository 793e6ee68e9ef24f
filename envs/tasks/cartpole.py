"""Keep a pole upright on a cart.

The state is (θ, θ̇, p, ṗ) with θ = 0 upright.

- Input: a force of ±10 N.
- Observation: p, ṗ, θ, θ̇, as in CartPole-v1.
- Start: every state within ±0.05.
- Reward per second: 50, so that a full episode earns 500.
- End: terminated past θ = ±12° or p = ±2.4 m; truncated after 10 s.
- Default dt: 0.01 to 0.03 s.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from don_gym.envs.task import Task

if TYPE_CHECKING:
    from don_gym.envs.tasks.canvas import Canvas

_TILT, _TRACK, _FASTEST = np.deg2rad(12), 2.4, 50


def reward(x: Any, u: Any) -> Any:
    return 50


def observe(x: Any) -> Any:
    return x[2], x[3], x[0], x[1]


def terminated(x: Any) -> Any:
    return (abs(x[0]) > _TILT) | (abs(x[2]) > _TRACK)


def draw(canvas: "Canvas", x: np.ndarray, u: np.ndarray, track: float = _TRACK) -> None:
    metre = 0.88 / track
    cart = x[2] * metre
    canvas.line((-0.88, -0.07), (0.88, -0.07))
    canvas.box((cart - 0.11, -0.06), (cart + 0.11, 0.04))
    canvas.pole((cart, 0), (cart + 1.3 * metre * np.sin(x[0]), 1.3 * metre * np.cos(x[0])), 0.04)
    canvas.effort(u[0] / 10)


_SEEN = np.array([2 * _TRACK, _FASTEST, np.pi, _FASTEST])
TASK = Task(
    reward,
    horizon=10.0,
    dt=(0.01, 0.03),
    start=([-0.05] * 4, [0.05] * 4),
    action_limits=([-10], [10]),
    observe=observe,
    observation_limits=(-_SEEN, _SEEN),
    terminated=terminated,
    state_limits=(-np.inf, np.inf),
    angles=(0,),
)
