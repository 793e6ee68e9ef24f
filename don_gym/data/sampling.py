"""Training data from known equations."""

import numpy as np
from numpy.typing import ArrayLike

from don_gym.data.transitions import Transitions
from don_gym.systems.system import System


def uniform(box: ArrayLike, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` points (count, k) of a box, which lists a (low, high) pair for each of k coordinates."""
    low, high = np.reshape(np.asarray(box, float), (-1, 2)).T
    return rng.uniform(low, high, (count, len(low)))


def sample_steps(
    system: System, state: np.ndarray, action: np.ndarray, max_step: float, rng: np.random.Generator
) -> Transitions:
    """One accurately integrated step from each state and input, its length uniform in (0, max_step]."""
    dt = max_step * (1 - rng.uniform(size=len(state)))
    reached = system.step(state, action, dt)
    return Transitions(
        state, action, dt, reached, state_names=system.state_names, action_names=system.action_names
    )
