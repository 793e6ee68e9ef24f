"""A pole hinged on a cart that a force pushes. θ = 0 is upright."""

from typing import Any

import numpy as np

from don_gym.systems.system import System

POLE_MASS, TOTAL_MASS, HALF_LENGTH, FRICTION, GRAVITY = 0.5, 1.0, 0.5, 0.01, 9.81


def field(x: Any, u: Any) -> Any:
    """The rates of θ (rad), θ̇ (rad/s), p (m) and ṗ (m/s) under a force (N)."""
    theta, omega, _, speed = x
    sin, cos = np.sin(theta), np.cos(theta)
    push = (u[0] + POLE_MASS * HALF_LENGTH * omega**2 * sin) / TOTAL_MASS
    alpha = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS / TOTAL_MASS * cos**2))
    return omega, alpha, speed, push - (FRICTION * speed + POLE_MASS * HALF_LENGTH * alpha * cos) / TOTAL_MASS


CARTPOLE = System(field, ("theta", "theta_dot", "p", "p_dot"), ("force",), angles=(0,))
