from dataclasses import replace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def linear_model(linear):
    def make(a, b, dt, outputs, actions, disturbances=()):
        """The exact model of dx/dt = a·x + b·u, for data within ±1 and with a spread of 0.5."""
        (n, m), p = np.shape(b), len(outputs)
        model = linear(a, b, dt, len(disturbances))
        return replace(
            model,
            scaling=model.scaling._replace(spread=np.full(n, 0.5)),
            state_names=(*outputs, *model.state_names[p:]),
            action_names=tuple(actions),
            disturbance_names=tuple(disturbances),
            domain=np.outer([-1.0, 1.0], np.ones(n + m)),
            hidden=n - p,
            noise={"process": np.zeros((n, n)), "sensor": np.full(p, 0.003)},
        )

    return make
