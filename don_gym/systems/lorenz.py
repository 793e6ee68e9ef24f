"""Lorenz's chaotic system of 1963, which has no input."""

from typing import Any

from don_gym.systems.system import System

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3


def field(state: Any, u: Any) -> Any:
    """The rates of x, y and z."""
    x, y, z = state
    return SIGMA * (y - x), x * (RHO - z) - y, x * y - BETA * z


LORENZ = System(field, ("x", "y", "z"))
