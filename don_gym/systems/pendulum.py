"""A uniform rod on a pivot, with a torque and light friction. θ = 0 hangs."""

from typing import Any

import numpy as np

from don_gym.systems.system import System

MASS, LENGTH, INERTIA, FRICTION, GRAVITY = 1.0, 1.0, 1 / 12, 0.01, 9.81


def field(x: Any, u: Any) -> Any:
    """The rates of θ (rad) and θ̇ (rad/s) under a torque (N m)."""
    theta, omega = x
    torque = u[0] - FRICTION * omega - MASS * GRAVITY * LENGTH / 2 * np.sin(theta)
    return omega, torque / (MASS * LENGTH**2 / 4 + INERTIA)


PENDULUM = System(field, ("theta", "theta_dot"), ("torque",), angles=(0,))
