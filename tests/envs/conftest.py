"""Hand-built models of linear systems, so that envs are tested against closed forms without a fit."""

import numpy as np
import pytest
from scipy.linalg import expm

from don_gym import Surrogate
from don_gym.deeponet.architecture import Architecture, Scaling


def linear_model(a, b, max_step=1.0, disturbances=0, gains=(1.0,), periods=(), **fields):
    """The flow map of dx/dt = a·x + gain·b·u, with one member for each gain. Data lie within ±2."""
    a, b, width = np.array(a, float), np.array(b, float), 10
    (n, m), angles = b.shape, tuple(i for i, period in enumerate(periods) if period)
    turns = {"angles": angles, "ignore": angles, "periods": tuple(filter(None, periods))}
    columns = [i for i in range(n + m) if i not in angles]
    shape = Architecture(n, m, width=1, depth=1, trunk_width=width, basis=len(columns), **turns)
    weights = {name: np.zeros((len(gains), *size)) for name, size in shape.weight_shapes().items()}
    # β is the state and the input, and τ(h) the rows of (exp(h·system) - 1) / h, by least squares.
    weights["branch/out/kernel"][:, 1:] = np.tile(np.eye(len(columns)), n)
    bias, z = np.linspace(-2, 3, width), np.linspace(-1 + 1e-6, 1, 60)[:, None]
    weights["trunk/u/bias"][:], weights["trunk/hidden0/kernel"][:], weights["trunk/hidden0/bias"][:] = (
        40,
        1,
        bias,
    )
    features, steps = np.hstack([np.tanh(z + bias), z, z**0]), max_step * (z[:, 0] + 1) / 2
    for member, gain in enumerate(gains):
        system = np.block([[a, gain * b], [np.zeros((m, n + m))]])
        rates = [((expm(h * system) - np.eye(n + m)) / h)[:n, columns].ravel() for h in steps]
        fitted = np.linalg.lstsq(features, rates)[0]
        weights["trunk/out/kernel"][member], weights["trunk/out/bias"][member] = fitted[:-1], fitted[-1]
    scaling = Scaling(
        np.zeros(len(columns)), np.ones(len(columns)), np.zeros(n), *np.ones((2, n)), np.array(max_step)
    )
    usual = {
        "state_names": tuple(f"x{i}" for i in range(n)),
        "action_names": tuple(f"u{i}" for i in range(m - disturbances)),
        "disturbance_names": tuple(f"d{i}" for i in range(disturbances)),
        "domain": np.outer([-2.0, 2.0], np.ones(n + m)),
        "limits": np.outer([-np.inf, np.inf], np.ones(n)),
        "starts": np.random.default_rng(0).uniform(-1, 1, (32, n)),
    }
    return Surrogate(shape, scaling, weights, **usual | fields)


@pytest.fixture(scope="session")
def linear():
    return linear_model


@pytest.fixture(scope="session")
def room():
    """A lag of 5 s with a hidden state, a disturbance, two logged runs and noise."""
    values = np.arange(60.0)[:, None] / 30 - 1
    return linear_model(
        [[-0.2, 0.2], [0, -1]],
        [[0, 0.2], [1, 0]],
        disturbances=1,
        gains=(0.8, 1.2),
        hidden=1,
        disturbance_log={"values": values, "dt": np.where(np.isin(np.arange(60), (39, 59)), 0, 0.5)},
        noise={"process": np.diag([1e-3, 4e-3]), "sensor": np.array([0.05])},
    )
