"""The built-in tasks, one a file. Each module's docstring is its specification."""

from collections.abc import Callable
from typing import NamedTuple

from don_gym import systems
from don_gym.envs.task import Task
from don_gym.envs.tasks import cartpole, pendulum, predator_prey, swing_up


class BuiltIn(NamedTuple):
    """A task with its true system, its shipped model's name and its drawing."""

    task: Task
    system: systems.System
    model: str
    draw: Callable[..., None]


TASKS = {
    "Pendulum": BuiltIn(pendulum.TASK, systems.PENDULUM, "pendulum", pendulum.draw),
    "CartPole": BuiltIn(cartpole.TASK, systems.CARTPOLE, "cartpole", cartpole.draw),
    "CartPoleSwingUp": BuiltIn(swing_up.TASK, systems.CARTPOLE, "cartpole", swing_up.draw),
    "PredatorPrey": BuiltIn(predator_prey.TASK, systems.PREDATOR_PREY, "predator_prey", predator_prey.draw),
}
