"""The true equations, one system a file."""

from don_gym.systems.cartpole import CARTPOLE
from don_gym.systems.lorenz import LORENZ
from don_gym.systems.pendulum import PENDULUM
from don_gym.systems.predator_prey import PREDATOR_PREY
from don_gym.systems.system import System

__all__ = ["CARTPOLE", "LORENZ", "PENDULUM", "PREDATOR_PREY", "System"]
