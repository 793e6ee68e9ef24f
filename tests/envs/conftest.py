"""Hand-built models of linear systems, so that envs are tested against closed forms without a fit."""

import numpy as np
import pytest


@pytest.fixture(scope="session")
def room(linear):
    """A lag of 5 s with a hidden state, a disturbance, two logged runs and noise."""
    values = np.arange(60.0)[:, None] / 30 - 1
    return linear(
        [[-0.2, 0.2], [0, -1]],
        [[0, 0.2], [1, 0]],
        disturbances=1,
        gains=(0.8, 1.2),
        hidden=1,
        disturbance_log={"values": values, "dt": np.where(np.isin(np.arange(60), (39, 59)), 0, 0.5)},
        noise={"process": np.diag([1e-3, 4e-3]), "sensor": np.array([0.05])},
    )
