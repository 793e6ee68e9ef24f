"""Lotka-Volterra populations, with prey added at a controlled rate."""

from typing import Any

from don_gym.systems.system import System


def field(x: Any, u: Any) -> Any:
    """The rates of the prey x1 and the predators x2."""
    prey, predators = x
    eaten = prey * predators
    return prey - eaten + u[0], eaten - predators


PREDATOR_PREY = System(field, ("x1", "x2"), ("u",))
