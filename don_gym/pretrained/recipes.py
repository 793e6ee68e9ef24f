"""Each shipped model's data and structure. ``don-gym fit NAME`` fits a new model to them.

The shipped files are kept as released, so that results on the envs stay comparable. A new fit has weights of
its own, and may have another size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from don_gym.data.sampling import sample_steps, uniform
from don_gym.data.short_circuits import sample_faults
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import unknown
from don_gym.identification import fit
from don_gym.systems import CARTPOLE, LORENZ, PENDULUM, PREDATOR_PREY


@dataclass(frozen=True)
class Recipe:
    """Where a model's data come from, and what ``fit`` is told about them."""

    data: Callable[[np.random.Generator], Transitions]
    angles: tuple[int, ...] = ()
    ignore: tuple[int, ...] = ()
    mirror: bool = False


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
    "pendulum": Recipe(_pendulum, angles=(0,)),
    "cartpole": Recipe(_cartpole, angles=(0,), ignore=(2,), mirror=True),
    "predator_prey": Recipe(_predator_prey),
    "lorenz": Recipe(_lorenz),
    "generator": Recipe(_generator, ignore=(0,)),
}


def fit_recipe(name: str, *, seed: int = 0, members: int = 1, iterations: int | None = None) -> Surrogate:
    """Make fresh data for the shipped system ``name``, and fit them."""
    if name not in RECIPES:
        raise unknown("system", name, RECIPES)
    recipe = RECIPES[name]
    model = fit(
        recipe.data(np.random.default_rng(seed)),
        angles=recipe.angles,
        ignore=recipe.ignore,
        mirror=recipe.mirror,
        members=members,
        iterations=iterations,
        seed=seed,
        progress="bar",
    )
    return replace(model, recipe={"system": name, **model.recipe})
