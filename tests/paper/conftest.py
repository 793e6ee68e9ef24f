import numpy as np
import pytest

from don_gym.data.sampling import sample_steps, uniform
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.projection import Projection, project_steps
from don_gym.systems import System


@pytest.fixture(scope="session")
def duffing():
    def field(x, u):
        return x[1], u[0] - x[0] - 0.1 * x[1] - 0.3 * x[0] ** 3

    return System(field, ("x", "v"), ("u",))


@pytest.fixture(scope="session")
def exact(duffing):
    """A model of the Duffing oscillator whose own error is far below that of any scheme under test."""
    rng = np.random.default_rng(0)
    data = sample_steps(
        duffing, uniform([(-1.5, 1.5)] * 2, 4000, rng), uniform([(-1, 1)], 4000, rng), 0.21, rng
    )
    return project_steps(data, Architecture(2, 1, width=128, depth=1, trunk_width=20, basis=7), Projection())
