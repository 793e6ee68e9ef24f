"""How each shipped model is made. ``don-gym fit NAME`` repeats it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from don_gym.data.sampling import sample_steps, uniform
from don_gym.data.short_circuits import sample_faults
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import unknown
from don_gym.fitting.projection import Projection, project_steps
from don_gym.fitting.steps import Effort, fit_steps
from don_gym.systems import CARTPOLE, LORENZ, PENDULUM, PREDATOR_PREY


@dataclass(frozen=True)
class Recipe:
    """Where a model's data come from, its size, and how long it trains."""

    data: Callable[[np.random.Generator], Transitions]
    architecture: Architecture
    effort: Effort | Projection


def _pendulum(rng: np.random.Generator) -> Transitions:
    # The task clips the speed to 8 between steps; inside a long step it goes further.
    state = uniform([(-np.pi, np.pi), (-10, 10)], 8000, rng)
    return sample_steps(PENDULUM, state, uniform([(-2, 2)], len(state), rng), 0.1, rng)


def _cartpole(rng: np.random.Generator) -> Transitions:
    # Errors grow fastest near upright, and balancing keeps to a small corner, so both get more samples.
    boxes = {
        7000: [(-np.pi, np.pi), (-16, 16), (-3, 3), (-12, 12)],
        6000: [(-np.pi, np.pi), (-8, 8), (-3, 3), (-6, 6)],
        3000: [(-0.3, 0.3), (-3, 3), (-3, 3), (-3, 3)],
    }
    state = rng.permutation(np.vstack([uniform(box, count, rng) for count, box in boxes.items()]))
    return sample_steps(CARTPOLE, state, uniform([(-10, 10)], len(state), rng), 0.075, rng)


def _predator_prey(rng: np.random.Generator) -> Transitions:
    # The states that inputs switching between the extremes lead to, and a thin cover of all the rest.
    x, u = uniform([(0.5, 3)] * 2, 1000, rng), uniform([(0, 5)], 1000, rng)
    switching, visited = rng.uniform(0.01, 0.4, u.shape), []
    for _ in range(100):
        visited.append(x)
        u = np.where(rng.uniform(size=u.shape) < switching, 5.0 * rng.integers(2, size=u.shape), u)
        x = PREDATOR_PREY.step(x, u, 0.2)
    cover = 18 * rng.dirichlet([0.8, 0.8, 1.2], 2000)[:, :2]
    near = uniform([(0, 5)] * 2, 3000, rng)
    state = rng.permutation(np.vstack([rng.choice(np.vstack(visited), 5000, replace=False), cover, near]))
    return sample_steps(PREDATOR_PREY, state, uniform([(0, 5)], len(state), rng), 0.075, rng)


def _lorenz(rng: np.random.Generator) -> Transitions:
    # The paper's box clips the tips of the attractor's wings.
    state = uniform([(-22, 22), (-30, 30), (0, 55)], 20000, rng)
    return sample_steps(LORENZ, state, np.zeros((len(state), 0)), 0.02, rng)


def _generator(rng: np.random.Generator) -> Transitions:
    return sample_faults(600, 50, 0.1, rng)


RECIPES = {
    "pendulum": Recipe(
        _pendulum, Architecture(2, 1, angles=(0,), trunk_width=4, basis=4), Effort(iterations=250)
    ),
    "cartpole": Recipe(
        _cartpole, Architecture(4, 1, angles=(0,), ignore=(2,), mirror=True, width=24), Effort(iterations=220)
    ),
    "predator_prey": Recipe(
        _predator_prey, Architecture(2, 1, trunk_width=4, basis=4), Effort(iterations=250)
    ),
    "lorenz": Recipe(_lorenz, Architecture(3, 0, width=192, depth=1, trunk_width=20, basis=7), Projection()),
    "generator": Recipe(
        _generator,
        Architecture(2, 2, sensors=2, ignore=(0,), width=8, depth=1, trunk_width=3, basis=3),
        Effort(iterations=30),
    ),
}


def fit_recipe(name: str, *, seed: int = 0, members: int = 1, iterations: int | None = None) -> Surrogate:
    """Make fresh data and fit the shipped model ``name``; seed 0 is the one that ships."""
    if name not in RECIPES:
        raise unknown("system", name, RECIPES)
    recipe = RECIPES[name]
    data, effort = recipe.data(np.random.default_rng(seed)), recipe.effort
    if isinstance(effort, Projection):  # takes no iterations, so any limit on them is met
        model = project_steps(data, recipe.architecture, effort, members=members, seed=seed)
    else:
        effort = effort if iterations is None else replace(effort, iterations=iterations)
        model = fit_steps(data, recipe.architecture, effort, members=members, seed=seed)
    return replace(model, recipe={"system": name, **model.recipe})
